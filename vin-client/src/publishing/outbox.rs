//! Scores that wait on disk until the PDS has them.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use tokio::sync::Mutex;
use vin_atproto::{AtUri, Error, Publisher, Signed, Signer};
use vin_core::Digest;
use vin_core::posw::Score;
use vin_support::files;

/// A round adds its score and goes on. Flushing is a separate step, which may fail, be cancelled or be repeated.
#[derive(Debug)]
pub struct Outbox {
    folder: PathBuf,
    publisher: Publisher,
    signer: Signer,
    flushing: Mutex<()>,
}

/// What one flush did.
#[derive(Debug, Default)]
pub struct Flushed {
    /// The id of each round that was published, and where.
    pub published: Vec<(String, AtUri)>,
    /// How many scores still wait.
    pub waiting: usize,
    /// Why they do.
    pub error: Option<anyhow::Error>,
}

impl Outbox {
    pub(super) fn new(folder: PathBuf, publisher: Publisher, signer: Signer) -> Self {
        Self { folder, publisher, signer, flushing: Mutex::default() }
    }

    /// Queues a score, durably. It uses no network.
    pub fn add(&self, score: &Score) -> Result<()> {
        let path = self.folder.join(format!(
            "{:012}-{}.json",
            score.valid_until(),
            Digest::of_json(score.as_json())
        ));
        files::replace(&path, &vin_core::json::canonical(score.as_json()))
            .with_context(|| path.display().to_string())
    }

    /// Publishes what waits, oldest first. It gives up at the first sign that the PDS is down.
    pub async fn flush(&self) -> Flushed {
        let _one_at_a_time = self.flushing.lock().await;
        let queue = match self.queue() {
            Ok(queue) => queue,
            Err(error) => return Flushed { error: Some(error), ..Flushed::default() },
        };
        let mut flushed = Flushed { waiting: queue.len(), ..Flushed::default() };
        for path in queue {
            // Apart from the write, so that a wrong password is tried once and not once for each score.
            if let Err(error) = self.publisher.session().did().await {
                return Flushed { error: Some(error.into()), ..flushed };
            }
            match self.publish(&path).await {
                Ok(published) => {
                    flushed.published.push(published);
                    flushed.waiting -= 1;
                }
                Err(error) if matches!(error.downcast_ref(), Some(Error::Unavailable(_))) => {
                    return Flushed { error: Some(error), ..flushed };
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
