//! What a reference found in one answer.

use serde::{Deserialize, Serialize};
use vin_core::{Check, Digest};

/// The state of a link, and why.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Finding {
    /// `fail` means "does not match the reference", and no more.
    pub check: Check,
    /// A sentence for people.
    pub detail: String,
}

/// One answer against one reference.
#[derive(Clone, Debug)]
pub struct Measurement {
    /// Whether the reference counts the tokens that the node signed.
    pub usage: Finding,
    pub(crate) fit: Fit,
    pub(crate) identity: Digest,
}

#[derive(Clone, Debug)]
pub(crate) enum Fit {
    /// The generation was run again, bit for bit.
    #[cfg_attr(not(feature = "local"), expect(dead_code))]
    Replayed {
        is_same: bool,
        tokens: usize,
    },
    Scored(Margins),
    Unchecked(String),
    /// The reference did not do its part.
    Failed(String),
}

/// Sums of margins, on the scale of temperature 0.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Margins {
    pub(crate) tokens: usize,
    /// Those where a second token came close. The others would be the same from any model.
    pub(crate) open_tokens: usize,
    pub(crate) sum: f64,
    /// The highest sum of 64 tokens in a row.
    pub(crate) worst_window: f64,
    /// The part of the sum that `excuse` does not account for.
    pub(crate) unexplained: f64,
    /// What an honest node might have done that the reference cannot see.
    pub(crate) excuse: Option<&'static str>,
}

impl Finding {
    pub(crate) fn new(check: Check, detail: impl ToString) -> Self {
        Self { check, detail: detail.to_string() }
    }

    /// Nothing is known, for this reason.
    pub fn unchecked(why: impl ToString) -> Self {
        Self::new(Check::NotChecked, why)
    }

    /// The first failure. Short of one, a finding that is in doubt leaves the whole in doubt.
    pub fn worst<'a>(all: impl Iterator<Item = &'a Self> + Clone) -> Self {
        let first = |check| all.clone().find(|it| it.check == check);
        let worst = [Check::Fail, Check::NotChecked, Check::Pass].into_iter().find_map(first);
        worst.cloned().unwrap_or_else(|| Self::unchecked("there is no answer"))
    }
}

impl Measurement {
    pub(crate) fn unchecked(identity: Digest, why: impl ToString) -> Self {
        let usage = Finding::unchecked(why);
        Self { fit: Fit::Unchecked(usage.detail.clone()), usage, identity }
    }

    pub(crate) fn failed(identity: Digest, why: &str) -> Self {
        Self { fit: Fit::Failed(why.to_owned()), ..Self::unchecked(identity, why) }
    }

    /// The reference's own fault, if that is why nothing was found.
    pub fn failure(&self) -> Option<&str> {
        if let Fit::Failed(why) = &self.fit { Some(why) } else { None }
    }

    /// The sum of its margins, if it was scored.
    pub fn margin_sum(&self) -> Option<f64> {
        if let Fit::Scored(margins) = self.fit { Some(margins.sum) } else { None }
    }
}

impl Fit {
    pub(crate) fn why_unchecked(&self) -> Option<&str> {
        if let Self::Unchecked(why) | Self::Failed(why) = self { Some(why) } else { None }
    }
}

impl Margins {
    /// Can still match, but can no longer count against the node.
    pub(crate) fn excused(self, excuse: &'static str) -> Self {
        Self { unexplained: 0.0, excuse: Some(excuse), ..self }
    }

    pub(crate) fn and(self, other: Self) -> Self {
        // The excuse that accounts for more is the one to tell.
        let explained = |it: &Self| it.sum - it.unexplained;
        Self {
            tokens: self.tokens + other.tokens,
            open_tokens: self.open_tokens + other.open_tokens,
            sum: self.sum + other.sum,
            worst_window: self.worst_window.max(other.worst_window),
            unexplained: self.unexplained + other.unexplained,
            excuse: if explained(&other) > explained(&self) { other.excuse } else { self.excuse },
        }
    }

    pub(crate) fn mean(self) -> f64 {
        self.sum / self.tokens.max(1) as f64
    }
}
