//! The DID documents that a check may take its keys from.

use std::collections::BTreeMap;

use vin_atproto::{Did, DidDocument};

use crate::Verifier;
use crate::report::Notes;
use crate::signature::Key;

pub(super) struct Documents<'a> {
    pub(super) verifier: &'a Verifier,
    /// Those that came with the records.
    pub(super) carried: &'a BTreeMap<Did, DidDocument>,
}

/// Why a signature does not hold under a document.
pub(super) enum Doubt {
    /// The key that made it is not there, so it may well be genuine.
    NoKey(String),
    /// The key is there, and did not make it.
    Invalid(String),
}

impl Documents<'_> {
    /// Runs `check` under the document of `did`, and leaves the check open unless the verifier trusts that document.
    ///
    /// A forger would supply a document with its own key, so one from the evidence can fail a check but not pass it.
    pub(super) fn apply(
        &self,
        did: &Did,
        notes: &mut Notes,
        check: impl FnOnce(&DidDocument) -> Result<(), Doubt>,
    ) -> Result<(), String> {
        let Some(document) = self.find(did) else {
            let reason = format!("there is no DID document of {did} to check against");
            notes.skip_and_warn("did-document-missing", reason);
            return Ok(());
        };
        if document.id() != did {
            return Err(format!("the DID document given for {did} is another DID's"));
        }
        match check(document) {
            Ok(()) if self.pinned(did).is_some() => {}
            Ok(()) => notes.skip_and_warn(
                "did-document-unpinned",
                format!(
                    "it holds under the DID document of {did} that came with the records, \
                     but that document is its sender's word, not proof; pin one to check it"
                ),
            ),
            Err(Doubt::NoKey(reason)) => notes.skip_and_warn("key-not-published", reason),
            Err(Doubt::Invalid(cause)) => return Err(cause),
        }
        Ok(())
    }

    pub(super) fn find(&self, did: &Did) -> Option<&DidDocument> {
        self.pinned(did).or_else(|| self.carried.get(did))
    }

    fn pinned(&self, did: &Did) -> Option<&DidDocument> {
        self.verifier.did_documents.iter().find(|document| document.id() == did)
    }
}

impl Doubt {
    /// For a signature that no P-256 key of the document made.
    pub(super) fn of_signature(document: &DidDocument, otherwise: String) -> Self {
        match Key::is_published_in(document) {
            true => Self::Invalid(otherwise),
            false => Self::NoKey(format!(
                "the DID document of {} has no P-256 signing key",
                document.id()
            )),
        }
    }
}
