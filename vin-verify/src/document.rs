//! Telling what a JSON document is, and verifying it as that.

use serde_json::Value;
use vin_core::{Bundle, Failure, NodeKey, SchemaError, Verdict, posw, reason};

use crate::completion::Shown;
use crate::{At, Verifier, bundle, score};

impl Verifier {
    /// Verifies a bundle, a chat completion that carries one, or a Proof-of-Swarm document.
    ///
    /// Parse text with [`vin_core::json::parse`] first. Anyone can sign, so give the `signer` that you expect.
    pub fn verify(&self, document: Value, signer: Option<NodeKey>, at: At) -> Verdict {
        self.verify_and_read(document, signer, at).0
    }

    /// As [`Verifier::verify`], and hands back the bundle if the document is a well-formed one, valid or not.
    pub fn verify_and_read(
        &self,
        mut document: Value,
        signer: Option<NodeKey>,
        at: At,
    ) -> (Verdict, Option<Bundle>) {
        if posw::is_named_by(&document) {
            return (self.concluded(score::verify(document, signer, at)), None);
        }
        let shown = Shown::take(&mut document);
        match Bundle::from_value(document) {
            Ok(bundle) => {
                let mut verdict = self.verify_bundle(&bundle, signer, at);
                shown.check(&bundle, &mut verdict);
                (verdict, Some(bundle))
            }
            Err(error) => (Self::malformed(&error), None),
        }
    }

    /// The verdict on something that is not a well-formed bundle.
    pub fn malformed(error: &SchemaError) -> Verdict {
        schema_invalid(&bundle::checks(), error)
    }
}

pub(crate) fn schema_invalid(checks: &[&'static str], error: &SchemaError) -> Verdict {
    let mut verdict = Verdict::new(checks);
    verdict.record::<()>("schema", Err(Failure::new(reason::SCHEMA_INVALID, error.to_string())));
    verdict
}
