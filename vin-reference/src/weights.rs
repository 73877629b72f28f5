//! A model's weights, named by their file or by its digest.

use std::collections::btree_map::{BTreeMap, Entry};
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};
use std::time::SystemTime;

use sha2::{Digest as _, Sha256};
use vin_core::Digest;

use crate::{ReferenceError, SpecError};

/// The member of a provenance's details that holds the digest.
pub const WEIGHTS_SHA256: &str = "weights_sha256";

/// `FILE` or `SHA256`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Weights {
    /// To be hashed.
    File(PathBuf),
    /// As `sha256sum` prints it.
    Digest(Digest),
}

impl Weights {
    /// A path that names no file may end in a digest: a configuration file's folder is put before either.
    pub fn at(path: &Path) -> Result<Self, SpecError> {
        let name = path.file_name().and_then(|name| name.to_str()).unwrap_or_default().trim();
        let digits = name.strip_prefix("sha256:").unwrap_or(name);
        if path.exists() || !digits.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            return Ok(Self::File(path.to_owned()));
        }
        digits
            .to_ascii_lowercase()
            .parse()
            .map(Self::Digest)
            .or(Err(SpecError::Digest(digits.len())))
    }

    /// Reads the whole file, if it is one. It fails if that cannot be read.
    pub async fn digest(&self) -> Result<Digest, ReferenceError> {
        let path = match self {
            Self::Digest(digest) => return Ok(*digest),
            Self::File(path) => path.clone(),
        };
        let file = path.clone();
        let hashed = tokio::task::spawn_blocking(move || hash(&file)).await;
        let hashed = hashed.map_err(std::io::Error::other).flatten();
        hashed.map_err(|source| ReferenceError::Weights { path, source })
    }
}

/// A process that runs round after round reads a file again only when it has changed.
fn hash(path: &Path) -> std::io::Result<Digest> {
    static KNOWN: Mutex<BTreeMap<(PathBuf, u64, SystemTime), Digest>> = Mutex::new(BTreeMap::new());
    let file = File::open(path)?;
    let metadata = file.metadata()?;
    let version = (path.to_owned(), metadata.len(), metadata.modified()?);
    let mut known = KNOWN.lock().unwrap_or_else(PoisonError::into_inner);
    match known.entry(version) {
        Entry::Occupied(found) => Ok(*found.get()),
        Entry::Vacant(place) => Ok(*place.insert(read(file)?)),
    }
}

fn read(file: File) -> std::io::Result<Digest> {
    let mut file = BufReader::with_capacity(1 << 20, file);
    let mut hash = Sha256::new();
    loop {
        let block = file.fill_buf()?;
        if block.is_empty() {
            return Ok(Digest::from_bytes(hash.finalize().into()));
        }
        hash.update(block);
        let length = block.len();
        file.consume(length);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_file_and_its_digest_name_the_same_weights() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let content = vec![7; 3 << 20];
        std::fs::write(&file, &content).unwrap();
        let digest = Digest::of(&content);
        let upper = format!("sha256:{}", digest.to_string().to_uppercase());
        for text in [file.path().to_str().unwrap(), &digest.to_string(), &upper] {
            assert_eq!(Weights::at(text.as_ref()).unwrap().digest().await.unwrap(), digest);
        }
    }

    #[test]
    fn a_digest_that_was_cut_is_not_taken_for_a_file() {
        let error = Weights::at("12fd25f77366".as_ref()).unwrap_err();
        assert!(error.to_string().contains("this has 12"));
    }
}
