//! A statement, and the charges and remarks that it lists.

use std::collections::{BTreeSet, HashSet};

use jiff::Timestamp;
use vin_atproto::{AtUri, Did};
use vin_support::text::excerpt;

use crate::{Money, Severity};

/// An account's dealings with its exchanges, as their repositories list them.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Statement {
    /// How many jobs the account published.
    pub jobs: usize,
    /// Oldest first.
    pub charges: Vec<Charge>,
    /// What is wrong or worth a look. A [`Severity::Error`] breaks a rule of the lexicons.
    pub remarks: Vec<Remark>,
    /// What could not be checked, one line for each reason.
    pub not_checked: Vec<String>,
}

/// What the one who asks knows of the account's dealings, whatever has been deleted from its repository.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Dealings {
    /// Exchanges that the account has authorized.
    pub exchanges: BTreeSet<Did>,
    /// Receipts that are made out to the account.
    pub receipts: HashSet<AtUri>,
}

/// A settlement that took money from the account, or that would have if the work had not been free.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Charge {
    /// Its own address.
    pub settlement: AtUri,
    /// The work that it is for.
    pub receipt: AtUri,
    /// Its `settledAt` in Unix seconds, or when its authorization was made if that is later.
    pub at: u64,
    /// What was taken.
    pub amount: Money,
    /// How much of that was returned, by refunds that hold.
    pub refunded: u64,
    pub(crate) authorization: AtUri,
    pub(crate) is_disputed: bool,
}

/// Something about one record.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Remark {
    /// Whether a rule is broken.
    pub severity: Severity,
    /// `invalid-record`, `settled-twice`, `nonce-reused`, `session-budget-exceeded`, `refund` or `open-dispute`.
    pub code: &'static str,
    /// The record.
    pub record: AtUri,
    /// When it was written, in Unix seconds. Zero if it does not say.
    pub at: u64,
    /// The amount at stake, if there is one.
    pub amount: Option<Money>,
    /// One line, safe for a terminal.
    pub message: String,
}

impl Remark {
    pub(super) fn error(
        code: &'static str,
        record: &AtUri,
        at: u64,
        message: impl AsRef<str>,
    ) -> Self {
        let message = excerpt(message.as_ref(), 400);
        Self { severity: Severity::Error, code, record: record.clone(), at, amount: None, message }
    }

    pub(super) fn warning(self) -> Self {
        Self { severity: Severity::Warning, ..self }
    }

    pub(super) fn of(self, amount: &Money) -> Self {
        Self { amount: Some(amount.clone()), ..self }
    }
}

impl Charge {
    pub(super) fn breaks(&self, code: &'static str, message: String) -> Remark {
        Remark::error(code, &self.settlement, self.at, message).of(&self.amount)
    }
}

pub(super) fn unix(time: Option<Timestamp>) -> u64 {
    time.and_then(|time| time.as_second().try_into().ok()).unwrap_or(0)
}
