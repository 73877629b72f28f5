//! What earlier releases stored.

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::binaries::{Ran, checkout};

pub fn fixture(name: &str) -> PathBuf {
    checkout().join("tests/fixtures/0.1").join(name)
}

pub fn unpack(archive: &Path, folder: &Path) {
    Ran::of(Command::new("tar").arg("-xzf").arg(archive).current_dir(folder)).ok();
}
