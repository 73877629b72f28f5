//! The facts and the links, put together.

use serde::Serialize;
use vin_core::{Bundle, Check, Verdict};

use crate::facts::{self, Fact};
use crate::links::{self, Link};
use crate::signed::Signed;

/// What to show of a verdict. A peer's words in it are cut short and hold no control character.
#[derive(Debug, Serialize)]
pub struct Summary {
    /// The signer, the model, the charge and the date, as far as a signature covers them.
    pub facts: Vec<Fact>,
    /// The links that apply: failed, required but missing, passed, then not checked.
    pub links: Vec<Link>,
    /// The unchecked links about something that the document does not claim.
    pub not_applicable: Vec<String>,
    /// The links that went unchecked because no signature was verified.
    pub not_reached: Vec<String>,
}

impl Summary {
    /// Summarises a verdict, with the bundle that it is about if there is one.
    pub fn of(verdict: &Verdict, bundle: Option<&Bundle>) -> Self {
        let signed = bundle.and_then(|bundle| Signed::of(bundle, verdict));
        let mut summary = Self {
            facts: facts::of(verdict, signed.as_ref()),
            links: Vec::new(),
            not_applicable: Vec::new(),
            not_reached: Vec::new(),
        };
        for (name, state) in verdict.checks() {
            // A link that is required is never folded: the verdict has it as failed.
            let is_unchecked = state == Check::NotChecked;
            if is_unchecked && verdict.signer().is_none() {
                summary.not_reached.push(name.to_owned());
            } else if is_unchecked && signed.as_ref().is_some_and(|it| !links::applies(name, it)) {
                summary.not_applicable.push(name.to_owned());
            } else {
                summary.links.push(Link::of(name, verdict, signed.as_ref()));
            }
        }
        summary.links.sort_by_key(|link| match link.state {
            Check::Fail => 0,
            Check::NotChecked if link.is_missing => 1,
            Check::Pass => 2,
            Check::NotChecked => 3,
        });
        summary
    }
}
