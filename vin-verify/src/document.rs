//! Telling what a JSON document is, and verifying it as that.

use serde_json::Value;
use vin_core::{Bundle, Failure, NodeKey, SchemaError, Verdict, reason};

use crate::{At, Verifier, bundle, score};

impl Verifier {
    /// Verifies a bundle, a chat completion that carries one, or a Proof-of-Swarm document.
    ///
    /// Parse text with [`vin_core::json::parse`] first. Anyone can sign, so give the `signer` that you expect.
    pub fn verify(&self, document: Value, signer: Option<NodeKey>, at: At) -> Verdict {
        self.verify_and_read(document, signer, at).0
    }

    /// As [`Verifier::verify`], and hands back the bundle if the document is a well-formed one, valid or not.
    pub fn verify_and_read(&self, mut document: Value, signer: Option<NodeKey>, at: At) -> (Verdict, Option<Bundle>) {
        if score::is_posw(&document) {
            return (self.concluded(score::verify(document, signer, at)), None);
        }
        let choices = document.get_mut("choices").map(Value::take);
        match Bundle::from_value(document) {
            Ok(bundle) => {
                let mut verdict = self.verify_bundle(&bundle, signer, at);
                if let Some(Err(failure)) = choices.map(|choices| check_choices(&choices, &bundle)) {
                    verdict.record::<()>("output", Err(failure));
                }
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

/// A reader of a chat completion looks at its message, so a valid bundle must not vouch for another text there.
fn check_choices(choices: &Value, bundle: &Bundle) -> Result<(), Failure> {
    let signed = |text: &Value| *text == bundle.output.text || *text == bundle.output.clean_text;
    // JavaScript reads an object's member "0" as `choices[0]` too.
    let is_list = choices.is_array() || choices.is_null();
    let choices = choices.as_array().into_iter().flatten();
    let mut texts = choices.flat_map(|choice| [choice.pointer("/message/content"), choice.pointer("/delta/content")]);
    Failure::unless(is_list && texts.all(|text| text.is_none_or(signed)), reason::OUTPUT_HASH_MISMATCH, || {
        "the completion's message is not the text that its receipt commits to".to_owned()
    })
}
