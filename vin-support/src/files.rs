//! Reading files as people save them, and writing files so that a crash loses nothing.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;

use tempfile::NamedTempFile;

use crate::text::line_at;

/// The most that [`read_text`] takes.
const MAX_TEXT_BYTES: u64 = 64 << 20;

/// A file that could not be read, with its name and the cause.
#[derive(Debug, thiserror::Error)]
#[error("{name}: {cause}")]
pub struct ReadError {
    pub(crate) name: String,
    pub(crate) cause: String,
}

/// Reads a text file in UTF-8 or UTF-16, with or without a byte-order mark. `-` is standard input.
pub fn read_text(path: &Path) -> Result<String, ReadError> {
    let failed = |cause: String| ReadError { name: display_name(path), cause };
    let source: Box<dyn Read> = match path.to_str() {
        Some("-") => Box::new(io::stdin()),
        _ => Box::new(File::open(path).map_err(|error| failed(error.to_string()))?),
    };
    let mut bytes = Vec::new();
    source
        .take(MAX_TEXT_BYTES + 1)
        .read_to_end(&mut bytes)
        .map_err(|error| failed(error.to_string()))?;
    if bytes.len() as u64 > MAX_TEXT_BYTES {
        return Err(failed(format!("larger than {} MiB", MAX_TEXT_BYTES >> 20)));
    }
    decode(&bytes).map_err(failed)
}

/// What a message calls the file.
pub fn display_name(path: &Path) -> String {
    if path.as_os_str() == "-" { "standard input".to_owned() } else { path.display().to_string() }
}

/// Decodes UTF-8 or UTF-16 and drops the byte-order mark. Nothing else is altered, and no code page is guessed.
pub fn decode(bytes: &[u8]) -> Result<String, String> {
    match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => {
            Err("this is not UTF-8 or UTF-16 text".to_owned())
        }
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        // Every format read here starts with ASCII, so a zero beside the first character means UTF-16.
        [_, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0, _, ..] => utf16(bytes, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => {
            str::from_utf8(rest).map(str::to_owned).map_err(|error| {
                format!(
                    "line {} is not UTF-8; save the file as UTF-8",
                    line_at(rest, error.valid_up_to())
                )
            })
        }
    }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let broken = || "this is broken UTF-16; save the file as UTF-8".to_owned();
    let (pairs, []) = bytes.as_chunks::<2>() else { return Err(broken()) };
    char::decode_utf16(pairs.iter().copied().map(unit))
        .collect::<Result<_, _>>()
        .map_err(|_| broken())
}

/// Replaces a file in one step, on disk when this returns. Only its owner can read it.
pub fn replace(path: &Path, bytes: &[u8]) -> io::Result<()> {
    staged(path, bytes)?.persist(path)?;
    sync_folder(path)
}

/// As [`replace`], but fails with [`io::ErrorKind::AlreadyExists`] rather than overwrite.
/// That error has no other cause.
pub fn create(path: &Path, bytes: &[u8]) -> io::Result<()> {
    staged(path, bytes)?.persist_noclobber(path)?;
    sync_folder(path)
}

/// Raises the limit on open files towards `wanted`, as far as the system allows. It gives the limit, if there is one.
pub fn allow_open(wanted: u64) -> Option<u64> {
    #[cfg(unix)]
    {
        use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
        let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
        let before = current?;
        let raised = maximum.map_or(wanted, |maximum| maximum.min(wanted)).max(before);
        let limit = Rlimit { current: Some(raised), maximum };
        Some(setrlimit(Resource::Nofile, limit).map_or(before, |()| raised))
    }
    #[cfg(not(unix))]
    None
}

fn staged(path: &Path, bytes: &[u8]) -> io::Result<NamedTempFile> {
    let folder = folder_of(path);
    std::fs::create_dir_all(folder).map_err(|error| match error.kind() {
        io::ErrorKind::AlreadyExists => io::Error::new(
            io::ErrorKind::NotADirectory,
            format!("{} is not a folder", folder.display()),
        ),
        _ => error,
    })?;
    let mut file = NamedTempFile::new_in(folder)?;
    file.write_all(bytes)?;
    file.as_file().sync_all()?;
    Ok(file)
}

fn sync_folder(path: &Path) -> io::Result<()> {
    if cfg!(unix) { File::open(folder_of(path))?.sync_all() } else { Ok(()) }
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_unicode_encoding_reads_the_same() {
        let text = "{\"a\": \"é😀\"}\r\n";
        for saved in [text.to_owned(), format!("\u{feff}{text}")] {
            let little: Vec<u8> = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = saved.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [saved.into_bytes(), little, big] {
                assert_eq!(decode(&bytes).unwrap(), text);
            }
        }
    }

    #[test]
    fn a_code_page_is_refused_with_its_line() {
        assert!(decode(b"a\ncaf\xe9\n").unwrap_err().starts_with("line 2 is not UTF-8"));
    }

    #[test]
    fn create_never_overwrites() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("new/file");
        create(&path, b"first").unwrap();
        assert_eq!(create(&path, b"second").unwrap_err().kind(), io::ErrorKind::AlreadyExists);
        assert_eq!(read_text(&path).unwrap(), "first");
        replace(&path, b"third").unwrap();
        assert_eq!(read_text(&path).unwrap(), "third");
    }

    #[test]
    fn a_file_in_place_of_the_folder_is_not_a_taken_name() {
        let file = NamedTempFile::new().unwrap();
        let error = create(&file.path().join("a"), b"").unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::NotADirectory);
    }
}
