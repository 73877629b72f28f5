//! The DID documents that a check may take its keys from.

use std::collections::BTreeMap;

use vin_atproto::{Did, DidDocument};

use super::error::{MissingKey, SignatureError, Unverified};
use crate::Verifier;
use crate::report::Notes;
use crate::signature::Key;

pub(super) struct DidDocuments<'a> {
    pub(super) verifier: &'a Verifier,
    /// Those that came with the records.
    pub(super) carried: &'a BTreeMap<Did, DidDocument>,
}

impl DidDocuments<'_> {
    /// Runs `check` under the document of `did`, and leaves the check open unless the verifier trusts that document.
    ///
    /// A forger would supply a document with its own key, so one from the evidence can fail a check but not pass it.
    pub(super) fn apply(
        &self,
        did: &Did,
        notes: &mut Notes,
        check: impl FnOnce(&DidDocument) -> Result<(), Unverified>,
    ) -> Result<(), SignatureError> {
        let Some(document) = self.find(did) else {
            let reason = format!("there is no DID document of {did} to check against");
            notes.skip_and_warn("did-document-missing", reason);
            return Ok(());
        };
        if document.id() != did {
            return Err(SignatureError::WrongDocument(did.clone()));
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
            Err(Unverified::NoKey(key)) => {
                notes.skip_and_warn("key-not-published", key.to_string())
            }
            Err(Unverified::Invalid(cause)) => return Err(cause),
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

impl Unverified {
    /// For a signature that no P-256 key of the document made.
    pub(super) fn of_signature(document: &DidDocument, otherwise: SignatureError) -> Self {
        match Key::is_published_in(document) {
            true => Self::Invalid(otherwise),
            false => Self::NoKey(MissingKey::P256(document.id().clone())),
        }
    }
}
