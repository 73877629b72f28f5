//! Whom a verifier trusts, and what it demands.

use vin_atproto::{Did, DidDocument};

use crate::apple::Roots;
use crate::{Confidentiality, Evidence, TrustLevel};

/// co/core's own matchmaker.
const DEFAULT_BROKERAGE: &str = "did:web:advisor.cocore.dev";

/// What the one who verifies trusts and demands. The default trusts Apple's roots and demands nothing more.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Verifier {
    /// The least trust level accepted.
    pub min_trust: TrustLevel,
    /// If not empty, the only providers accepted.
    pub providers: Vec<Did>,
    /// The only brokerages accepted. If empty, co/core's is trusted, and any other's countersignature is not checked.
    pub brokerages: Vec<Did>,
    /// DID documents that the verifier pinned or resolved itself. They win over those in the evidence.
    pub did_documents: Vec<DidDocument>,
    /// What is known about agent builds, for the tier.
    pub confidentiality: Confidentiality,
    pub(crate) roots: Roots,
    /// Whose documents came from [`Self::allow_documents_of`], and so were not chosen one by one.
    pub(crate) resolved: Vec<Did>,
}

impl Verifier {
    /// A copy that also trusts the evidence's DID documents. Only for evidence that the caller has itself just fetched.
    pub fn allow_documents_of(&self, fetched: &Evidence) -> Self {
        self.allow_documents(fetched.did_documents.values())
    }

    /// As [`Self::allow_documents_of`], for documents that the caller has itself just resolved.
    pub fn allow_documents<'a>(&self, resolved: impl IntoIterator<Item = &'a DidDocument>) -> Self {
        let mut verifier = self.clone();
        for document in resolved {
            if !self.did_documents.iter().any(|pinned| pinned.id() == document.id()) {
                verifier.resolved.push(document.id().clone());
                verifier.did_documents.push(document.clone());
            }
        }
        verifier
    }

    /// Whether the user named a brokerage, or pinned the document of this one or of co/core's.
    pub(super) fn insists_on_brokerage(&self, authority: Option<&Did>) -> bool {
        let pinned = self.did_documents.iter().map(DidDocument::id);
        let mut pinned = pinned.filter(|did| !self.resolved.contains(did));
        !self.brokerages.is_empty()
            || pinned.any(|did| Some(did) == authority || self.names_brokerage(did))
    }

    pub(super) fn has_requirements(&self) -> bool {
        !self.providers.is_empty() || self.min_trust != TrustLevel::SelfAttested
    }

    /// Whether this brokerage was chosen, by name or by default.
    pub(crate) fn names_brokerage(&self, authority: &Did) -> bool {
        self.brokerages.contains(authority)
            || (self.brokerages.is_empty() && authority.as_str() == DEFAULT_BROKERAGE)
    }
}
