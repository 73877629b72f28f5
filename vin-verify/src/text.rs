//! A pasted text on its own, by the manifest in it.

use vin_core::manifest::{self, Manifest};
use vin_core::{Failure, NodeKey, Verdict, clean_text, reason};

use crate::Verifier;

impl Verifier {
    /// Says which key signed a text, or that it was edited. A manifest holds no request and no time.
    pub fn verify_text(&self, text: &str, signer: Option<NodeKey>) -> Verdict {
        let mut verdict = Verdict::new(&["manifest", "signature", "signer", "request", "time"]);
        if let Some(found) = verdict.record("manifest", only_manifest(text)) {
            // Saving a text adds blanks around it, and may change its line ends or its Unicode form.
            let as_saved = [
                manifest::strip(text),
                clean_text(text, usize::MAX),
                clean_text(&text.replace("\r\n", "\n"), usize::MAX),
            ];
            let intact =
                Failure::unless(as_saved.iter().any(|text| found.signs(text)), reason::MANIFEST_INVALID, || {
                    "the text was edited after its manifest was made, or the manifest is forged".to_owned()
                });
            if verdict.record_signature(intact, found.node_key, signer) {
                verdict.note(format!("its receipt is the one with this key and the nonce {}", found.nonce));
            }
        }
        self.concluded(verdict)
    }
}

fn only_manifest(text: &str) -> Result<Manifest, Failure> {
    let detail = match <[Manifest; 1]>::try_from(Manifest::find(text)) {
        Ok([found]) => return Ok(found),
        Err(none) if none.is_empty() => "the text holds no VIN manifest; if a platform removed it, verify the bundle",
        Err(_) => "the text holds several manifests; verify each part on its own",
    };
    Err(Failure::new(reason::MANIFEST_INVALID, detail))
}
