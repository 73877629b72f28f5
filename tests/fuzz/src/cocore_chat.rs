//! A reply of co/core's chat API, whole or streamed.

// Links to vin-cocore's source, whose client would wait and retry, and chooses its own splits.
#[allow(dead_code)]
mod error;
mod notice;
mod reply;

use serde_json::json;

use self::error::ChatError;
use self::reply::{EventReader, Piece};
use crate::{assert_printable, bytes};

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let uri = "at://did:plc:aaaaaaaaaaaaaaaaaaaaaaaa/dev.cocore.compute.receipt/3k";
    let message = json!({"content": "[cocore provide] é", "reasoning_content": " "});
    let whole = json!({
        "choices": [{"message": message, "finish_reason": "stop"}], "x_cocore": {"receiptUri": uri},
    });
    let first = json!({"choices": [{"delta": {"content": " [cocore provider"}}], "error": null});
    vec![bytes(&whole), format!("data: {first}\n\ndata: {whole}\n\ndata: [DONE]\n\n").into()]
}

/// Every split gives one result. The pieces add up to the answer, and never show a provider's notice.
pub(crate) fn run(input: &[u8]) -> bool {
    let stream = |size: usize| {
        let mut shown = [String::new(), String::new()];
        let show = &mut |piece: Piece<'_>| match piece {
            Piece::Text(text) => shown[0] += text,
            Piece::Reasoning(text) => shown[1] += text,
        };
        let mut reader = EventReader::new();
        let fed = input.chunks(size).try_for_each(|piece| reader.feed(piece, show));
        let answer = fed.and_then(|()| reader.end(show)).map_err(|error| error.to_string());
        assert!(!shown.iter().any(|text| text.trim_start().starts_with("[cocore provider]")));
        let answer = answer.inspect_err(|error| assert_printable(error))?;
        assert_eq!(shown, [answer.text, answer.reasoning.unwrap_or_default()]);
        Ok::<_, String>((shown, answer.receipt_uri))
    };
    let streamed = stream(input.len().max(1));
    assert_eq!(stream(1 + input.len() % 7), streamed, "the split changes the answer");
    for status in [401, 503] {
        assert_printable(&reply::read(status, false, input).unwrap_err().to_string());
    }
    streamed.is_ok() || reply::read(200, false, input).is_ok()
}
