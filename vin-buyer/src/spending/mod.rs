//! The one record of what a buyer has signed, and the cap on a day's sum.

mod entry;
mod ledger;

use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use vin_support::now;
use vin_x402::{Address, Amount, AuthorizationStatus, Chain, ChainError, Network, Scheme};

pub use self::entry::{Entry, State};
use self::ledger::Ledger;
pub use self::ledger::{Admission, SpendingError, date};

/// The record in one state folder. Any number of processes may share it. Each call blocks on the disk.
#[derive(Clone, Debug)]
pub struct Spending(Arc<Mutex<Ledger>>);

impl Spending {
    /// The record in this folder, which is made when first needed.
    pub fn at(folder: &Path) -> Self {
        Self(Arc::new(Mutex::new(Ledger::new(folder.to_owned()))))
    }

    /// Records a payment, unless the last 24 hours would then exceed `cap` in its token.
    pub fn admit(&self, entry: &Entry, cap: Option<Amount>) -> Result<Admission, SpendingError> {
        self.ledger().admit(entry, cap, now())
    }

    /// Records what became of a payment, if it still counts.
    pub fn resolve(&self, entry: &Entry) -> Result<(), SpendingError> {
        self.ledger().resolve(entry, now())
    }

    /// What counts against the cap now.
    pub fn counted(&self, network: Network, asset: Address) -> Result<Amount, SpendingError> {
        self.ledger().counted(network, asset, now())
    }

    /// The authorizations that have expired, and of which it is not known whether they were used.
    pub fn lapsed(&self) -> Result<Vec<Entry>, SpendingError> {
        self.ledger().lapsed(now())
    }

    /// Shows each payment that was ever recorded, once, in its last state.
    pub fn for_each(&self, visit: impl FnMut(Entry)) -> Result<(), SpendingError> {
        self.ledger().for_each(visit)
    }

    /// Frees what the chain shows to have expired unused. It gives the chain's first error, if any.
    pub async fn reconcile(&self, chain: &Chain) -> Result<Option<ChainError>, SpendingError> {
        let mut first_error = None;
        for mut entry in self.lapsed()? {
            match on_chain(chain, &entry).await {
                Ok(state) => {
                    entry.state = state;
                    self.resolve(&entry)?;
                }
                Err(error @ ChainError::Unavailable(_)) => return Ok(Some(error)),
                Err(error) => first_error = first_error.or(Some(error)),
            }
        }
        Ok(first_error)
    }

    fn ledger(&self) -> MutexGuard<'_, Ledger> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// What the chain shows of an authorization: `Paid`, `Unused`, or else `Signed`.
pub async fn on_chain(chain: &Chain, entry: &Entry) -> Result<State, ChainError> {
    let Entry { transfer, signed_at, valid_before, .. } = entry;
    let usage = match entry.scheme {
        Scheme::Exact => chain.usage(transfer, *signed_at, *valid_before).await?,
        Scheme::Upto => chain.permit_usage(transfer, *signed_at, *valid_before).await?,
        // The chain shows no single voucher.
        _ => return Ok(State::Signed),
    };
    Ok(match usage {
        AuthorizationStatus::Paid(_) => State::Paid,
        AuthorizationStatus::Expired => State::Unused,
        // No permit is cancelled here, so a spent one was taken in a way that cannot be read.
        AuthorizationStatus::Voided if entry.scheme.is_exact() => State::Unused,
        _ => State::Signed,
    })
}
