//! A signing key on disk: PKCS#8 PEM, readable by its owner alone, encrypted when there is a passphrase.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use ed25519_dalek::SigningKey;
use ed25519_dalek::pkcs8::KeypairBytes;
use pkcs8::{DecodePrivateKey, EncodePrivateKey, LineEnding};
use vin_support::files;
use zeroize::Zeroizing;

use crate::{RandomError, SecretKey};

/// A key file that could not be made or read.
#[derive(Debug, thiserror::Error)]
#[error("key file {}: {cause}", path.display())]
pub struct KeyFileError {
    path: PathBuf,
    cause: String,
}

impl KeyFileError {
    fn new(path: &Path, cause: &Cause) -> Self {
        // Only the message is kept: an `io::Error` would make this type lose `UnwindSafe`.
        Self { path: path.to_owned(), cause: cause.to_string() }
    }
}

/// What is wrong with a key file. Its message follows the file's path.
#[derive(Debug, thiserror::Error)]
enum Cause {
    #[error(transparent)]
    Random(#[from] RandomError),
    #[error(transparent)]
    Pkcs8(#[from] pkcs8::Error),
    #[error("cannot be written: {0}")]
    Write(#[source] io::Error),
    #[error(transparent)]
    Read(io::Error),
    #[error(transparent)]
    NotText(Box<dyn std::error::Error + Send + Sync>),
    #[error(
        "is not an Ed25519 key in PKCS#8 PEM; restore it from a backup, or move it away to get a new key"
    )]
    NotAKey,
    #[error(
        "does not open with VIN_KEY_PASSPHRASE, whose quotes count as part of it; try it without them"
    )]
    QuotedPassphrase,
    #[error(
        "does not open with VIN_KEY_PASSPHRASE: the passphrase is wrong or the file is damaged"
    )]
    WrongPassphrase,
    #[error("is encrypted; set VIN_KEY_PASSPHRASE")]
    NoPassphrase,
    #[error(
        "is not encrypted, but VIN_KEY_PASSPHRASE is set; unset it, or encrypt the file with `openssl pkcs8 -topk8`"
    )]
    NotEncrypted,
}

impl SecretKey {
    /// Reads the key at `path`, making it first if there is no such file. A file that cannot be read is never replaced.
    ///
    /// # Errors
    /// If the file cannot be made, and as [`Self::load`].
    pub fn load_or_create(path: &Path, passphrase: Option<&str>) -> Result<Self, KeyFileError> {
        if path.symlink_metadata().is_err_and(|error| error.kind() == ErrorKind::NotFound) {
            create(path, passphrase).map_err(|cause| KeyFileError::new(path, &cause))?;
        }
        Self::load(path, passphrase)
    }

    /// Reads the key at `path`.
    ///
    /// # Errors
    /// If the file cannot be read or holds no Ed25519 key, or if the passphrase is wrong, is missing
    /// for an encrypted file, or is given for one that is not encrypted.
    pub fn load(path: &Path, passphrase: Option<&str>) -> Result<Self, KeyFileError> {
        read(path, passphrase)
            .map(|key| Self::from_seed(key.as_bytes()))
            .map_err(|cause| KeyFileError::new(path, &cause))
    }
}

fn create(path: &Path, passphrase: Option<&str>) -> Result<(), Cause> {
    let key = SecretKey::generate()?;
    // Without the public half this is PKCS#8 version 1, which OpenSSL reads too.
    let pair = KeypairBytes { secret_key: key.key.to_bytes(), public_key: None };
    let pem = match passphrase {
        Some(passphrase) => pair.to_pkcs8_encrypted_pem(passphrase, LineEnding::LF),
        None => pair.to_pkcs8_pem(LineEnding::LF),
    };
    match files::create(path, pem?.as_bytes()) {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(Cause::Write(error)),
        // If another process made it first, its key is the key.
        _ => Ok(()),
    }
}

fn read(path: &Path, passphrase: Option<&str>) -> Result<SigningKey, Cause> {
    let bytes = Zeroizing::new(std::fs::read(path).map_err(Cause::Read)?);
    let text = Zeroizing::new(files::decode(&bytes).map_err(|error| Cause::NotText(error.into()))?);
    let lines: Vec<&str> = text.lines().map(str::trim).filter(|line| !line.is_empty()).collect();
    let pem = Zeroizing::new(lines.join("\n"));
    match (pem.contains("BEGIN ENCRYPTED"), passphrase) {
        (false, None) => SigningKey::from_pkcs8_pem(&pem).map_err(|_| Cause::NotAKey),
        (true, Some(passphrase)) => match SigningKey::from_pkcs8_encrypted_pem(&pem, passphrase) {
            Ok(key) => Ok(key),
            Err(_) if vin_support::secrets::unquoted(passphrase) != passphrase.trim() => {
                Err(Cause::QuotedPassphrase)
            }
            Err(_) => Err(Cause::WrongPassphrase),
        },
        (true, None) => Err(Cause::NoPassphrase),
        // Going on would let the operator believe that the key is protected.
        (false, Some(_)) => Err(Cause::NotEncrypted),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_made_once_and_kept_private() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("node.key");
        let first = SecretKey::load_or_create(&path, None).unwrap();
        assert_eq!(SecretKey::load_or_create(&path, None).unwrap().public(), first.public());
        #[cfg(unix)]
        assert_eq!(std::os::unix::fs::MetadataExt::mode(&path.metadata().unwrap()) & 0o777, 0o600);
        assert!(
            SecretKey::load(&path, Some("pw"))
                .unwrap_err()
                .to_string()
                .contains("is not encrypted")
        );
    }

    #[test]
    fn an_encrypted_key_needs_its_passphrase() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("node.key");
        SecretKey::load_or_create(&path, Some("right")).unwrap();
        let quoted = SecretKey::load(&path, Some("\"right\"")).unwrap_err();
        assert!(quoted.to_string().contains("quotes"), "{quoted}");
        assert!(
            SecretKey::load_or_create(&path, None)
                .unwrap_err()
                .to_string()
                .contains("is encrypted")
        );
        assert!(
            SecretKey::load_or_create(&path, Some("wrong"))
                .unwrap_err()
                .to_string()
                .contains("does not open")
        );
    }

    #[test]
    fn a_damaged_key_is_never_replaced() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("node.key");
        std::fs::write(&path, "").unwrap();
        assert!(SecretKey::load_or_create(&path, None).is_err());
        assert_eq!(std::fs::read(&path).unwrap(), b"");
    }
}
