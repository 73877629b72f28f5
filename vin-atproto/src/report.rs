//! What verification found.

use serde::Serialize;

use crate::data::Encoding;
use crate::error::Error;
use crate::syntax::{AtUri, Did};

/// The verdict on a record. Valid is not trusted: look at who signed.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Report {
    /// One result for each entry of `signatures`, then one for each endorsement that was asked about and is not there.
    pub attestations: Vec<Attestation>,
    /// Whether a commit signed by the repository's owner holds this very record; `None` without a repository proof.
    pub inclusion: Option<Result<(), Failure>>,
    /// What is wrong with the record as a whole.
    pub fault: Option<Failure>,
}

impl Report {
    /// Whether the record has an attestation, and everything that was checked holds.
    pub fn is_valid(&self) -> bool {
        self.failure().is_none()
    }

    /// The first thing that failed.
    pub fn failure(&self) -> Option<&Failure> {
        let inclusion = self.inclusion.iter().filter_map(|inclusion| inclusion.as_ref().err());
        self.fault
            .iter()
            .chain(inclusion)
            .chain(self.attestations.iter().filter_map(|one| one.failure.as_ref()))
            .next()
    }
}

/// The result for one signature.
#[derive(Debug, Clone, Default, Serialize)]
#[non_exhaustive]
pub struct Attestation {
    /// Whether it is a proof record in the signer's repository, rather than an inline signature.
    pub remote: bool,
    /// Whether the record lists it in `signatures`.
    pub attached: bool,
    /// Its `$type`, or that of its proof record.
    #[serde(rename = "type", skip_serializing_if = "Option::is_none")]
    pub kind: Option<String>,
    /// Who it claims to be from.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub signer: Option<Did>,
    /// The key that an inline signature names.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key: Option<String>,
    /// Where the proof record is.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub proof: Option<AtUri>,
    /// The revision of the signer's repository that holds the proof record. Without one, nothing shows that the signer
    /// wrote it: a proof record carries no signature of its own.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub revision: Option<String>,
    /// The encoding under which it holds.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub encoding: Option<Encoding>,
    /// Why it does not hold.
    #[serde(flatten)]
    pub failure: Option<Failure>,
}

/// Why a check failed.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, thiserror::Error)]
#[error("{detail}")]
#[non_exhaustive]
pub struct Failure {
    /// A stable code: `schema_invalid`, `no_signatures`, `not_in_repository`, `key_unresolved`, `signature_invalid`,
    /// `proof_missing`, `proof_mismatch`, or `unavailable` when a server could not be asked.
    pub reason: &'static str,
    /// The cause, for people.
    pub detail: String,
}

impl Failure {
    pub(crate) fn new(reason: &'static str, detail: impl Into<String>) -> Self {
        Self { reason, detail: detail.into() }
    }

    /// A server that could not be asked says nothing about the record, so it keeps a reason of its own.
    pub(crate) fn because(reason: &'static str) -> impl Fn(Error) -> Self {
        move |error| {
            let unasked = matches!(error, Error::Unavailable(_) | Error::Forbidden(_));
            Self::new(if unasked { "unavailable" } else { reason }, error.to_string())
        }
    }
}
