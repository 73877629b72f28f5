//! The invisible manifest, and how a model's text becomes `clean_text`.

use unicode_normalization::is_nfc;
use vin_core::manifest::{Manifest, attach, strip};
use vin_core::{Nonce, SecretKey, clean_text};

use crate::bundle::VERIFIER;
use crate::key;

const SIGNED: &str = "Café at low tide.\nBring 👨\u{200d}👩\u{200d}👧, 葛\u{e0100} and ☂\u{fe0f}.";
const NONCE: Nonce = Nonce::from_bytes([1; 16]);

/// The first byte is `max_chars`; the rest is the text.
pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let text = attach(SIGNED.to_owned(), &NONCE, key()).text;
    let saved = format!(" {}\r\n", text.replace('\n', "\r\n").replace('é', "e\u{301}"));
    let foreign = format!("{}{text}", c2pa_text::encode_wrapper(b"x"));
    [(255, text), (22, saved), (3, foreign)]
        .map(|(limit, text)| [&[limit], text.as_bytes()].concat())
        .into()
}

pub(crate) fn run(input: &[u8]) -> bool {
    let Some((limit, raw)) = input.split_first() else { return false };
    let (limit, raw) = (usize::from(*limit), String::from_utf8_lossy(raw));

    let (whole, clean) = (clean_text(&raw, usize::MAX), clean_text(&raw, limit));
    assert!(
        whole.starts_with(&clean)
            && clean.chars().count() <= limit
            && is_nfc(&clean)
            && clean == clean.trim()
    );
    assert_eq!(strip(&whole), whole, "a wrapper is left");
    assert_eq!(clean_text(&clean, limit), clean);

    let signer = SecretKey::from_seed(&[8; 32]);
    let delivered = attach(clean.clone(), &NONCE, &signer).text;
    assert_eq!(strip(&delivered), clean);
    assert!(
        matches!(&*Manifest::find(&delivered), [only] if only.node_key == signer.public() && only.signs(&clean))
    );

    let valid = VERIFIER.verify_text(&raw, Some(key().public())).is_valid();
    assert!(!valid || whole.replace("\r\n", "\n") == SIGNED, "an edited text passes: {whole:?}");
    valid
}
