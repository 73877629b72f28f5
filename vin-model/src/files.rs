//! The three files of a model, and the digests that they must have.

use std::io::{self, Read};
use std::path::{Path, PathBuf};

use sha2::{Digest, Sha256};

use crate::ModelError;

pub(crate) const CONFIG: &str = "config.json";
pub(crate) const TOKENIZER: &str = "tokenizer.json";
pub(crate) const WEIGHTS: &str = "model.safetensors";

/// One file of a built-in model.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Pin {
    pub(crate) name: &'static str,
    pub(crate) bytes: u64,
    pub(crate) sha256: &'static str,
}

impl Pin {
    pub(crate) fn matches(&self, digest: &[u8]) -> bool {
        hex::encode(digest) == self.sha256
    }
}

/// A model on disk, as [`fetch`](crate::fetch()) found it.
#[derive(Debug, Clone)]
pub struct ModelFiles {
    pub(crate) id: String,
    pub(crate) folder: PathBuf,
    /// Empty for an operator's own folder.
    pub(crate) pins: &'static [Pin],
}

impl ModelFiles {
    /// The folder that holds `config.json`, `tokenizer.json` and `model.safetensors`.
    pub fn folder(&self) -> &Path {
        &self.folder
    }

    pub(crate) fn in_folder(folder: &Path) -> Result<Self, ModelError> {
        if let Some(missing) =
            [CONFIG, TOKENIZER, WEIGHTS].into_iter().find(|name| !folder.join(name).is_file())
        {
            let cause = format!(
                "no {missing} here; a model folder holds {CONFIG}, {TOKENIZER} and {WEIGHTS}"
            );
            return Err(ModelError::file(folder, cause));
        }
        // The id is published in receipts, so it leaves out the rest of the operator's path.
        let absolute =
            std::path::absolute(folder).map_err(|error| ModelError::file(folder, error))?;
        let id =
            absolute.file_name().map_or("local".into(), |name| name.to_string_lossy()).into_owned();
        Ok(Self { id, folder: folder.to_owned(), pins: &[] })
    }

    /// Reads one of the JSON files and parses it. Also gives its SHA-256.
    pub(crate) fn parse<T, E: std::error::Error>(
        &self,
        name: &str,
        parse: fn(&str) -> Result<T, E>,
    ) -> Result<(T, [u8; 32]), ModelError> {
        let path = self.folder.join(name);
        let bytes = std::fs::read(&path).map_err(|error| ModelError::file(&path, error))?;
        let digest = Sha256::digest(&bytes).into();
        self.check(name, &digest)?;
        let text =
            vin_support::files::decode(&bytes).map_err(|cause| ModelError::file(&path, cause))?;
        Ok((parse(&text).map_err(|cause| ModelError::file(&path, cause))?, digest))
    }

    pub(crate) fn check(&self, name: &str, digest: &[u8; 32]) -> Result<(), ModelError> {
        match self.pins.iter().find(|pin| pin.name == name) {
            Some(pin) if !pin.matches(digest) => Err(ModelError::Damaged(self.folder.join(name))),
            _ => Ok(()),
        }
    }
}

/// A reader that hashes what passes through it.
pub(crate) struct Hashing<R> {
    source: R,
    hasher: Sha256,
}

impl<R: Read> Hashing<R> {
    pub(crate) fn new(source: R) -> Self {
        Self { source, hasher: Sha256::new() }
    }

    /// Reads what is left, and gives the digest of everything.
    pub(crate) fn finish(mut self) -> io::Result<[u8; 32]> {
        io::copy(&mut self, &mut io::sink())?;
        Ok(self.hasher.finalize().into())
    }
}

impl<R: Read> Read for Hashing<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.source.read(buffer)?;
        self.hasher.update(buffer.split_at(count).0);
        Ok(count)
    }
}
