//! A pasted text on its own, by the manifest in it.

use vin_core::manifest::{self, Manifest};
use vin_core::{Failure, NodeKey, Receipt, Verdict, clean_text, link, reason};

use crate::Verifier;
use crate::additions::Additions;

const EDITED: &str = "the text was edited after its manifest was made, or the manifest is forged";
const DAMAGED: &str =
    "the text's invisible manifest was cut short or altered; copy the text again, to its very end";

impl Verifier {
    /// Says which key signed a text, or that it was edited. A manifest holds no request and no time.
    pub fn verify_text(&self, text: &str, signer: Option<NodeKey>) -> Verdict {
        let mut verdict = Verdict::new(&[
            link::MANIFEST,
            link::SIGNATURE,
            link::SIGNER,
            link::REQUEST,
            link::TIME,
        ]);
        if let Some(found) = verdict.record(link::MANIFEST, only_manifest(text)) {
            let holds = as_saved(text).iter().any(|text| found.signs(text));
            let intact = Failure::unless(
                holds,
                reason::MANIFEST_INVALID,
                || match Additions::find(text, |part| found.signs(part)) {
                    Some(added) => format!(
                        "the signed part holds under the key {}, but the text was edited: {added}",
                        found.node_key
                    ),
                    None => EDITED.to_owned(),
                },
            );
            if verdict.record_signature(intact, found.node_key, signer) {
                verdict.note(format!(
                    "its receipt is the one with this key and the nonce {}",
                    found.nonce
                ));
            }
        }
        self.concluded(verdict)
    }

    /// Whether a receipt commits to the visible part of a pasted text. The receipt's signature is a separate check.
    pub fn check_pasted_text(receipt: &Receipt, text: &str) -> Result<(), Failure> {
        let commits = as_saved(text).iter().any(|text| receipt.check_clean_text(text).is_ok());
        Failure::unless(commits, reason::OUTPUT_HASH_MISMATCH, || {
            if has_damaged_manifest(text) {
                return DAMAGED.to_owned();
            }
            match Additions::find(text, |part| receipt.check_clean_text(part).is_ok()) {
                Some(added) => format!("the receipt commits to only a part of the text: {added}"),
                None => "the receipt commits to another text".to_owned(),
            }
        })
    }
}

/// What the visible text may have been: saving it adds blanks, and may change its line ends or its Unicode form.
fn as_saved(text: &str) -> [String; 3] {
    [
        manifest::strip(text),
        clean_text(text, usize::MAX),
        clean_text(&text.replace("\r\n", "\n"), usize::MAX),
    ]
}

/// Ordinary text has one selector at a time, so a long run outside any wrapper is the remains of one.
fn has_damaged_manifest(text: &str) -> bool {
    let is_selector = |c| matches!(c, '\u{fe00}'..='\u{fe0f}' | '\u{e0100}'..='\u{e01ef}');
    manifest::strip(text).split(|c| !is_selector(c)).any(|run| run.chars().count() >= 8)
}

fn only_manifest(text: &str) -> Result<Manifest, Failure> {
    let detail = match <[Manifest; 1]>::try_from(Manifest::find(text)) {
        Ok([found]) => return Ok(found),
        Err(none) if none.is_empty() && has_damaged_manifest(text) => DAMAGED,
        Err(none) if none.is_empty() => {
            "the text holds no VIN manifest: its policy adds none, or a platform removed it; verify it with its bundle"
        }
        Err(_) => "the text holds several manifests; verify each part on its own",
    };
    Err(Failure::new(reason::MANIFEST_INVALID, detail))
}

#[cfg(test)]
mod tests {
    use vin_core::{Nonce, SecretKey};

    use super::*;

    #[test]
    fn a_damaged_manifest_is_told_from_an_absent_one() {
        let visible = "High water ❤️";
        let post = manifest::attach(
            visible.to_owned(),
            &Nonce::from_bytes([1; 16]),
            &SecretKey::from_seed(&[7; 32]),
        );
        let cut: String = post.text.chars().take(60).collect();
        for damaged in [cut, post.text.replace('\u{feff}', "")] {
            assert_eq!(only_manifest(&damaged).unwrap_err().detail, DAMAGED);
        }
        assert!(only_manifest(visible).unwrap_err().detail.contains("its policy adds none"));
        assert!(!has_damaged_manifest(&post.text));
    }
}
