//! The chat dialects: a client's body, and a backend's reply.

use serde_json::json;
use vin_chat::upstream::{Reader, text_for};
use vin_chat::{Dialect, Message};
use vin_core::{ActionRequest, Nonce};

use crate::{assert_printable, bytes};

pub(crate) fn request_seeds() -> Vec<Vec<u8>> {
    let call = json!({"id": "a", "type": "function", "function": {"name": "f", "arguments": "{}"}});
    let image = json!({"type": "image_url", "image_url": {"url": "data:image/png;base64,AA"}});
    let chat = json!({
        "messages": [{"role": "user", "content": [image]}, {"role": "assistant", "reasoning": "r", "tool_calls": [call]}],
        "tools": [call], "tool_choice": "auto", "response_format": {"type": "json_object"}, "top_k": 1,
    });
    let responses = json!({
        "input": [{"type": "function_call", "call_id": "a", "name": "f", "arguments": "{}"},
            {"type": "function_call_output", "call_id": "a", "output": "x"}],
        "text": {"format": {"type": "json_schema", "schema": {}}}, "reasoning": {"effort": "low"},
    });
    let messages = json!({
        "messages": [{"role": "assistant", "content": [{"type": "tool_use", "id": "a", "name": "f", "input": {}}]},
            {"role": "user", "content": [{"type": "tool_result", "tool_use_id": "a", "content": "x"}]}],
        "system": "s", "tools": [{"name": "f", "input_schema": {}}], "thinking": {"type": "disabled"},
    });
    [&chat, &responses, &messages].map(bytes).into()
}

pub(crate) fn request(input: &[u8]) -> bool {
    let Ok(body) = vin_core::json::parse_wide(input) else { return false };
    let is_taken = |dialect: Dialect| match dialect.translate(body.clone(), "id") {
        Ok(call) => {
            let saved = vin_core::json::parse(&bytes(&json!({"x_vin": {"request": call.request}})));
            let read = ActionRequest::from_value(saved.unwrap()["x_vin"]["request"].take());
            assert_eq!(read.unwrap().fingerprint(), call.request.fingerprint());
            true
        }
        Err(error) => {
            assert_printable(&error.message);
            false
        }
    };
    Dialect::ALL.map(is_taken).contains(&true)
}

pub(crate) fn reply_seeds() -> Vec<Vec<u8>> {
    let call = json!({"index": 0, "id": "a", "function": {"name": "f", "arguments": "{\"a\":1}"}});
    let detail = json!({"type": "reasoning.text", "index": 0, "text": "r"});
    let message = json!({"content": "It is<think>a</think>\né", "tool_calls": [call], "reasoning_details": [detail]});
    let whole = json!({"choices": [{"message": message, "finish_reason": "stop"}]});
    let chunks = [json!({"delta": message}), json!({"delta": {}, "finish_reason": "length"})];
    let stream = chunks.map(|choice| format!("data: {}\n\n", json!({"choices": [choice]})));
    vec![bytes(&whole), stream.concat().into_bytes()]
}

pub(crate) fn reply(input: &[u8]) -> bool {
    let read = |size: usize| {
        let mut reader = Reader::new(Nonce::from_bytes([0; 16]), Some("It is".to_owned()));
        let mut deltas = Vec::new();
        input.chunks(size).try_for_each(|piece| reader.feed(piece, &mut deltas)).ok()?;
        let finish = reader.end(&mut deltas).ok()?.finish;
        let mut message = Message::default();
        deltas.iter().for_each(|delta| message.push(delta));
        Some((message, finish))
    };
    let Some((message, finish)) = read(input.len().max(1)) else { return false };
    assert_eq!(read(7), Some((message.clone(), finish)), "the split changes the message");
    assert!(text_for("compose_post", &message.content).len() <= message.content.len());
    let output = message.into_output();
    assert_eq!(Message::of_output(&output).into_output(), output);
    true
}
