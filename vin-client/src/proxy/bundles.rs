//! The folder of bundles. Each is named after its receipt's nonce, which a response's id ends in.

use std::fs::{self, DirBuilder};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use vin_core::{Bundle, Nonce};

use crate::bundle_file::{create_numbered, file_bytes};

/// Replies that failed go apart, where a script does not take them for good ones.
const REJECTED: &str = "rejected";
/// A nonce may begin with a hyphen, which a shell command would take for a flag.
const PREFIX: &str = "bundle-";
const NONCE_CHARS: usize = 22;

pub(crate) struct Bundles {
    pub(crate) folder: PathBuf,
    /// Without it, they are kept for good.
    pub(super) max_age: Option<Duration>,
}

pub(super) struct Saved {
    /// Of its file.
    pub(super) name: String,
    /// Whether this very bundle had been saved before.
    pub(super) was_there: bool,
}

impl Bundles {
    /// Fails now if saving would fail later. Only its owner can read a file, or a folder made here.
    pub(crate) fn open(folder: PathBuf, max_age: Option<Duration>) -> io::Result<Self> {
        create_private(&folder)?;
        tempfile::tempfile_in(&folder)?.write_all(b"{}")?;
        Ok(Self { folder, max_age })
    }

    /// A node chooses the nonce, so it cannot replace another bundle by it.
    pub(super) fn save(&self, bundle: &Bundle) -> io::Result<Saved> {
        let (stem, bytes) = (stem(bundle.receipt.nonce()), file_bytes(bundle)?);
        let name = Self::name(bundle.receipt.nonce());
        if self.read(&name).is_ok_and(|saved| saved == bytes) {
            return Ok(Saved { name, was_there: true });
        }
        create_private(&self.folder)?;
        let path = create_numbered(&self.folder.join(stem), "json", &bytes)?;
        let name = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
        Ok(Saved { name, was_there: false })
    }

    pub(super) fn save_rejected(&self, bundle: &Bundle) -> io::Result<PathBuf> {
        let folder = self.folder.join(REJECTED);
        create_private(&folder)?;
        create_numbered(&folder.join(stem(bundle.receipt.nonce())), "json", &file_bytes(bundle)?)
    }

    pub(super) fn name(nonce: Nonce) -> String {
        stem(nonce) + ".json"
    }

    pub(super) fn read(&self, name: &str) -> io::Result<Vec<u8>> {
        fs::read(self.folder.join(name))
    }

    /// The folder may hold the user's own files too, and those stay.
    pub(super) fn sweep(&self) -> io::Result<()> {
        let Some(max_age) = self.max_age else { return Ok(()) };
        let is_ours = |path: &Path| {
            let stem = path
                .file_name()
                .and_then(|name| name.to_str()?.strip_prefix(PREFIX)?.strip_suffix(".json"));
            let nonce = stem.and_then(|stem| stem.get(..NONCE_CHARS)?.parse::<Nonce>().ok());
            nonce.is_some_and(|nonce| {
                let json = fs::read(path).ok().and_then(|bytes| vin_core::json::parse(&bytes).ok());
                let bundle = json.and_then(|json| Bundle::from_value(json).ok());
                bundle.is_some_and(|bundle| bundle.receipt.nonce() == nonce)
            })
        };
        delete_older(&self.folder, max_age, is_ours).and(delete_older(
            &self.folder.join(REJECTED),
            max_age,
            is_ours,
        ))
    }

    pub(super) fn sweep_every(&self) -> Duration {
        let tenth = self.max_age.map_or(Duration::MAX, |age| age / 10);
        tenth.clamp(Duration::from_secs(1), Duration::from_secs(3_600))
    }
}

fn stem(nonce: Nonce) -> String {
    format!("{PREFIX}{nonce}")
}

pub(super) fn is_older(path: &Path, age: Duration) -> bool {
    let written = path.metadata().and_then(|found| found.modified());
    written.is_ok_and(|written| written.elapsed().is_ok_and(|elapsed| elapsed > age))
}

pub(super) fn delete_older(
    folder: &Path,
    age: Duration,
    is_ours: impl Fn(&Path) -> bool,
) -> io::Result<()> {
    let unless_gone =
        |error: io::Error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) };
    let files = match folder.read_dir() {
        Ok(files) => files,
        Err(error) => return unless_gone(error),
    };
    for file in files {
        let path = file?.path();
        if is_older(&path, age) && is_ours(&path) {
            fs::remove_file(path).or_else(unless_gone)?;
        }
    }
    Ok(())
}

pub(super) fn create_private(folder: &Path) -> io::Result<()> {
    let mut builder = DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(folder)
}
