//! The client, and what it is allowed to do.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use vin_verify::Verifier;
use vin_x402::{Amount, Chain, Payer, Policy, Scheme};

use crate::transport::{Piece, Transport};
use crate::vetting::VettedCache;
use crate::{Error, Journal, JournalError, Progress};

/// Places orders with any number of nodes. Make one and share or clone it.
#[derive(Clone)]
pub struct Client {
    pub(crate) transport: Transport,
    pub(crate) verifier: Arc<Verifier>,
    /// The nodes that have passed under that verifier.
    pub(crate) vetted: VettedCache,
    pub(crate) needs_encryption: bool,
    pub(crate) payer: Option<(Payer, Policy)>,
    /// Those to choose the cheapest from, in place of the policy's one.
    pub(crate) schemes: Vec<Scheme>,
    pub(crate) max_deposit: Amount,
    pub(crate) daily_budget: Option<Amount>,
    pub(crate) chain: Option<Chain>,
    pub(crate) journal: Option<Journal>,
    pub(crate) patience: Duration,
    pub(crate) failover: Option<FailoverLimits>,
    pub(crate) report: Arc<dyn Fn(Progress<'_>) + Send + Sync>,
    /// Gets an answer while it is written, and so before it is verified.
    pub(crate) watcher: Option<Watcher>,
}

/// It says whether it has shown the piece. The signed answer must then bear it out.
pub(crate) type Watcher = Arc<dyn Fn(Piece<'_>) -> bool + Send + Sync>;

/// Limits within the patience, for a caller that can turn to another node.
#[derive(Clone, Copy)]
pub(crate) struct FailoverLimits {
    /// For vetting a node, and for the 402 of one that lists a price.
    pub(crate) quote: Duration,
    /// For trying again while nothing is signed.
    pub(crate) unpaid: Duration,
    /// For sending a payment again, unless the node says that it is at work on it.
    pub(crate) paid: Duration,
    /// The same once text is shown, which no other node can go on from.
    pub(crate) after_text: Duration,
}

impl Client {
    /// A client that pays nothing, knows the built-in policies, and keeps its journal in [`Journal::for_user`].
    pub fn new() -> Result<Self, Error> {
        Ok(Self {
            transport: Transport::new()?,
            verifier: Arc::new(Verifier::new().map_err(|error| Error::Setup(error.to_string()))?),
            vetted: VettedCache::default(),
            needs_encryption: false,
            payer: None,
            schemes: Vec::new(),
            max_deposit: Amount::from_units(1_000_000),
            daily_budget: None,
            chain: None,
            journal: Journal::for_user().ok(),
            patience: Duration::from_secs(180),
            failover: None,
            report: Arc::new(|_| {}),
            watcher: None,
        })
    }

    /// Pays with this key, only what the policy allows.
    pub fn with_payer(self, payer: Payer, policy: Policy) -> Self {
        Self { payer: Some((payer, policy)), ..self }
    }

    /// Lets all channels in one token hold this much together. The default is a million units: 1 USDC.
    pub fn with_max_deposit(self, max_deposit: Amount) -> Self {
        Self { max_deposit, ..self }
    }

    /// Pays at most this much of one token in any 24 hours, together with every program that shares
    /// the journal's folder. There is no such limit by default.
    pub fn with_daily_budget(self, daily_budget: Amount) -> Self {
        Self { daily_budget: Some(daily_budget), ..self }
    }

    /// Reads here what an `upto` approval needs, what an `upto` payment was charged, and a `settlement`
    /// that the verifier requires.
    pub fn with_chain(self, chain: Chain) -> Self {
        Self { chain: Some(chain), ..self }
    }

    /// Keeps unfinished purchases here, and channels beside them.
    pub fn with_journal(self, journal: Journal) -> Self {
        Self { journal: Some(journal), ..self }
    }

    /// Judges replies with this verifier: its policies, its trusted measurements and its required checks.
    ///
    /// If it has a trust file, a node's fresh report is checked before anything is sent, and the result holds for a
    /// minute. A report that fails ends the order. So does a missing one, if `attestation` is required.
    pub fn with_verifier(self, verifier: Verifier) -> Self {
        Self { verifier: Arc::new(verifier), vetted: VettedCache::default(), ..self }
    }

    /// Sends nothing to a node unless it can encrypt it. Calls to a verified enclave are encrypted even without this.
    ///
    /// Outside an enclave, only [`Order::signed_by`](crate::Order::signed_by) makes sure whose key that is.
    pub fn with_encryption(self) -> Self {
        Self { needs_encryption: true, ..self }
    }

    /// Calls nodes through this pool.
    pub fn with_transport(self, transport: Transport) -> Self {
        Self { transport, ..self }
    }

    /// Gives an order this long, retries included. The default is three minutes.
    pub fn with_patience(self, patience: Duration) -> Self {
        Self { patience, ..self }
    }

    /// Reports payments, retries and resumptions as they happen.
    pub fn on_progress(self, report: impl Fn(Progress<'_>) + Send + Sync + 'static) -> Self {
        Self { report: Arc::new(report), ..self }
    }

    /// Shows the text while it is written, where the node streams: under the chat policy, and if it is paid, by voucher
    /// or on credit.
    ///
    /// Nothing signs it until [`Self::generate`] returns, which fails unless the signed text is what was shown.
    pub fn on_text(self, show: impl Fn(&str) + Send + Sync + 'static) -> Self {
        let watcher = move |piece: Piece<'_>| {
            let Piece::Text(text) = piece else { return false };
            show(text);
            true
        };
        Self { watcher: Some(Arc::new(watcher)), ..self }
    }

    pub(crate) fn journal(&self) -> Result<&Journal, JournalError> {
        self.journal.as_ref().ok_or(JournalError::NoFolder)
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("Client")
            .field("payer", &self.payer)
            .field("journal", &self.journal)
            .finish_non_exhaustive()
    }
}
