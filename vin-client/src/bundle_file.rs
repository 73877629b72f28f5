//! Writing a bundle to disk. It may have been paid for, and so may the one that is there, so no file is overwritten.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use vin_core::Bundle;
use vin_support::files;
use vin_support::text::printable_json;

pub(crate) fn file_bytes(bundle: &Bundle) -> io::Result<Vec<u8>> {
    Ok((printable_json(&serde_json::to_string_pretty(bundle)?) + "\n").into_bytes())
}

/// Creates `STEM.ENDING`, or the first of `STEM-2.ENDING`, `STEM-3.ENDING`, … that is free.
pub(crate) fn create_numbered(stem: &Path, ending: &str, bytes: &[u8]) -> io::Result<PathBuf> {
    let mut number = 0_u64;
    loop {
        number += 1;
        let mut name = stem.as_os_str().to_owned();
        name.push(if number == 1 { format!(".{ending}") } else { format!("-{number}.{ending}") });
        let path = PathBuf::from(name);
        if path.exists() {
            continue;
        }
        match files::create(&path, bytes) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            created => return created.map(|()| path),
        }
    }
}

/// Creates exactly `path`. A file that is in the way moves to a new name, which `on_kept` is told.
pub(crate) fn create_keeping(path: &Path, bytes: &[u8], on_kept: impl Fn(&Path)) -> io::Result<()> {
    // Another run may take the name between the two steps. Its file is then moved in turn.
    loop {
        if let Some(aside) = move_aside(path, bytes)? {
            on_kept(&aside);
        }
        match files::create(path, bytes) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            created => return created,
        }
    }
}

fn move_aside(path: &Path, bytes: &[u8]) -> io::Result<Option<PathBuf>> {
    match path.symlink_metadata() {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        Err(error) => return Err(error),
        Ok(found) if found.is_file() || found.is_symlink() => {}
        Ok(_) => return Err(io::Error::other(format!("{} is not a plain file", path.display()))),
    }
    // A rename overwrites, so the new name is reserved first.
    let aside = create_numbered(&path.with_extension("earlier"), "json", b"")?;
    if let Err(error) = fs::rename(path, &aside) {
        fs::remove_file(&aside)?;
        return if error.kind() == ErrorKind::NotFound { Ok(None) } else { Err(error) };
    }
    // Neither `mktemp`'s empty file nor a copy of this bundle is worth keeping.
    let is_spare = |size| {
        size == 0
            || (size == bytes.len() as u64 && fs::read(&aside).is_ok_and(|held| held == bytes))
    };
    if aside.symlink_metadata().is_ok_and(|found| is_spare(found.len())) {
        return fs::remove_file(&aside).map(|()| None);
    }
    Ok(Some(aside))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn writers_that_share_a_name_all_succeed_and_lose_nothing() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("a.json");
        let texts: Vec<String> = (100..260).map(|number| number.to_string()).collect();
        std::thread::scope(|scope| {
            for own in texts.chunks(20) {
                let save = |text: &String| create_keeping(&path, text.as_bytes(), |_| {}).unwrap();
                scope.spawn(move || own.iter().for_each(save));
            }
        });
        let files = fs::read_dir(dir.path()).unwrap();
        let mut kept: Vec<_> =
            files.map(|file| fs::read_to_string(file.unwrap().path()).unwrap()).collect();
        kept.sort();
        assert_eq!(kept, texts);
    }
}
