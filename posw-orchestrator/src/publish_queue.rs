//! Scores that wait on disk until the PDS has them.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use tokio::sync::Mutex;
use vin_atproto::{AtUri, Error, Publisher, Signed, Signer};
use vin_cli_support::publishing::PublishArgs;
use vin_core::Digest;
use vin_core::posw::Score;
use vin_support::files;

/// A round adds its score and goes on. Flushing is a separate step, which may fail, be cancelled or be repeated.
#[derive(Debug)]
pub(crate) struct PublishQueue {
    folder: PathBuf,
    publisher: Publisher,
    signer: Signer,
    flushing: Mutex<()>,
}

/// What one flush did.
#[derive(Debug, Default)]
pub(crate) struct FlushReport {
    /// The id of each round that was published, and where.
    pub(crate) published: Vec<(String, AtUri)>,
    /// How many scores still wait.
    pub(crate) waiting: usize,
    /// Why they do.
    pub(crate) error: Option<anyhow::Error>,
}

impl PublishQueue {
    /// The queue in `data_dir`. Nothing is sent yet.
    pub(crate) fn open(data_dir: &Path, flags: &PublishArgs) -> Result<Self> {
        let (publisher, signer) = flags.open(Some(data_dir))?;
        Ok(Self { folder: data_dir.join("outbox"), publisher, signer, flushing: Mutex::default() })
    }

    /// Queues a score, durably. It uses no network.
    pub(crate) fn add(&self, score: &Score) -> Result<()> {
        let path = self.folder.join(format!(
            "{:012}-{}.json",
            score.valid_until(),
            Digest::of_json(score.as_json())
        ));
        files::replace(&path, &vin_core::json::canonical(score.as_json()))
            .with_context(|| path.display().to_string())
    }

    /// Publishes what waits, oldest first. It gives up at the first sign that the PDS is down.
    pub(crate) async fn flush(&self) -> FlushReport {
        let _one_at_a_time = self.flushing.lock().await;
        let queue = match self.queue() {
            Ok(queue) => queue,
            Err(error) => return FlushReport { error: Some(error), ..FlushReport::default() },
        };
        let mut flushed = FlushReport { waiting: queue.len(), ..FlushReport::default() };
        for path in queue {
            // Apart from the write, so that a wrong password is tried once and not once for each score.
            if let Err(error) = self.publisher.session().did().await {
                return FlushReport { error: Some(error.into()), ..flushed };
            }
            match self.publish(&path).await {
                Ok(published) => {
                    flushed.published.push(published);
                    flushed.waiting -= 1;
                }
                Err(error) if matches!(error.downcast_ref(), Some(Error::Unavailable(_))) => {
                    return FlushReport { error: Some(error), ..flushed };
                }
                // One damaged file must not hold back the scores behind it.
                Err(error) => flushed.error = Some(error.context(path.display().to_string())),
            }
        }
        flushed
    }

    fn queue(&self) -> Result<Vec<PathBuf>> {
        let entries = match std::fs::read_dir(&self.folder) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries.with_context(|| self.folder.display().to_string())?,
        };
        let mut paths = entries.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
        paths.retain(|path| path.extension().is_some_and(|extension| extension == "json"));
        paths.sort();
        Ok(paths)
    }

    async fn publish(&self, path: &Path) -> Result<(String, AtUri)> {
        let score = Score::from_value(vin_core::json::parse(files::read_text(path)?.as_bytes())?)?;
        score.check_signature()?;
        let record =
            self.publisher.publish(&Signed::Score(score.as_json().clone()), &self.signer).await?;
        std::fs::remove_file(path)?;
        Ok((score.round_id().to_owned(), record.uri))
    }
}
