//! The state that the clones of a gate and its tasks share.

use std::sync::{Arc, RwLock};

use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use vin_store::Store;

use super::answer::Refusal;
use super::breaker::{Breaker, BreakerPermit};
use super::config::{Config, Outcome};
use super::locks::SaleLocks;
use super::store::SaleStore;
use crate::facilitator::Spender;
use crate::scheme::Payable;
use crate::{Facilitator, Scheme, Settlement};

/// How many of the reconciler's pauses lie between two trials, while settlements fail.
const PASSES_TO_A_TRIAL: u32 = 30;

/// Makes the reply from a paid draft. Its error is the text that the ledger shows.
type Finisher = dyn Fn(&[u8], &Settlement) -> Result<Vec<u8>, String> + Send + Sync;

pub(super) struct Shared {
    pub(super) config: Arc<Config>,
    pub(super) schemes: Vec<Scheme>,
    /// `upto` is offered once this is known.
    pub(super) spender: RwLock<Option<Spender>>,
    pub(super) started_at: u64,
    pub(super) facilitator: Facilitator,
    pub(super) sales: SaleStore,
    pub(super) finisher: Box<Finisher>,
    /// The sales that a task here is changing. Between processes the store's conditions decide.
    pub(super) locks: SaleLocks,
    /// The unnamed sales that a request here is waiting for.
    pub(super) awaited: SaleLocks,
    pub(super) breaker: Breaker,
    pub(super) tasks: TaskTracker,
    pub(super) stopping: CancellationToken,
}

impl Shared {
    pub(super) fn new(
        config: Config,
        facilitator: Facilitator,
        store: Arc<dyn Store>,
        finisher: Box<Finisher>,
    ) -> Self {
        let config = Arc::new(config);
        Self {
            schemes: config.schemes(),
            spender: RwLock::default(),
            started_at: config.now(),
            sales: SaleStore { store, config: config.clone() },
            breaker: Breaker::new(config.passes(PASSES_TO_A_TRIAL).max(1)),
            config,
            facilitator,
            finisher,
            locks: SaleLocks::default(),
            awaited: SaleLocks::default(),
            tasks: TaskTracker::new(),
            stopping: CancellationToken::new(),
        }
    }

    /// Lets one new sale start. A voucher needs no settlement, so it passes while they fail.
    pub(super) fn admit(&self, payment: &dyn Payable) -> Result<Option<BreakerPermit>, Refusal> {
        if self.stopping.is_cancelled() {
            let message = "the seller is stopping; nothing was charged";
            return Err(Refusal::unavailable("shutting_down", message));
        }
        if payment.voucher().is_some() {
            return Ok(None);
        }
        self.breaker.admit(payment.transfer().payer, self.config.now()).map(Some).map_err(
            |reason| {
                let message = format!(
                    "the seller cannot settle payments just now ({}), so it takes no new work; \
                 nothing was charged",
                    reason.code
                );
                self.reject(
                    Refusal::unavailable("settlement_unavailable", &message).retry_after(10),
                )
            },
        )
    }

    /// Counts a refusal as a rejection, unless it is the seller who is failing.
    pub(super) fn turn_down(&self, refusal: Refusal) -> Refusal {
        if refusal.status().is_server_error() { refusal } else { self.reject(refusal) }
    }

    pub(super) fn reject(&self, refusal: Refusal) -> Refusal {
        self.config.count(Outcome::Rejected);
        refusal
    }
}
