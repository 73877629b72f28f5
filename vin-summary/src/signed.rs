//! The parts of a bundle that a verdict shows to be signed.

use serde::Deserialize;
use vin_core::{Bundle, Check, Provenance, Verdict, link};
use vin_x402::Settlement;

/// A bundle whose receipt's signature holds.
#[derive(Debug)]
pub struct Signed<'a> {
    pub(crate) bundle: &'a Bundle,
    /// The node's statement of how the text was made, if its link passed.
    pub provenance: Option<Provenance>,
    /// The payment's details, if their link passed.
    pub payment: Option<Settlement>,
}

impl<'a> Signed<'a> {
    /// Nothing, unless the verdict found the receipt's signature good.
    pub fn of(bundle: &'a Bundle, verdict: &Verdict) -> Option<Self> {
        verdict.signer()?;
        // These two parts of `proof_bundle` have the names of their links.
        let passed = |name| bundle.proof(name).filter(|_| verdict.check(name) == Check::Pass);
        Some(Self {
            bundle,
            provenance: passed(link::PROVENANCE).and_then(|it| Provenance::deserialize(it).ok()),
            payment: passed(link::PAYMENT).and_then(|it| Settlement::deserialize(it).ok()),
        })
    }

    /// By the receipt, since whoever holds a bundle can take its payment's details out.
    pub(crate) fn is_paid(&self) -> bool {
        self.bundle.receipt.payment("type").is_some_and(|kind| kind != "none")
    }

    pub(crate) fn is_attested(&self) -> bool {
        self.bundle.receipt.attestation("type").is_some_and(|kind| kind != "none")
    }
}
