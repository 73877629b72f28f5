//! Downloading one pinned file: resumed after a break, checked, then renamed into place.

use std::io::{self, IsTerminal, SeekFrom};
use std::path::Path;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use reqwest::{Client, StatusCode, Url, header, redirect};
use tokio::fs::File;
use tokio::io::{AsyncSeekExt, AsyncWriteExt};
use vin_support::http::describe;

use crate::ModelError;
use crate::files::{Hashing, Pin};

pub(super) const ATTEMPTS: u32 = 5;

/// A mirror may send nothing until it has fetched the whole file itself.
const LONGEST_SILENCE: Duration = Duration::from_secs(120);

/// A server laid out as huggingface.co is.
pub(super) struct Hub {
    client: Client,
    endpoint: Url,
    retry_pause: Duration,
}

enum Failure {
    /// Another attempt may succeed.
    Passing(String),
    Lasting(String),
    Disk(io::Error),
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Disk(error)
    }
}

impl From<reqwest::Error> for Failure {
    fn from(error: reqwest::Error) -> Self {
        Self::Passing(describe(&error))
    }
}

impl Hub {
    pub(super) fn new(endpoint: &str, retry_pause: Duration) -> Result<Self, ModelError> {
        let endpoint =
            Url::parse(endpoint).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let endpoint = endpoint.ok_or_else(|| {
            ModelError::Download(
                "HF_ENDPOINT is not a URL such as https://huggingface.co".to_owned(),
            )
        })?;
        // The hub redirects to its storage. Wherever that leads, only the pinned bytes are kept.
        let client = vin_support::http::client()
            .redirect(redirect::Policy::limited(10))
            .read_timeout(LONGEST_SILENCE);
        let client = client.build().map_err(|error| ModelError::Download(describe(&error)))?;
        Ok(Self { client, endpoint, retry_pause })
    }

    /// The caller holds the folder's lock.
    pub(super) async fn download(
        &self,
        model: &str,
        pin: &Pin,
        folder: &Path,
    ) -> Result<(), ModelError> {
        let url = format!(
            "{}/{model}/resolve/main/{}",
            self.endpoint.as_str().trim_end_matches('/'),
            pin.name
        );
        let part = folder.join(format!("{}.part", pin.name));
        let progress = progress(model, pin, folder);
        let mut attempts = 0;
        let cause = loop {
            attempts += 1;
            match self.attempt(&url, pin, &part, &progress).await {
                Ok(()) => {
                    let target = folder.join(pin.name);
                    return std::fs::rename(&part, &target)
                        .map_err(|error| ModelError::cache(&target, error));
                }
                Err(Failure::Disk(error)) => return Err(ModelError::cache(&part, error)),
                Err(Failure::Passing(cause)) if attempts < ATTEMPTS => {
                    progress.suspend(|| {
                        tracing::warn!(file = pin.name, cause, "the download failed; trying again")
                    });
                    tokio::time::sleep(self.retry_pause * (1 << (attempts - 1))).await;
                }
                Err(Failure::Passing(cause) | Failure::Lasting(cause)) => break cause,
            }
        };
        Err(ModelError::Download(format!(
            "could not download {} of {model} from {}: {cause}; check the network, set HF_ENDPOINT to a mirror, \
             or copy the model's files into {}",
            pin.name,
            self.endpoint.origin().ascii_serialization(),
            folder.display(),
        )))
    }

    /// Completes `part` and checks it. Bytes that prove wrong are removed.
    async fn attempt(
        &self,
        url: &str,
        pin: &Pin,
        part: &Path,
        progress: &ProgressBar,
    ) -> Result<(), Failure> {
        let mut file = File::options().create(true).write(true).truncate(false).open(part).await?;
        let held = file.seek(SeekFrom::End(0)).await?;
        if held < pin.bytes {
            let received = self.receive(url, pin, &mut file, held, progress).await;
            file.flush().await?;
            received?;
        }
        file.sync_all().await?;
        drop(file);

        let written = std::fs::File::open(part)?;
        let digest = tokio::task::spawn_blocking(|| Hashing::new(written).finish())
            .await
            .map_err(io::Error::other)??;
        if pin.matches(&digest) {
            return Ok(());
        }
        std::fs::remove_file(part)?;
        let cause =
            format!("its SHA-256 is {}, not the pinned {}", hex::encode(digest), pin.sha256);
        // After a resume, the fault may lie in the bytes from before.
        Err(if held > 0 { Failure::Passing(cause) } else { Failure::Lasting(cause) })
    }

    async fn receive(
        &self,
        url: &str,
        pin: &Pin,
        file: &mut File,
        mut held: u64,
        progress: &ProgressBar,
    ) -> Result<(), Failure> {
        let mut request = self.client.get(url);
        if held > 0 {
            request = request.header(header::RANGE, format!("bytes={held}-"));
        }
        let mut response = request.send().await?;
        match response.status() {
            StatusCode::PARTIAL_CONTENT => {}
            StatusCode::OK => {
                file.set_len(0).await?;
                file.rewind().await?;
                held = 0;
            }
            status => {
                let passing = status.is_server_error() || matches!(status.as_u16(), 408 | 429);
                let cause = format!("the server answered {status}");
                return Err(if passing {
                    Failure::Passing(cause)
                } else {
                    Failure::Lasting(cause)
                });
            }
        }
        // A server that sends too much is cut off here, and fails the digest.
        while held <= pin.bytes
            && let Some(chunk) = response.chunk().await?
        {
            file.write_all(&chunk).await?;
            held += chunk.len() as u64;
            progress.set_position(held);
        }
        if held < pin.bytes {
            return Err(Failure::Passing(format!("it ended after {held} of {} bytes", pin.bytes)));
        }
        Ok(())
    }
}

/// A bar on a terminal, one log line anywhere else.
fn progress(model: &str, pin: &Pin, folder: &Path) -> ProgressBar {
    if !io::stderr().is_terminal() {
        tracing::info!(model, file = pin.name, bytes = pin.bytes, folder = %folder.display(), "downloading, once");
        return ProgressBar::hidden();
    }
    let style = ProgressStyle::with_template(
        "{msg} {wide_bar} {decimal_bytes}/{decimal_total_bytes}, {eta} left",
    );
    let bar = ProgressBar::new(pin.bytes)
        .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
        .with_message(format!("Downloading {model}"))
        .with_finish(ProgressFinish::AndClear);
    bar.tick();
    bar
}
