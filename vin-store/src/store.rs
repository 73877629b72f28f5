//! The one trait behind which a node keeps everything that must survive it.

use async_trait::async_trait;

/// Tables of expiring entries, changed by atomic, conditional and durable commits.
///
/// An entry is live through the second `expires_at`. Every method treats an entry that is not live at `now` (Unix
/// seconds) as absent, whether or not it has been swept.
#[async_trait]
pub trait Store: Send + Sync + 'static {
    /// The live value under `key`. It never shows a write that a crash could still undo.
    async fn get(&self, table: Table, key: &[u8], now: u64) -> Result<Option<Vec<u8>>, StoreError>;

    /// Applies all the writes or none. They are on disk when this returns [`Commit::Applied`].
    ///
    /// A key may appear once. After an error, or if the future is dropped, the writes may or may not have been applied.
    async fn commit(&self, writes: Vec<Write>, now: u64) -> Result<Commit, StoreError>;

    /// Up to `limit` live entries whose keys start with `prefix` and sort after `after`, in key order.
    async fn scan(
        &self,
        table: Table,
        prefix: &[u8],
        after: Option<&[u8]>,
        limit: usize,
        now: u64,
    ) -> Result<Vec<Entry>, StoreError>;

    /// How many entries a table holds, counting expired ones until they are swept. It may walk the table.
    async fn count(&self, table: Table) -> Result<u64, StoreError>;

    /// Removes expired entries, and says how many.
    async fn sweep(&self, now: u64) -> Result<u64, StoreError>;

    /// Whether the store can take a write now.
    async fn ping(&self) -> Result<(), StoreError>;
}

/// A key space. Its name is part of the stored format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Table(&'static str);

impl Table {
    /// Names a table: a few lower-case ASCII letters and underscores.
    pub const fn new(name: &'static str) -> Self {
        Self(name)
    }

    /// The table's name.
    pub const fn name(self) -> &'static str {
        self.0
    }
}

/// A key with its value.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// The whole key.
    pub key: Vec<u8>,
    /// The value.
    pub value: Vec<u8>,
}

impl Entry {
    /// An entry, as [`Store::scan`] returns it.
    pub fn new(key: Vec<u8>, value: Vec<u8>) -> Self {
        Self { key, value }
    }
}

/// One change in a commit.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Write {
    /// Where.
    pub table: Table,
    /// Which entry: at most 512 bytes.
    pub key: Vec<u8>,
    /// The new value; `None` deletes.
    pub value: Option<Vec<u8>>,
    /// The last second at which the entry is live; `None` keeps it for good.
    pub expires_at: Option<u64>,
    /// What must be there now for the commit to apply.
    pub expect: Expect,
}

impl Write {
    /// Sets a value, for good and whatever is there.
    pub fn put(table: Table, key: impl Into<Vec<u8>>, value: impl Into<Vec<u8>>) -> Self {
        Self { value: Some(value.into()), ..Self::delete(table, key) }
    }

    /// Removes an entry, whatever is there.
    pub fn delete(table: Table, key: impl Into<Vec<u8>>) -> Self {
        Self { table, key: key.into(), value: None, expires_at: None, expect: Expect::Anything }
    }

    /// Keeps the entry through this second only.
    pub fn until(self, expires_at: u64) -> Self {
        Self { expires_at: Some(expires_at), ..self }
    }

    /// Makes the whole commit depend on what is there now.
    pub fn expecting(self, expect: Expect) -> Self {
        Self { expect, ..self }
    }
}

/// A condition on an entry.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Expect {
    /// No condition.
    Anything,
    /// No live entry.
    Absent,
    /// A live entry with exactly these bytes.
    Value(Vec<u8>),
}

/// How a commit ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Commit {
    /// Every write is on disk.
    Applied,
    /// Nothing changed: the condition of the write at this index did not hold.
    Conflict(usize),
}

/// Why the store could not do its job. The text names the cause and holds no credential.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StoreError {
    /// Down, full, locked or too slow.
    #[error("the store is unavailable: {0}")]
    Unavailable(String),
    /// Its content cannot be read, or is of a format that this release does not know.
    #[error("the store cannot be read: {0}")]
    Corrupt(String),
    /// The caller's mistake, such as a malformed URL or a key that is too long. Nothing changed.
    #[error("the store cannot be used like this: {0}")]
    Invalid(String),
}

/// The expiry of an entry that is kept for good.
#[cfg(feature = "sled")]
pub(crate) const NEVER: u64 = u64::MAX;

/// An [`Entry`] with its expiry.
#[cfg(feature = "sled")]
pub(crate) struct Row {
    pub(crate) key: Vec<u8>,
    pub(crate) value: Vec<u8>,
    pub(crate) expires_at: u64,
}

/// The lowest and the highest key that a scan may give, as plain bounds for an SQL index.
#[cfg(any(feature = "sled", feature = "postgres"))]
pub(crate) fn bounds(prefix: &[u8], after: Option<&[u8]>) -> [Vec<u8>; 2] {
    // A zero byte makes the next key, and none is over 512 bytes.
    let next = after.map(|after| [after, &[0]].concat()).unwrap_or_default();
    [next.max(prefix.to_vec()), [prefix, &[0xff; 512]].concat()]
}

/// A number as SQL keeps it.
#[cfg(any(feature = "sled", feature = "postgres"))]
pub(crate) fn signed(number: u64) -> i64 {
    i64::try_from(number).unwrap_or(i64::MAX)
}

/// Refuses a commit that breaks the rules of [`Store::commit`], so that every store refuses the same ones.
#[cfg(any(feature = "sled", feature = "postgres"))]
pub(crate) fn validate(writes: &[Write]) -> Result<(), StoreError> {
    if writes.iter().any(|write| write.key.len() > 512 || write.table.name().len() > 64) {
        return Err(StoreError::Invalid(
            "a key is longer than 512 bytes, or a table's name than 64".to_owned(),
        ));
    }
    let mut keys: Vec<_> = writes.iter().map(|write| (write.table, write.key.as_slice())).collect();
    keys.sort_unstable();
    keys.dedup();
    if keys.len() < writes.len() {
        return Err(StoreError::Invalid("a key appears twice in one commit".to_owned()));
    }
    Ok(())
}
