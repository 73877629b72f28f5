//! What a client reports while it works.

use std::fmt;
use std::time::Duration;

use vin_x402::{Token, Transfer};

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
        }
    }
}

/// An amount with its token and network.
pub(crate) fn price(Transfer { network, asset, amount, .. }: &Transfer) -> String {
    match Token::usdc_at(*network, *asset) {
        Some(usdc) => format!("{} USDC on {network}", amount.to_decimal(usdc.decimals)),
        None => format!("{amount} units of the token {asset} on {network}"),
    }
}
