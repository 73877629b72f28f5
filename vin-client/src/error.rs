//! Why there is no verified bundle, and what that means for the money.

use std::time::Duration;

use vin_buyer::channels::ChannelError;
use vin_buyer::spending::SpendingError;
use vin_core::{Bundle, NodeKey, Verdict};
use vin_support::text::excerpt;
use vin_x402::{Amount, SelectError, SignError};

use crate::JournalError;
use crate::transport::{PaymentChallenge, Refusal, TransportError};

/// Why an order gave no verified bundle. Only [`Self::Unfinished`] and [`Self::Rejected`] leave an authorization out.
/// A voucher that was sent stays with the node, but the next one on its channel replaces it.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The client could not be made.
    #[error("cannot set up the client: {0}")]
    Setup(String),
    /// No usable answer came.
    #[error(transparent)]
    Transport(#[from] TransportError),
    /// The node said no.
    #[error(transparent)]
    Refused(#[from] Refusal),
    /// A 200 reply that is not an output with a receipt.
    #[error("the reply is not a VIN node's: {0}")]
    Malformed(String),
    /// The node asks for payment, and the client has no payer.
    #[error("the node asks for payment, and no payer is set")]
    NoPayer(Box<PaymentChallenge>),
    /// The node's terms are outside the policy.
    #[error("not paying: {0}")]
    Offer(#[from] SelectError),
    /// The node would refuse a signature as short-lived as the policy allows.
    #[error(
        "not paying: the node needs an authorization that lasts over {} s, and the limit is {} s",
        needed.as_secs(), allowed.as_secs()
    )]
    TooBrief {
        /// What must be left of it when it arrives.
        needed: Duration,
        /// What would have been signed.
        allowed: Duration,
    },
    /// The node asks more than its own tariff gives for this request.
    #[error("not paying: the node asks {asked} units, and its own tariff gives {due}")]
    Misquoted {
        /// The offer's amount.
        asked: Amount,
        /// The ceiling under the tariff in the same 402.
        due: Amount,
    },
    /// The node's quote is dearer than its list of models says, or in another token or to another payee.
    #[doc(hidden)]
    #[error("not paying: the node's quote is not what it lists at /v1/models")]
    NotAsListed,
    /// The node asks to be paid for a policy that it does not list.
    #[doc(hidden)]
    #[error("not paying: the node does not list this policy at /v1/policies")]
    PolicyNotListed,
    /// The payment would pass the daily budget, so it was not sent.
    #[error(
        "not paying: the call may cost {}, and {} of the daily budget of {} is spent or at risk",
        price.to_decimal(*decimals), counted.to_decimal(*decimals), limit.to_decimal(*decimals)
    )]
    #[non_exhaustive]
    OverBudget {
        /// The quote.
        price: Amount,
        /// What the last 24 hours count in its token.
        counted: Amount,
        /// The budget.
        limit: Amount,
        /// The token's decimals.
        decimals: u8,
    },
    /// The spending record could not be used.
    #[error(transparent)]
    Spending(#[from] SpendingError),
    /// A channel could not be used.
    #[error(transparent)]
    Channel(#[from] ChannelError),
    /// The node says that it charged nothing to a voucher, so the purchase has left the journal.
    #[error("the voucher was not charged; {0}")]
    Declined(Refusal),
    /// A stream broke off, and the reply that was paid for does not go on from it.
    #[error("the stream broke off, and the answer that was paid for has another text")]
    AnsweredAnew,
    /// The node says that it signs with another key than the order expects.
    #[error("the node's key is {found}, not the expected {expected}")]
    WrongNode {
        /// The order's key.
        expected: NodeKey,
        /// The key at `/health`.
        found: NodeKey,
    },
    /// The node has not shown that it runs in a trusted enclave, so this call was not sent.
    #[error("the node has not shown a trusted enclave, so nothing is sent to it: {0}")]
    Unattested(String),
    /// The call needs an attested node, and the verifier has no trust file to judge one by.
    #[error("this purchase needs an attested node, and no trust file is given")]
    NoTrust,
    /// The call must be encrypted, and the node has shown no key of its own to encrypt it to.
    #[error("the call cannot be encrypted, so it is not sent: {0}")]
    Unencrypted(String),
    /// The authorization could not be signed.
    #[error(transparent)]
    Sign(#[from] SignError),
    /// The journal could not be used.
    #[error(transparent)]
    Journal(#[from] JournalError),
    /// A saved authorization has expired and the node has no reply for it, so it has left the journal.
    #[error("the saved authorization has expired and is dropped; {0}")]
    Lapsed(Refusal),
    /// An authorization was sent and there is no reply yet. Placing the same order again takes it up.
    #[error(transparent)]
    Unfinished(Box<Unfinished>),
    /// A reply came and failed verification.
    #[error(transparent)]
    Rejected(Box<Rejected>),
}

impl Error {
    /// Whether a saved payment has ended unpaid, for a cause that a new one need not have.
    pub(crate) fn allows_new_payment(&self) -> bool {
        matches!(self, Self::Lapsed(refusal) | Self::Declined(refusal) if refusal.status == 402)
    }
}

/// A purchase that stays in the journal.
#[derive(Debug, thiserror::Error)]
#[error("the payment {id} is unfinished: {cause}")]
#[non_exhaustive]
pub struct Unfinished {
    /// Its name in the journal.
    pub id: String,
    /// What happened on the last attempt.
    pub cause: Error,
    /// The Unix second from which a node that still refuses the authorization gets a new one.
    pub replaceable_at: u64,
}

/// A reply that failed verification. Keep the bundle as evidence, and do not use its text.
#[derive(Debug, thiserror::Error)]
#[error("the reply is not valid: {}", excerpt(&verdict.failure().map(ToString::to_string).unwrap_or_default(), 600))]
#[non_exhaustive]
pub struct Rejected {
    /// The request and the reply.
    pub bundle: Bundle,
    /// Which link broke.
    pub verdict: Verdict,
    /// If it was paid for, its name in the journal. It stays there, so that a retry does not pay again.
    pub pending: Option<String>,
}
