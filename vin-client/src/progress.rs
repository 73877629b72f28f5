//! What a client reports while it works.

use std::fmt;
use std::time::Duration;

use vin_summary::price;
use vin_x402::Transfer;

use crate::Error;

/// A step that a person would want to hear of. It prints as one line that is safe for a terminal.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Progress<'a> {
    /// An unfinished purchase with this name is being taken up.
    Resuming(&'a str),
    /// A new purchase is about to be signed, while this many others are unfinished.
    OthersUnfinished(usize),
    /// This authorization is signed and saved, and is about to be sent.
    Paying(&'a Transfer),
    /// The same for a metered scheme, where the amount is a ceiling.
    PayingAtMost(&'a Transfer),
    /// The next voucher also puts this much into its channel.
    Depositing(&'a Transfer),
    /// After this failure, the same request goes out again after this pause.
    Retrying(&'a Error, Duration),
    /// A saved authorization has expired without a reply, so the order starts afresh.
    StartingOver(&'a Error),
    /// A fresh report shows that the node runs in a trusted enclave.
    #[non_exhaustive]
    Attested {
        /// Whether its code offers encryption, which is then used.
        is_encrypted: bool,
    },
    /// No fresh report shows that, and the order goes on since attestation is not required.
    #[non_exhaustive]
    Unattested {
        /// What is missing.
        cause: &'a str,
        /// Whether the client encrypts all the same.
        is_encrypted: bool,
    },
    /// Calls are encrypted to a key that the node key has signed.
    #[non_exhaustive]
    Encrypting {
        /// Whether the order names that node key. If not, a party in between could have given both.
        is_key_pinned: bool,
    },
}

impl fmt::Display for Progress<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Resuming(id) => write!(formatter, "resuming {id} with its saved authorization"),
            Self::OthersUnfinished(count) => {
                let others = if *count == 1 { "payment is" } else { "payments are" };
                write!(
                    formatter,
                    "this is a new purchase, and {count} other {others} under way or unfinished; see `vin pending`"
                )
            }
            Self::Paying(transfer) => {
                write!(formatter, "paying {} to {}", price(transfer), transfer.pay_to)
            }
            Self::PayingAtMost(transfer) => {
                write!(formatter, "paying at most {} to {}", price(transfer), transfer.pay_to)
            }
            Self::Depositing(transfer) => {
                write!(formatter, "depositing {}; see `vin channels`", price(transfer))
            }
            Self::Retrying(cause, pause) => {
                write!(formatter, "{cause}; trying again in {:.1} s", pause.as_secs_f64())
            }
            Self::StartingOver(cause) => write!(formatter, "{cause}; starting afresh"),
            Self::Attested { is_encrypted: true } => {
                write!(formatter, "the node's enclave is verified, and the call is encrypted to it")
            }
            Self::Attested { is_encrypted: false } => write!(
                formatter,
                "the node's enclave is verified, but its code offers no encryption: a gateway can read the call"
            ),
            Self::Unattested { cause, is_encrypted } => {
                let how = if *is_encrypted { "all the same" } else { "UNENCRYPTED" };
                write!(
                    formatter,
                    "the node is NOT ATTESTED before this call ({cause}), and gets the prompt {how}; \
                     --require attestation prevents that"
                )
            }
            Self::Encrypting { is_key_pinned: true } => {
                write!(formatter, "the call is encrypted to the node with your key")
            }
            Self::Encrypting { is_key_pinned: false } => write!(
                formatter,
                "the call is encrypted to whoever answers at this URL; --node-key makes sure that it is the node"
            ),
        }
    }
}
