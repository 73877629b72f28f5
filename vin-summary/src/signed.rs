//! The parts of a bundle that a verdict shows to be signed.

use serde::de::DeserializeOwned;
use vin_core::{Bundle, Check, Provenance, Verdict, link};
use vin_x402::Settlement;

/// The node's statement of how the text was made, if its link passed.
pub fn signed_provenance(bundle: &Bundle, verdict: &Verdict) -> Option<Provenance> {
    passed(link::PROVENANCE, bundle, verdict)
}

/// The payment's details, if their link passed.
pub fn signed_payment(bundle: &Bundle, verdict: &Verdict) -> Option<Settlement> {
    passed(link::PAYMENT, bundle, verdict)
}

/// A part of `proof_bundle` that has the name of its link.
fn passed<T: DeserializeOwned>(name: &str, bundle: &Bundle, verdict: &Verdict) -> Option<T> {
    let part = bundle.proof(name).filter(|_| verdict.check(name) == Check::Pass)?;
    T::deserialize(part).ok()
}

/// A bundle whose receipt's signature holds.
#[derive(Debug)]
pub(crate) struct Signed<'a> {
    pub(crate) bundle: &'a Bundle,
    pub(crate) provenance: Option<Provenance>,
    pub(crate) payment: Option<Settlement>,
}

impl<'a> Signed<'a> {
    /// Nothing, unless the verdict found the receipt's signature good.
    pub(crate) fn of(bundle: &'a Bundle, verdict: &Verdict) -> Option<Self> {
        verdict.signer()?;
        Some(Self {
            bundle,
            provenance: signed_provenance(bundle, verdict),
            payment: signed_payment(bundle, verdict),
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
