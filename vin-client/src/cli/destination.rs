//! Where a bundle goes. It is tried before anything is paid.

use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use vin_core::Bundle;

use crate::bundle_file::{create_keeping, create_numbered, file_bytes};

pub(super) enum Destination {
    /// `bundle.json`, or the first of `bundle-2.json`, `bundle-3.json`, … that is free.
    Unnamed,
    File(PathBuf),
    Stdout,
}

impl Destination {
    /// Fails now if saving would fail later.
    pub(super) fn prepare(out: Option<&Path>) -> anyhow::Result<Self> {
        match out {
            Some(path) if path.as_os_str() == "-" => Ok(Self::Stdout),
            Some(path) => {
                writable(path).map(Self::File).with_context(|| format!("--out {}", path.display()))
            }
            None => {
                probe(Path::new(".")).context(
                    "cannot save a bundle in the current folder; name a file with --out",
                )?;
                Ok(Self::Unnamed)
            }
        }
    }

    /// The named file, as a later run in any folder finds it.
    pub(super) fn absolute(&self) -> Option<String> {
        let Self::File(path) = self else { return None };
        std::path::absolute(path).ok()?.into_os_string().into_string().ok()
    }

    pub(super) fn would_replace(&self, other: &Path) -> bool {
        matches!(self, Self::File(path) if other.canonicalize().is_ok_and(|other| other == *path))
    }

    /// Saves a verified bundle, and gives its file unless it went to standard output.
    pub(super) fn save(
        &self,
        bundle: &Bundle,
        on_kept: impl Fn(&Path),
    ) -> io::Result<Option<PathBuf>> {
        let bytes = file_bytes(bundle)?;
        match self {
            Self::Unnamed => create_numbered(Path::new("bundle"), "json", &bytes).map(Some),
            Self::File(path) => create_keeping(path, &bytes, on_kept).map(|()| Some(path.clone())),
            Self::Stdout => {
                io::stdout().write_all(&bytes).and_then(|()| io::stdout().flush()).map(|()| None)
            }
        }
    }

    /// Saves a bundle that failed, under a name of its own: a script must not find it where a good one belongs.
    pub(super) fn save_rejected(&self, bundle: &Bundle) -> io::Result<PathBuf> {
        let stem = match self {
            Self::File(path) => path.with_extension(""),
            Self::Unnamed | Self::Stdout => PathBuf::from("bundle"),
        };
        create_numbered(&stem, "rejected.json", &file_bytes(bundle)?)
    }
}

/// The file that `path` leads to. Saving moves it aside, which must not happen to a link or a device.
fn writable(path: &Path) -> anyhow::Result<PathBuf> {
    ensure!(
        !path.to_string_lossy().ends_with(std::path::is_separator),
        "this names a folder; name a file in it"
    );
    // Another run may move the file aside at any moment, so it can be gone at either step.
    let path = match path.metadata() {
        Ok(found) if found.is_dir() => bail!("this is a folder; name a file in it"),
        Ok(found) if !found.is_file() => {
            bail!("this is not a plain file; for standard output write --out -")
        }
        Ok(found) if found.permissions().readonly() => bail!("this file is read-only"),
        found => match found.and_then(|_| path.canonicalize()) {
            Err(error) if error.kind() == ErrorKind::NotFound => path.to_owned(),
            resolved => resolved?,
        },
    };
    probe(path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new(".")))?;
    Ok(path)
}

fn probe(folder: &Path) -> io::Result<()> {
    std::fs::create_dir_all(folder)?;
    tempfile::tempfile_in(folder)?.write_all(b"{}")
}
