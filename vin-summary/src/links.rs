//! Which links apply to a bundle, and the flag of `vin verify` that checks each.

use serde::Serialize;
use vin_core::{Check, Verdict, link};
use vin_verify::CLAIMS;

use crate::signed::Signed;

/// One link that applies.
#[derive(Debug, Serialize)]
pub struct Link {
    /// Its name in the verdict.
    pub name: String,
    /// What its check found.
    pub state: Check,
    /// Whether it makes the verdict invalid by being required and not checked.
    pub is_missing: bool,
    /// What it would show, in plain words.
    pub claim: &'static str,
    /// How to get it checked, or why it cannot be.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hint: Option<String>,
    /// The flag of `vin verify` with which the hint begins, if a flag checks it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub flag: Option<&'static str>,
}

enum Hint {
    /// A flag, and the words after it.
    Flag(&'static str, &'static str),
    Cause(&'static str),
}

impl Link {
    pub(crate) fn of(name: &str, verdict: &Verdict, signed: Option<&Signed>) -> Self {
        let state = found(verdict, name);
        // No flag mends a document that has failed a check.
        let has_failed = verdict.checks().any(|(name, _)| found(verdict, name) == Check::Fail);
        let is_missing = verdict.is_missing(name);
        let hint =
            hint(name, signed, is_missing).filter(|_| state == Check::NotChecked && !has_failed);
        let (hint, flag) = match hint {
            Some(Hint::Flag(flag, rest)) => (Some(format!("{flag} {rest}")), Some(flag)),
            Some(Hint::Cause(cause)) => (Some(cause.to_owned()), None),
            None => (None, None),
        };
        Self { name: name.to_owned(), state, is_missing, claim: claim(name, &[]), hint, flag }
    }
}

/// What a link would show, in plain words. `own` adds links, or replaces their words.
pub fn claim<'a>(name: &str, own: &[(&str, &'a str)]) -> &'a str {
    own.iter().chain(CLAIMS).find(|(known, _)| *known == name).map_or("", |(_, claim)| claim)
}

/// What a link's check found, whether or not the link is required.
pub(crate) fn found(verdict: &Verdict, name: &str) -> Check {
    if verdict.is_missing(name) { Check::NotChecked } else { verdict.check(name) }
}

/// Whether the bundle claims what this link is about. A link that is unknown here applies.
pub(crate) fn applies(name: &str, signed: &Signed) -> bool {
    let bundle = signed.bundle;
    let provenance = signed.provenance.as_ref();
    match name {
        link::PROVIDER
        | link::PROVIDER_PROMPT
        | link::PROVIDER_ANSWER
        | link::PROVIDER_IDENTITY => {
            bundle.proof("cocore").is_some() || provenance.is_some_and(|it| it.backend == "cocore")
        }
        link::USAGE => provenance.is_none_or(|it| it.usage.is_some()),
        // A text that is not as it was delivered has lost whatever manifest it had.
        link::MANIFEST => bundle.receipt.check_transport_text(&bundle.output.text).is_err(),
        link::CHARGE | link::PAYMENT | link::SETTLEMENT => signed.is_paid(),
        link::ATTESTATION => signed.is_attested(),
        // A file may be checked any number of times. Only a node keeps a replay window.
        link::REPLAY => false,
        _ => true,
    }
}

fn hint(name: &str, signed: Option<&Signed>, is_required: bool) -> Option<Hint> {
    use Hint::{Cause, Flag};

    let signed = match (name, signed) {
        (link::SIGNER, _) => return Some(Flag("--node-key", "KEY")),
        (link::TIME, None) => return None,
        (_, None) => return Some(Cause("needs a bundle")),
        (_, Some(signed)) => signed,
    };
    let has_provenance = signed.provenance.is_some();
    let has_details = signed.payment.is_some();
    let is_voucher = signed.payment.is_some_and(|it| it.voucher.is_some());
    Some(match name {
        link::TIME => Cause("leave out --at issued"),
        link::PROVENANCE => Cause("the bundle has none"),
        link::PROMPT | link::MODEL | link::USAGE if !has_provenance => {
            Cause("needs the provenance")
        }
        link::PROMPT => Flag("--policies", "DIR"),
        link::MODEL | link::USAGE => Flag("--reference", "URL|local"),
        link::REPLAY => Cause("only a node's /v1/verify checks it"),
        link::TEXT => Flag("--text", "FILE"),
        _ if !applies(name, signed) => Cause("the bundle does not claim it"),
        link::PROVIDER_PROMPT | link::PROVIDER_ANSWER => Flag("--policies", "DIR"),
        link::PROVIDER_IDENTITY => Flag("--did-document", "FILE"),
        link::MANIFEST => Cause("it was taken out of the text"),
        link::PAYMENT | link::CHARGE | link::SETTLEMENT if !has_details => {
            Cause("the bundle has no payment details")
        }
        link::CHARGE => Cause("the bundle has no signed tariff"),
        link::SETTLEMENT if is_voucher && is_required => Cause("no chain shows a single voucher"),
        link::SETTLEMENT if is_voucher => Flag("--rpc-url", "URL checks only the voucher"),
        link::SETTLEMENT => Flag("--rpc-url", "URL"),
        link::ATTESTATION => Flag("--trust", "FILE"),
        _ => return None,
    })
}
