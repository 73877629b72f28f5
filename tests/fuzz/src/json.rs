//! The strict parser and the canonical form.

use serde_json::Value;
use vin_core::json::{JsonError, canonical, parse};

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let texts = [
        r#"{"b": [true, null, "\u00e9\n\"\\"], "a": {"\ud83d\ude00": 1, "\ufb33": -0.0, "": []}}"#,
        "[9007199254740992, -1000000000000000000000000, 1e21, 1.2345678901234567e19, 5e-324, 0.000001, 1E-7]",
        r#"["9007199254740993\\", 18014398509481984, 1125899906842624.25]"#,
    ];
    texts.into_iter().map(Vec::from).chain([[[b'['; 64], [b']'; 64]].concat()]).collect()
}

pub(crate) fn run(input: &[u8]) -> bool {
    let lenient = serde_json::from_slice::<Value>(input).ok();
    let value = match parse(input) {
        Ok(value) => value,
        Err(error) => {
            assert!(
                lenient.is_none() || !matches!(error, JsonError::Syntax(_)),
                "JSON was called malformed"
            );
            return false;
        }
    };
    assert_eq!(Some(&value), lenient.as_ref());
    let bytes = canonical(&value);
    assert_eq!(bytes, serde_jcs::to_vec(&value).unwrap());
    assert_eq!(canonical(&parse(&bytes).expect("canonical JSON is accepted")), bytes);
    true
}
