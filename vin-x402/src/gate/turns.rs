//! Roles at a sale that one task of this process has at a time.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio_util::sync::CancellationToken;

use super::sale::SaleKey;

#[derive(Clone, Default)]
pub(super) struct Turns(Arc<Mutex<HashMap<SaleKey, CancellationToken>>>);

/// Given up when dropped.
pub(super) struct Turn {
    turns: Turns,
    pub(super) key: SaleKey,
}

impl Turns {
    /// Takes the turn, or gives a token that fires when its holder is done.
    pub(super) fn take(&self, key: SaleKey) -> Result<Turn, CancellationToken> {
        match self.lock().entry(key) {
            Entry::Occupied(held) => Err(held.get().clone()),
            Entry::Vacant(free) => {
                free.insert(CancellationToken::new());
                Ok(Turn { turns: self.clone(), key })
            }
        }
    }

    pub(super) fn is_taken(&self, key: &[u8]) -> bool {
        self.lock().contains_key(key)
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<SaleKey, CancellationToken>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        if let Some(done) = self.turns.lock().remove(&self.key) {
            done.cancel();
        }
    }
}
