//! The result of a verification: each link as passed, failed or not checked.

use std::borrow::Cow;

use serde::ser::{SerializeMap, Serializer};
use serde::{Deserialize, Serialize};

use crate::{NodeKey, link};

/// Reason codes. The first six are the protocol's; a later release may add more.
pub mod reason {
    /// The signature does not cover this receipt or score.
    pub const SIGNATURE_INVALID: &str = "signature_invalid";
    /// The receipt or score is past its last valid second.
    pub const EXPIRED: &str = "expired";
    /// The request is not the one that the receipt commits to.
    pub const COMMITMENT_MISMATCH: &str = "commitment_mismatch";
    /// The text is not the one that the receipt commits to.
    pub const OUTPUT_HASH_MISMATCH: &str = "output_hash_mismatch";
    /// The receipt or request id has been seen before.
    pub const REPLAY_DETECTED: &str = "replay_detected";
    /// The attestation report fails a check.
    pub const ATTESTATION_INVALID: &str = "attestation_invalid";
    /// A field is missing or has the wrong shape.
    pub const SCHEMA_INVALID: &str = "schema_invalid";
    /// The receipt is dated more than 60 s ahead.
    pub const NOT_YET_VALID: &str = "not_yet_valid";
    /// The receipt claims more than a replay window holds.
    pub const VALIDITY_TOO_LONG: &str = "validity_too_long";
    /// Another key signed than the one expected.
    pub const SIGNER_MISMATCH: &str = "signer_mismatch";
    /// The provenance is not the signer's statement on this receipt.
    pub const PROVENANCE_INVALID: &str = "provenance_invalid";
    /// The policy gives another prompt than the one that the node says it ran.
    pub const PROMPT_MISMATCH: &str = "prompt_mismatch";
    /// The text's manifest does not sign it.
    pub const MANIFEST_INVALID: &str = "manifest_invalid";
    /// The payment details are not those that the receipt commits to, or the chain does not show them.
    pub const PAYMENT_MISMATCH: &str = "payment_mismatch";
    /// The charge does not follow from the signed tariff, or is not what was paid.
    pub const CHARGE_MISMATCH: &str = "charge_mismatch";
    /// A reference with the claimed weights would not have written this text.
    pub const MODEL_MISMATCH: &str = "model_mismatch";
    /// The node signed more tokens than a reference counts.
    pub const USAGE_MISMATCH: &str = "usage_mismatch";
    /// A check that the caller requires could not be made.
    pub const NOT_CHECKED: &str = "not_checked";
}

/// The state of one link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Check {
    /// It was checked and holds.
    Pass,
    /// It was checked and does not hold.
    Fail,
    /// Nothing is known about it.
    NotChecked,
}

/// Why a link does not hold.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{reason}: {detail}")]
#[non_exhaustive]
pub struct Failure {
    /// A code for programs; see [`reason`].
    pub reason: Cow<'static, str>,
    /// A sentence for people.
    pub detail: String,
}

impl Failure {
    /// A failure with this code and explanation.
    pub fn new(reason: impl Into<Cow<'static, str>>, detail: impl Into<String>) -> Self {
        Self { reason: reason.into(), detail: detail.into() }
    }

    /// `Ok` if the condition holds, else the failure.
    pub fn unless(
        holds: bool,
        reason: &'static str,
        detail: impl FnOnce() -> String,
    ) -> Result<(), Self> {
        if holds { Ok(()) } else { Err(Self::new(reason, detail())) }
    }
}

/// Serialises as `{valid, reason?, detail?, signer?, checks, notes?}`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct Verdict {
    checks: Vec<(Cow<'static, str>, Check)>,
    missing: Vec<Missing>,
    failure: Option<Failure>,
    signer: Option<NodeKey>,
    notes: Vec<String>,
}

/// A link that counts as failed only because it is required.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Missing {
    name: String,
    /// None if a check had failed already, since the first failure is the verdict's reason.
    failure: Option<Failure>,
}

