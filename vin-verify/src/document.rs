//! Telling what a JSON document is, and verifying it as that.

use serde_json::Value;
use vin_chat::saved::Saved;
use vin_core::{Bundle, Failure, NodeKey, SchemaError, Verdict, link, posw, reason};

use crate::malformed::schema_invalid;
use crate::{At, Verifier, bundle, score};

impl Verifier {
    /// Verifies a bundle, a Proof-of-Swarm document, or a chat route's reply with all that it shows
    /// beside its bundle. A streamed reply is the list of its events' data.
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
        vin_core::json::respell_integers(&mut document);
        if posw::is_named_by(&document) {
            return (self.concluded(score::verify(document, signer, at)), None);
        }
        let (saved, bundle) = match Saved::split(document) {
            Ok(parts) => parts,
            Err(error) => return (schema_invalid(&bundle::checks(), &error), None),
        };
        match Bundle::from_value(bundle) {
            Ok(bundle) => {
                let mut verdict = self.verify_bundle(&bundle, signer, at);
                check_shown(&saved, &bundle, &mut verdict);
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

fn check_shown(saved: &Saved, bundle: &Bundle, verdict: &mut Verdict) {
    if let Err(mismatch) = saved.check(bundle) {
        let (link, code) = match mismatch.is_of_provenance() {
            true => (link::PROVENANCE, reason::PROVENANCE_INVALID),
            false => (link::OUTPUT, reason::OUTPUT_HASH_MISMATCH),
        };
        verdict.record::<()>(link, Err(Failure::new(code, mismatch.to_string())));
    }
    if saved.is_last_event() {
        verdict.note("output: this is a stream's last event alone; to check what was streamed, save all of it");
    }
}
