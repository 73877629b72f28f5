//! Locks on sales, between the tasks of this process.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio_util::sync::CancellationToken;

use super::sale::SaleKey;

#[derive(Clone, Default)]
pub(super) struct SaleLocks(Arc<Mutex<HashMap<SaleKey, CancellationToken>>>);

/// Given up when dropped.
pub(super) struct SaleLock {
    locks: SaleLocks,
    pub(super) key: SaleKey,
}

impl SaleLocks {
    /// Takes the lock, or gives a token that fires when its holder is done.
    pub(super) fn take(&self, key: SaleKey) -> Result<SaleLock, CancellationToken> {
        match self.held().entry(key) {
            Entry::Occupied(held) => Err(held.get().clone()),
            Entry::Vacant(free) => {
                free.insert(CancellationToken::new());
                Ok(SaleLock { locks: self.clone(), key })
            }
        }
    }

    pub(super) fn is_taken(&self, key: &[u8]) -> bool {
        self.held().contains_key(key)
    }

    fn held(&self) -> MutexGuard<'_, HashMap<SaleKey, CancellationToken>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for SaleLock {
    fn drop(&mut self) {
        if let Some(done) = self.locks.held().remove(&self.key) {
            done.cancel();
        }
    }
}
