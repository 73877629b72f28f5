//! Which links apply to a bundle, and the flag of `vin verify` that checks each.

use serde::Serialize;
use vin_core::{Check, Verdict, link, reason};
use vin_verify::CLAIMS;

use crate::signed::Signed;

/// One link that applies.
#[derive(Debug, Serialize)]
pub struct Link {
    /// Its name in the verdict.
    pub name: String,
    /// Whether it holds.
    pub state: Check,
    /// What it would show, in plain words.
    pub claim: &'static str,
    /// How to get it checked, or why it cannot be.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hint: Option<&'static str>,
}

impl Link {
    pub(crate) fn of(name: &str, verdict: &Verdict, signed: Option<&Signed>) -> Self {
        let state = verdict.check(name);
        let failure = verdict.failure().map(|failure| failure.reason.as_ref());
        // No flag mends a bundle that has failed a check, unless it failed for want of that flag.
        let wants_a_flag = match failure {
            None => state == Check::NotChecked,
            Some(reason::NOT_CHECKED) => state != Check::Pass,
            Some(_) => false,
        };
        let claim = CLAIMS.iter().find(|(known, _)| *known == name).map_or("", |(_, claim)| claim);
        let hint = hint(name, signed).filter(|_| wants_a_flag);
        Self { name: name.to_owned(), state, claim, hint }
    }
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

fn hint(name: &str, signed: Option<&Signed>) -> Option<&'static str> {
    if name == link::SIGNER {
        return Some("--node-key KEY");
    }
    let signed = signed?;
    let has_provenance = signed.provenance.is_some();
    let has_details = signed.payment.is_some();
    let is_voucher = signed.payment.is_some_and(|it| it.voucher.is_some());
    Some(match name {
        link::TIME => "without --at issued",
        link::PROVENANCE => "the bundle has none",
        link::PROMPT | link::MODEL | link::USAGE if !has_provenance => "needs the provenance",
        link::PROMPT => "--policies DIR",
        link::MODEL | link::USAGE => "--reference URL|local",
        _ if !applies(name, signed) => return None,
        link::PROVIDER_PROMPT | link::PROVIDER_ANSWER => "--policies DIR",
        link::PROVIDER_IDENTITY => "--did-document FILE",
        link::MANIFEST => "it was taken out of the text",
        link::PAYMENT | link::CHARGE | link::SETTLEMENT if !has_details => {
            "the bundle has no payment details"
        }
        link::CHARGE => "the bundle has no signed tariff",
        link::SETTLEMENT if is_voucher => "--rpc-url URL checks only the voucher",
        link::SETTLEMENT => "--rpc-url URL",
        link::ATTESTATION => "--trust FILE",
        _ => return None,
    })
}
