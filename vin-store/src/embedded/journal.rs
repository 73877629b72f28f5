//! The commits that sled may not have yet, in two files that are written in rotation.
//!
//! A file is a salt and then frames: a checksum, a length, the commit's number and its bytes. What one
//! file holds is a segment. Each segment overwrites the one before last, because syncing a file that has not grown
//! costs the file system no commit of its own.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::hash::{BuildHasher, RandomState};
use std::io::{self, Seek, SeekFrom, Write};
use std::path::Path;

use super::fault::Fault;

const NAMES: [&str; 2] = ["journal.0", "journal.1"];
const HEADER_BYTES: usize = 4 + 8 + 8;
const USUAL_FRAME_BYTES: usize = 256 << 10;

/// Unknown to clients, so that nothing they had stored in an earlier segment can pass for a frame.
type Salt = [u8; 8];

pub(super) struct Journal {
    current: Segment,
    other: Segment,
    /// Room for a header, then the next commit so far.
    frame: Vec<u8>,
}

struct Segment {
    file: File,
    salt: Salt,
    written: usize,
}

impl Journal {
    /// Empties the journal in `dir`, or makes it. sled must have every commit.
    pub(super) fn start(dir: &Path) -> io::Result<Self> {
        let [current, other] = NAMES.map(|name| {
            let (mut file, salt) =
                (File::create(dir.join(name))?, RandomState::new().hash_one(name).to_be_bytes());
            file.write_all(&salt)?;
            file.sync_data().map(|()| Segment { file, salt, written: 0 })
        });
        Ok(Self { current: current?, other: other?, frame: vec![0; HEADER_BYTES] })
    }

    /// Adds bytes to the next commit.
    pub(super) fn note(&mut self, parts: &[&[u8]]) {
        parts.iter().for_each(|part| self.frame.extend_from_slice(part));
    }

    pub(super) fn has_notes(&self) -> bool {
        self.frame.len() > HEADER_BYTES
    }

    /// Puts what was noted on disk, as the commit with this number.
    pub(super) fn commit(&mut self, number: u64) -> io::Result<()> {
        let Self { current, frame, .. } = self;
        let (header, commit) = frame.split_at_mut(HEADER_BYTES);
        let (length, number) = ((commit.len() as u64).to_be_bytes(), number.to_be_bytes());
        header.copy_from_slice(
            &[&checksum(&[&current.salt, &length, &number, commit])[..], &length, &number].concat(),
        );
        current.file.write_all(frame)?;
        current.written += frame.len();
        frame.truncate(HEADER_BYTES);
        frame.shrink_to(USUAL_FRAME_BYTES);
        current.file.sync_data()
    }

    /// The bytes written in this segment.
    pub(super) fn written(&self) -> usize {
        self.current.written
    }

    /// Goes on in the other file. sled must have every commit that is in it.
    pub(super) fn rotate(&mut self) -> io::Result<()> {
        std::mem::swap(&mut self.current, &mut self.other);
        self.current.written = 0;
        self.current.file.seek(SeekFrom::Start(size_of::<Salt>() as u64)).map(drop)
    }
}

/// The commits in `dir` that come after number `last`, in order. One that a crash has cut short never happened.
pub(super) fn commits_after(dir: &Path, last: u64) -> Result<Vec<Vec<u8>>, Fault> {
    let mut commits = BTreeMap::new();
    for name in NAMES {
        let bytes = match fs::read(dir.join(name)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
            bytes => bytes?,
        };
        let Some((salt, mut rest)) = bytes.split_first_chunk() else { continue };
        while let Some((number, commit)) = next_frame(salt, &mut rest) {
            if number > last {
                commits.insert(number, commit.to_vec());
            }
        }
    }
    if commits.keys().zip(1..).any(|(number, place)| number - last != place) {
        return Err(Fault::damaged("commits are missing between sled and the end of its journal"));
    }
    Ok(commits.into_values().collect())
}

fn next_frame<'a>(salt: &Salt, bytes: &mut &'a [u8]) -> Option<(u64, &'a [u8])> {
    let (sum, rest) = bytes.split_first_chunk()?;
    let (length, rest) = rest.split_first_chunk()?;
    let (number, rest) = rest.split_first_chunk()?;
    let (commit, rest) = rest.split_at_checked(u64::from_be_bytes(*length).try_into().ok()?)?;
    *bytes = rest;
    (*sum == checksum(&[salt, length, number, commit]))
        .then_some((u64::from_be_bytes(*number), commit))
}

fn checksum(parts: &[&[u8]]) -> [u8; 4] {
    let mut sum = crc32fast::Hasher::new();
    parts.iter().for_each(|part| sum.update(part));
    sum.finalize().to_be_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Journal {
        fn append(&mut self, number: u64, commit: &[u8]) -> io::Result<()> {
            self.note(&[commit]);
            self.commit(number)
        }
    }

    fn texts(dir: &Path, last: u64) -> Vec<String> {
        commits_after(dir, last)
            .unwrap()
            .into_iter()
            .map(|commit| String::from_utf8(commit).unwrap())
            .collect()
    }

    #[test]
    fn commits_come_back_in_order_across_turns() {
        let dir = tempfile::tempdir().unwrap();
        let mut journal = Journal::start(dir.path()).unwrap();
        for (number, text) in (1..).zip(["one", "two", "333", "444", "555"]) {
            journal.append(number, text.as_bytes()).unwrap();
            if number % 2 == 0 {
                journal.rotate().unwrap();
            }
        }
        assert_eq!(texts(dir.path(), 2), ["333", "444", "555"]);
        assert!(
            matches!(commits_after(dir.path(), 0), Err(Fault::Damaged(_))),
            "the first has been written over"
        );
    }

    #[test]
    fn a_commit_cut_short_at_any_byte_never_happened() {
        let dir = tempfile::tempdir().unwrap();
        let (mut journal, path) = (Journal::start(dir.path()).unwrap(), dir.path().join(NAMES[0]));
        journal.append(1, b"kept").unwrap();
        let kept = fs::read(&path).unwrap().len();
        journal.append(2, b"torn").unwrap();
        let whole = fs::read(&path).unwrap();
        for end in kept..whole.len() {
            for rest in [&[][..], &[0xff; 64]] {
                fs::write(&path, [&whole[..end], rest].concat()).unwrap();
                assert_eq!(texts(dir.path(), 0), ["kept"]);
            }
        }
    }

    #[test]
    fn a_stored_value_cannot_pass_for_a_frame() {
        let [ours, theirs] = [(); 2].map(|()| tempfile::tempdir().unwrap());
        Journal::start(theirs.path()).unwrap().append(3, b"forged").unwrap();
        let forged = fs::read(theirs.path().join(NAMES[0])).unwrap().split_off(size_of::<Salt>());
        let mut journal = Journal::start(ours.path()).unwrap();
        journal.append(1, &forged).unwrap();
        journal.rotate().and_then(|()| journal.rotate()).unwrap();
        // It ends where the value of the first commit began.
        journal.append(2, b"").unwrap();
        assert_eq!(texts(ours.path(), 1), [""]);
    }
}