impl Verdict {
    /// A verdict in which none of these links is checked yet. It is not valid until one passes.
    pub fn new(names: &[&'static str]) -> Self {
        Self {
            checks: names.iter().map(|name| (Cow::Borrowed(*name), Check::NotChecked)).collect(),
            ..Self::default()
        }
    }

    /// Whether something was checked and nothing failed.
    pub fn is_valid(&self) -> bool {
        self.failure().is_none() && self.checks().any(|(_, check)| check == Check::Pass)
    }

    /// The first failure.
    pub fn failure(&self) -> Option<&Failure> {
        self.missing.iter().find_map(|missing| missing.failure.as_ref()).or(self.failure.as_ref())
    }

    /// The key whose signature was verified. Anyone can sign: compare it with the key you expect.
    pub fn signer(&self) -> Option<NodeKey> {
        self.signer
    }

    /// Every link, in order.
    pub fn checks(&self) -> impl Iterator<Item = (&str, Check)> {
        self.checks.iter().map(|(name, check)| (name.as_ref(), *check))
    }

    /// One link.
    pub fn check(&self, name: &str) -> Check {
        self.checks()
            .find(|(known, _)| *known == name)
            .map_or(Check::NotChecked, |(_, check)| check)
    }

    /// Whether this link counts as failed only because it is required and could not be checked.
    pub fn is_missing(&self, name: &str) -> bool {
        self.missing.iter().any(|missing| missing.name == name)
    }

    /// What a reader should know beyond the checks, such as why one could not be made.
    pub fn notes(&self) -> &[String] {
        &self.notes
    }

    /// Records a link's result and hands on what the check produced. A link that has failed stays failed.
    pub fn record<T>(
        &mut self,
        name: impl Into<Cow<'static, str>>,
        result: Result<T, Failure>,
    ) -> Option<T> {
        let (name, state) = (name.into(), if result.is_ok() { Check::Pass } else { Check::Fail });
        if self.is_missing(&name) || self.check(&name) != Check::Fail {
            self.missing.retain(|missing| missing.name != name);
            self.set(name, state);
        }
        result.map_err(|failure| self.failure.get_or_insert(failure)).ok()
    }

    fn set(&mut self, name: Cow<'static, str>, state: Check) {
        match self.checks.iter_mut().find(|(known, _)| *known == name) {
            Some((_, check)) => *check = state,
            None => self.checks.push((name, state)),
        }
    }

    /// Records a signature check and, if it holds, its signer. With `expected`, also the `signer` link.
    pub fn record_signature(
        &mut self,
        result: Result<(), Failure>,
        key: NodeKey,
        expected: Option<NodeKey>,
    ) -> bool {
        self.signer = self.record(link::SIGNATURE, result).map(|()| key);
        if let Some(expected) = expected.filter(|_| self.signer.is_some()) {
            let detail = || format!("signed by {key}, not by the expected {expected}");
            self.record(
                link::SIGNER,
                Failure::unless(key == expected, reason::SIGNER_MISMATCH, detail),
            );
        }
        self.signer.is_some()
    }

    /// Adds a note.
    pub fn note(&mut self, note: impl Into<String>) {
        self.notes.push(note.into());
    }

    /// Makes the verdict invalid unless this link has passed, or until it is recorded as passed.
    pub fn require(&mut self, name: &str) {
        if self.check(name) == Check::NotChecked {
            let code = if name == link::ATTESTATION {
                reason::ATTESTATION_INVALID
            } else {
                reason::NOT_CHECKED
            };
            let failure =
                Failure::new(code, format!("{name} is required, but could not be checked"));
            self.set(name.to_owned().into(), Check::Fail);
            let failure = self.failure.is_none().then_some(failure);
            self.missing.push(Missing { name: name.to_owned(), failure });
        }
    }
}

impl Serialize for Verdict {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        struct Checks<'a>(&'a Verdict);
        impl Serialize for Checks<'_> {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_map(self.0.checks())
            }
        }

        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("valid", &self.is_valid())?;
        if let Some(failure) = self.failure() {
            map.serialize_entry("reason", &failure.reason)?;
            map.serialize_entry("detail", &failure.detail)?;
        }
        if let Some(signer) = &self.signer {
            map.serialize_entry("signer", signer)?;
        }
        map.serialize_entry("checks", &Checks(self))?;
        if !self.notes.is_empty() {
            map.serialize_entry("notes", &self.notes)?;
        }
        map.end()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_checked_is_not_valid() {
        assert!(!Verdict::new(&["a"]).is_valid());
    }

    #[test]
    fn the_first_failure_is_the_reason_and_stays() {
        let mut verdict = Verdict::new(&["a", "b", "c"]);
        verdict.record::<()>("b", Err(Failure::new("first", "why")));
        verdict.record("b", Ok(()));
        verdict.require("c");
        let checks = serde_json::json!({"a": "not_checked", "b": "fail", "c": "fail"});
        let expected = serde_json::json!({"valid": false, "reason": "first", "detail": "why", "checks": checks});
        assert_eq!(serde_json::to_value(&verdict).unwrap(), expected);
    }

    #[test]
    fn a_required_link_that_passes_after_another_has_failed_is_not_shown_as_failed() {
        let mut verdict = Verdict::new(&["a", "b"]);
        verdict.record::<()>("a", Err(Failure::new("first", "why")));
        verdict.require("b");
        verdict.record("b", Ok(()));
        assert_eq!(verdict.check("b"), Check::Pass);
        assert_eq!(verdict.failure().unwrap().reason, "first");
    }

    #[test]
    fn a_required_link_fails_until_it_is_checked() {
        let mut verdict = Verdict::new(&["a", "b"]);
        verdict.require("a");
        verdict.require("b");
        verdict.record("a", Ok(()));
        assert_eq!(verdict.failure().unwrap().detail, "b is required, but could not be checked");

        assert!(verdict.is_missing("b"));

        let mut refuted = verdict.clone();
        refuted.record::<()>("b", Err(Failure::new("refuted", "why")));
        refuted.record("b", Ok(()));
        assert_eq!(refuted.failure().unwrap().reason, "refuted");
        assert_eq!(refuted.check("b"), Check::Fail);
        assert!(!refuted.is_missing("b"));

        verdict.record("b", Ok(()));
        assert!(verdict.is_valid());
    }
}
