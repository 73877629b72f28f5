//! A cache of parsed files, keyed by the time at which each was written.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, SystemTime};

/// Two writes this close together can leave a file with the same time.
const CLOCK_GRAIN: Duration = Duration::from_secs(2);

/// What was read from files that have not been written since.
#[derive(Debug)]
pub(crate) struct ReadCache<T>(Mutex<HashMap<PathBuf, (SystemTime, T)>>);

impl<T> Default for ReadCache<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<T: Clone> ReadCache<T> {
    pub(crate) fn get<E>(
        &self,
        path: PathBuf,
        read: impl FnOnce(&Path) -> Result<T, E>,
    ) -> Result<T, E> {
        let cache = || self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let written = path.metadata().and_then(|file| file.modified()).ok();
        let is_settled = |at: &SystemTime| at.elapsed().is_ok_and(|age| age > CLOCK_GRAIN);
        let Some(written) = written.filter(is_settled) else { return read(&path) };
        if let Some((_, known)) = cache().get(&path).filter(|(at, _)| *at == written) {
            return Ok(known.clone());
        }
        let value = read(&path)?;
        cache().insert(path, (written, value.clone()));
        Ok(value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_file_that_has_long_been_unchanged_is_not_read_again() {
        let (file, cache) = (tempfile::NamedTempFile::new().unwrap(), ReadCache::default());
        let get =
            |content: u8| cache.get(file.path().to_owned(), |_| Ok::<_, ()>(content)).unwrap();
        let age = |seconds| {
            file.as_file().set_modified(SystemTime::now() - Duration::from_secs(seconds)).unwrap()
        };
        file.as_file().set_modified(SystemTime::now() + Duration::from_secs(60)).unwrap();
        assert_eq!([get(1), get(2)], [1, 2]);
        age(60);
        assert_eq!([get(3), get(4)], [3, 3]);
        age(30);
        assert_eq!(get(5), 5);
    }
}
