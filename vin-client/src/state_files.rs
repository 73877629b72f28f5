//! What the folders of a buyer's state share.

use std::fs::File;
use std::io;
use std::path::Path;

use vin_core::Digest;

pub(crate) fn open_lock(path: &Path) -> io::Result<File> {
    File::options().create(true).truncate(false).write(true).open(path)
}

pub(crate) fn short(digest: Digest) -> String {
    digest.to_string().chars().take(12).collect()
}
