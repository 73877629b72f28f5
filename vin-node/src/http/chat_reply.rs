//! A bundle in the shape of an OpenAI chat completion, whole or as server-sent events.

use axum::http::header::{CACHE_CONTROL, CONTENT_TYPE};
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};
use vin_core::Bundle;

#[derive(Clone, Copy, Default)]
pub(super) struct Delivery {
    pub(super) stream: bool,
    pub(super) usage_chunk: bool,
}

pub(super) fn respond(bundle: &Bundle, delivery: Delivery) -> Response {
    let stated = |key: &str| bundle.proof("provenance")?.get(key);
    let finish_reason =
        if stated("truncated").is_some_and(|cut| cut == true) { "length" } else { "stop" };
    let count = |key: &str| stated("usage")?.get(key)?.as_u64();
    let usage = count("prompt_tokens").zip(count("completion_tokens")).map(
        |(read, written)| json!({"prompt_tokens": read, "completion_tokens": written, "total_tokens": read + written}),
    );
    let part = |choices: Value, last: bool| {
        let members = [
            ("id", Some(format!("chatcmpl-{}", bundle.receipt.nonce()).into())),
            (
                "object",
                Some(
                    if delivery.stream { "chat.completion.chunk" } else { "chat.completion" }
                        .into(),
                ),
            ),
            ("created", Some(bundle.receipt.iat().into())),
            ("model", stated("model").cloned()),
            ("choices", Some(choices)),
            ("usage", usage.clone().filter(|_| last && (delivery.usage_chunk || !delivery.stream))),
            (Bundle::CHAT_FIELD, last.then(|| json!(bundle))),
        ];
        members.into_iter().filter_map(|(key, value)| Some((key, value?))).collect::<Value>()
    };
    let message = json!({"role": "assistant", "content": bundle.output.text});
    let (kind, body) = if delivery.stream {
        let delta = |delta: Value, finish_reason: Option<&str>| json!([{"index": 0, "delta": delta, "finish_reason": finish_reason}]);
        let mut chunks = vec![
            part(delta(message, None), false),
            part(delta(json!({}), Some(finish_reason)), !delivery.usage_chunk),
        ];
        chunks.extend(delivery.usage_chunk.then(|| part(json!([]), true)));
        (
            "text/event-stream",
            chunks.iter().map(|chunk| format!("data: {chunk}\n\n")).collect::<String>()
                + "data: [DONE]\n\n",
        )
    } else {
        (
            "application/json",
            part(json!([{"index": 0, "message": message, "finish_reason": finish_reason}]), true)
                .to_string(),
        )
    };
    ([(CONTENT_TYPE, kind), (CACHE_CONTROL, "no-store")], body).into_response()
}
