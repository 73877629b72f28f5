//! The payment gate: for one authorization at most one draft and one charge, and a reply for whoever was charged.
//!
//! A sale is three durable commits: the claim, the draft and the reply. `/settle` is only ever sent between the last
//! two, so a crash at any point leaves either nothing charged or a draft from which the reply can still be made.

mod answer;
mod book;
mod call;
mod config;
mod ledger;
mod prior;
mod produce;
mod reconcile;
mod sale;
mod settle;
mod turns;

use std::sync::Arc;

use axum::http::{HeaderMap, StatusCode};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use vin_store::Store;

pub use answer::{Refusal, SaleError, Sold};
pub use book::ORDERS;
pub use config::{Config, Observer, Outcome, Stage};
pub use ledger::{LedgerEntry, LedgerPage, ledger};
pub use sale::State;

use crate::wire::Offer;
use crate::{Facilitator, Payment, PaymentError, Resource, Settlement};

type Finisher = dyn Fn(&[u8], &Settlement) -> Result<Vec<u8>, String> + Send + Sync;

/// Sells work for x402 payments. Clones share everything; gates on one store act as one.
#[derive(Clone)]
pub struct Gate(Arc<Shared>);

struct Shared {
    config: Arc<Config>,
    offer: Offer,
    facilitator: Facilitator,
    book: book::Book,
    finisher: Box<Finisher>,
    /// The sales that a task here is changing. Between processes the store's conditions decide.
    turns: turns::Turns,
    /// The unnamed sales that a request here is waiting for.
    awaited: turns::Turns,
    tasks: TaskTracker,
    stopping: CancellationToken,
}

/// What a request asks for.
#[derive(Clone, Copy, Debug)]
pub struct Order<'a> {
    id: &'a str,
    fingerprint: [u8; 32],
    resource: &'a Resource,
    is_named: bool,
}

impl<'a> Order<'a> {
    /// `id` is served once in the id window, and is at most 512 bytes. Two requests are the same if their fingerprints
    /// are, so it must cover all that the buyer sent, the id too.
    pub fn new(id: &'a str, fingerprint: [u8; 32], resource: &'a Resource) -> Self {
        Self { id, fingerprint, resource, is_named: true }
    }

    /// An order whose id the seller made up for this try, and left out of the fingerprint.
    ///
    /// The same payer with the same fingerprint then resumes a sale whose reply was never handed over and that no
    /// request here is waiting for. Otherwise it makes a new purchase.
    pub fn unnamed(id: &'a str, fingerprint: [u8; 32], resource: &'a Resource) -> Self {
        Self { id, fingerprint, resource, is_named: false }
    }
}

impl Gate {
    /// A gate. Spawn [`Gate::reconcile`] beside it.
    ///
    /// `finisher` turns a draft into the reply once it is paid. It may be given a draft from before a restart or from
    /// another replica, and may run more than once; only one of its results is ever served.
    pub fn new(
        config: Config,
        facilitator: Facilitator,
        store: Arc<dyn Store>,
        finisher: impl Fn(&[u8], &Settlement) -> Result<Vec<u8>, String> + Send + Sync + 'static,
    ) -> Self {
        let config = Arc::new(config);
        Self(Arc::new(Shared {
            offer: Offer::new(&config.token, config.pay_to, config.price, config.time_offered()),
            book: book::Book { store, config: config.clone() },
            config,
            facilitator,
            finisher: Box::new(finisher),
            turns: turns::Turns::default(),
            awaited: turns::Turns::default(),
            tasks: TaskTracker::new(),
            stopping: CancellationToken::new(),
        }))
    }

    /// The settings.
    pub fn config(&self) -> &Config {
        &self.0.config
    }

    /// The 402 that states the price, in both versions of x402.
    pub fn challenge(&self, resource: &Resource) -> Refusal {
        self.0.config.count(Outcome::Challenged);
        self.0.ask(resource, "payment_required", "this call needs an x402 payment")
    }

    /// Answers a request that has been validated: with a new sale, with the reply of an earlier one, or with a refusal.
    ///
    /// `start` is called only if a verified payment needs new work, and before anything is claimed, so it is the place
    /// to refuse for overload. Its future yields the draft. That future must do nothing until it is polled, since it is
    /// dropped if another request wins the claim. From the claim on, dropping this call does not stop the sale.
    pub async fn sell<E, Work>(
        &self,
        headers: &HeaderMap,
        order: Order<'_>,
        start: impl FnOnce() -> Result<Work, E>,
    ) -> Result<Sold, SaleError<E>>
    where
        E: Send + 'static,
        Work: Future<Output = Result<Vec<u8>, E>> + Send + 'static,
    {
        let refusal = match Payment::from_headers(headers) {
            Ok(Some(payment)) => {
                return call::Call::new(&self.0, order, payment).answer(start).await;
            }
            Ok(None) => return Err(self.challenge(order.resource).into()),
            Err(error @ PaymentError::UnsupportedScheme) => {
                self.0.ask(order.resource, "unsupported_scheme", &error.to_string())
            }
            Err(error) => {
                Refusal::new(StatusCode::BAD_REQUEST, "invalid_payment", &error.to_string())
            }
        };
        Err(self.0.reject(refusal).into())
    }

    /// Answers from an earlier sale of this very request, for a seller that would no longer take it as a new one.
    /// Without such a sale it gives `None`, and has not called the facilitator.
    pub async fn resume(
        &self,
        headers: &HeaderMap,
        order: Order<'_>,
    ) -> Option<Result<Sold, Refusal>> {
        let payment = Payment::from_headers(headers).ok()??;
        call::Call::new(&self.0, order, payment).resume().await.transpose()
    }

    /// Resolves sales that a crash, a time-out or a lost replica left open. It returns once [`Gate::drain`] is called.
    pub async fn reconcile(self) {
        self.0.stopping.run_until_cancelled(self.0.reconcile()).await;
    }

    /// Stops taking new work, and waits until the sales under way have ended or are safely stored as unknown.
    pub async fn drain(&self) {
        self.0.stopping.cancel();
        self.0.tasks.close();
        self.0.tasks.wait().await;
    }
}

impl Shared {
    fn ask(&self, resource: &Resource, code: &str, message: &str) -> Refusal {
        Refusal::challenge(&self.offer, self.config.token.network, resource, code, message)
    }

    fn reject(&self, refusal: Refusal) -> Refusal {
        self.config.count(Outcome::Rejected);
        refusal
    }
}
