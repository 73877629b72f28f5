//! A pasted text, held against the bundle that it is said to come from.

use vin_core::manifest::Manifest;
use vin_core::{Bundle, Check, Failure, Verdict, clean_text, link, reason};
use vin_verify::{At, Verifier};

/// Records the `text` link.
pub(super) fn check(verifier: &Verifier, bundle: &Bundle, pasted: &str, verdict: &mut Verdict) {
    if verdict.record(link::TEXT, compare(verifier, bundle, pasted)) == Some(Copy::Stripped) {
        verdict.note("text: its invisible part was removed, which the policy allows");
    }
}

#[derive(PartialEq)]
enum Copy {
    Whole,
    Stripped,
}

fn compare(verifier: &Verifier, bundle: &Bundle, pasted: &str) -> Result<Copy, Failure> {
    let Bundle { output, receipt, .. } = bundle;
    if pasted.trim() == output.text.trim() {
        return Ok(Copy::Whole);
    }
    let (found, signed) = (visible(pasted), visible(&output.clean_text));
    let same = found.chars().zip(signed.chars()).take_while(|(a, b)| a == b).count();
    // A position is of no use where there is nothing to see, as in the remains of a manifest.
    let is_invisible = matches!(
        found.chars().nth(same),
        Some('\u{feff}' | '\u{fe00}'..='\u{fe0f}' | '\u{e0100}'..='\u{e01ef}')
    );
    let has_additions = found != signed && found.contains(&signed);
    if is_invisible || has_additions {
        Verifier::check_pasted_text(receipt, pasted)?;
    }
    Failure::unless(found == signed, reason::OUTPUT_HASH_MISMATCH, || {
        format!("the pasted text differs from the bundle's from character {}", same + 1)
    })?;

    // The chat policy adds no manifest, and `text` may be more than the message's content.
    if bundle.request.policy_id() == vin_policies::CHAT {
        return Ok(Copy::Whole);
    }

    let manifests = Manifest::find(pasted);
    let is_ours = |found: &Manifest| {
        (found.node_key, found.nonce) == (receipt.node_key(), receipt.nonce())
            && found.signs(&output.clean_text)
    };
    Failure::unless(manifests.iter().all(is_ours), reason::MANIFEST_INVALID, || {
        "the pasted text's manifest was not made for this bundle".to_owned()
    })?;
    if !manifests.is_empty() || receipt.check_transport_text(&output.clean_text).is_ok() {
        return Ok(Copy::Whole);
    }

    // Whether a policy allows stripping is for the verifier to say.
    let mut stripped = bundle.clone();
    stripped.output.text.clone_from(&output.clean_text);
    let is_allowed =
        verifier.verify_bundle(&stripped, None, At::Issued).check(link::OUTPUT) == Check::Pass;
    Failure::unless(is_allowed, reason::OUTPUT_HASH_MISMATCH, || {
        "the pasted text has lost its invisible part, and no policy known here allows that; see --policies".to_owned()
    })?;
    Ok(Copy::Stripped)
}

/// What a reader sees. Saving a text adds blanks around it, and may change its line ends or its Unicode form. A
/// platform that drops a manifest's selectors may leave the mark that stood before them.
fn visible(text: &str) -> String {
    clean_text(&text.replace("\r\n", "\n"), usize::MAX).trim_end_matches('\u{feff}').to_owned()
}
