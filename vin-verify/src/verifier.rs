//! What a verifier knows and demands.

use std::str::FromStr;

use vin_core::Verdict;
use vin_policies::{Policies, PolicyError};
use vin_tee::Trust;

use crate::attestation::Attestations;

/// The time at which to judge.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum At {
    /// This Unix second.
    Unix(u64),
    /// The time that the signer states, for an archived file. `time` is then not checked.
    Issued,
    /// As [`At::Issued`], but no earlier than this Unix second: for a caller who knows that the receipt is no older.
    IssuedSince(u64),
}

impl FromStr for At {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if text == "issued" {
            Ok(Self::Issued)
        } else {
            text.parse().map(Self::Unix).or(Err("write Unix seconds, or \"issued\""))
        }
    }
}

/// Make one and share it: it remembers the attestation reports that it has checked.
#[derive(Debug)]
pub struct Verifier {
    pub(crate) policies: Policies,
    pub(crate) attestations: Attestations,
    pub(crate) cocore: vin_cocore::Verifier,
    required: Vec<String>,
}

impl Verifier {
    /// A verifier that knows the built-in policies and trusts no measured runtime.
    pub fn new() -> Result<Self, PolicyError> {
        Ok(Self {
            policies: Policies::built_in()?,
            attestations: Attestations::new(None),
            cocore: vin_cocore::Verifier::default(),
            required: Vec::new(),
        })
    }

    /// Knows these policies. Under an unknown one, the prompt goes unchecked and a stripped text is refused.
    pub fn with_policies(self, policies: Policies) -> Self {
        Self { policies, ..self }
    }

    /// Trusts these measurements. Without them, attestation goes unchecked.
    pub fn with_trust(self, trust: Trust) -> Self {
        Self { attestations: Attestations::new(Some(trust)), ..self }
    }

    /// Judges co/core records by these demands and pinned DID documents.
    pub fn with_cocore(self, cocore: vin_cocore::Verifier) -> Self {
        Self { cocore, ..self }
    }

    /// Fails whatever does not pass this check, even if it only could not be made.
    ///
    /// A check that is made afterwards, as `settlement` is, meets the demand once it is recorded in the verdict.
    pub fn requiring(mut self, check: &str) -> Self {
        self.required.push(check.to_owned());
        self
    }

    /// The policies that it knows.
    pub fn policies(&self) -> &Policies {
        &self.policies
    }

    /// Whether [`Self::requiring`] has named this check.
    pub fn requires(&self, check: &str) -> bool {
        self.required.iter().any(|required| required == check)
    }

    /// What [`Self::with_trust`] gave it.
    pub fn trust(&self) -> Option<&Trust> {
        self.attestations.trust.as_ref()
    }

    pub(crate) fn concluded(&self, mut verdict: Verdict) -> Verdict {
        for check in &self.required {
            verdict.require(check);
        }
        verdict
    }
}
