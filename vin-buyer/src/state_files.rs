//! Lock files and file names in a buyer's state folder.

use std::fs::File;
use std::io;
use std::path::Path;

use vin_core::Digest;

/// Opens a lock file, or makes it. It is not locked yet.
pub fn open_lock(path: &Path) -> io::Result<File> {
    File::options().create(true).truncate(false).write(true).open(path)
}

/// A digest's first 12 characters, for a file's name.
pub fn short(digest: Digest) -> String {
    digest.to_string().chars().take(12).collect()
}
