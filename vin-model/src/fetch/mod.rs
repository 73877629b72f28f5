//! Finding a model by name, and filling the cache the first time.

mod download;
#[cfg(test)]
mod tests;

use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};
use std::time::Duration;

use vin_support::text::suggestion;

use crate::files::{CONFIG, Pin, TOKENIZER, WEIGHTS};
use crate::{ModelError, ModelFiles};
use download::Hub;

/// The model that a node runs unless told otherwise.
pub const DEFAULT_MODEL: &str = "google/flan-t5-small";

struct Release {
    id: &'static str,
    pins: &'static [Pin],
}

const SHARED_TOKENIZER: Pin = Pin {
    name: TOKENIZER,
    bytes: 2_424_064,
    sha256: "fe2ebbbbde2985be723e0ce18217853e4020c5e9d35bd07be2c27ab9d3ead57a",
};

const RELEASES: [Release; 2] = [
    Release {
        id: DEFAULT_MODEL,
        pins: &[
            Pin {
                name: CONFIG,
                bytes: 1401,
                sha256: "439aa0fecf5a5546a1def68b1fc45e538e2c94528ce805378daf091e2bf6e4de",
            },
            SHARED_TOKENIZER,
            Pin {
                name: WEIGHTS,
                bytes: 307_867_048,
                sha256: "495fa51e204676f1a857a9fc13c4c89f3f5ba9f480b898cebca02add25e6d749",
            },
        ],
    },
    Release {
        id: "google/flan-t5-base",
        pins: &[
            Pin {
                name: CONFIG,
                bytes: 1404,
                sha256: "7c1853dbfa0e4aac093eb109a358b6ab25fe86b7c15185a91322f0ed26f0f940",
            },
            SHARED_TOKENIZER,
            Pin {
                name: WEIGHTS,
                bytes: 990_345_061,
                sha256: "1dfb70afdcedceb9f9fae2f9b68e004ad934361fb35b9b2bd50b45ea90790fc8",
            },
        ],
    },
];

/// Finds `google/flan-t5-small` or `google/flan-t5-base` (`google/` is optional), or a model in a folder.
///
/// A built-in model is downloaded once, from `HF_ENDPOINT` or huggingface.co, into `VIN_CACHE_DIR` or the user's cache.
/// Dropping the future is safe: the next call resumes the download.
pub async fn fetch(model: &str) -> Result<ModelFiles, ModelError> {
    match Release::named(model) {
        Some(release) => {
            let endpoint =
                std::env::var("HF_ENDPOINT").ok().filter(|endpoint| !endpoint.is_empty());
            release
                .fetch(
                    &cache_folder()?,
                    endpoint.as_deref().unwrap_or("https://huggingface.co"),
                    RETRY_PAUSE,
                )
                .await
        }
        None if Path::new(model).is_dir() => ModelFiles::in_folder(Path::new(model)),
        None => {
            let known = RELEASES.map(|release| release.id).join(", ");
            let hint =
                suggestion(model, RELEASES.iter().flat_map(|release| [release.id, release.name()]));
            Err(ModelError::UnknownModel(format!(
                "{model:?} is not a built-in model ({known}) or a folder{hint}"
            )))
        }
    }
}

/// Whether [`fetch`] takes this name for a model that it downloads, rather than for a folder.
pub fn is_built_in(name: &str) -> bool {
    Release::named(name).is_some()
}

/// The pause before the first retry.
const RETRY_PAUSE: Duration = Duration::from_millis(500);

impl Release {
    fn named(name: &str) -> Option<&'static Self> {
        RELEASES.iter().find(|release| release.id == name || release.name() == name)
    }

    fn name(&self) -> &'static str {
        self.id.trim_start_matches("google/")
    }

    async fn fetch(
        &self,
        cache: &Path,
        endpoint: &str,
        retry_pause: Duration,
    ) -> Result<ModelFiles, ModelError> {
        let folder = cache.join("models").join(self.name());
        // Digests are checked on the bytes as they are loaded, so a full cache is read once and may be read-only.
        let missing = |pin: &&Pin| {
            !folder.join(pin.name).metadata().is_ok_and(|file| file.len() == pin.bytes)
        };
        if self.pins.iter().any(|pin| missing(&pin)) {
            let _turn = take_turn(&folder).await?;
            let hub = Hub::new(endpoint, retry_pause)?;
            for pin in self.pins.iter().filter(missing) {
                hub.download(self.id, pin, &folder).await?;
            }
        }
        Ok(ModelFiles { id: self.id.to_owned(), folder, pins: self.pins })
    }
}

fn cache_folder() -> Result<PathBuf, ModelError> {
    let chosen =
        std::env::var_os("VIN_CACHE_DIR").filter(|folder| !folder.is_empty()).map(PathBuf::from);
    chosen
        .or_else(|| Some(dirs::cache_dir()?.join("vin")))
        .ok_or_else(|| ModelError::Cache("this user has no home folder".to_owned()))
}

/// Waits until no other process is downloading into the folder. The system frees the lock if its holder dies.
async fn take_turn(folder: &Path) -> Result<File, ModelError> {
    let failed = |error| ModelError::cache(folder, error);
    std::fs::create_dir_all(folder).map_err(failed)?;
    let lock = File::create(folder.join(".lock")).map_err(failed)?;
    let mut announced = false;
    loop {
        match lock.try_lock() {
            Ok(()) => return Ok(lock),
            Err(TryLockError::Error(error)) => return Err(failed(error)),
            Err(TryLockError::WouldBlock) if announced => {
                tokio::time::sleep(Duration::from_millis(100)).await
            }
            Err(TryLockError::WouldBlock) => {
                tracing::info!(folder = %folder.display(), "waiting for another process to download the model");
                announced = true;
            }
        }
    }
}
