//! Replies and streams as a client saves them, in each dialect, and what is shown of a verdict.

use std::sync::LazyLock;

use serde_json::{Map, Value, json};
use vin_chat::{Answer, Call, Dialect, Message, ToolCall, saved, whole_reply, write_json};
use vin_core::{Bundle, Nonce, Provenance, ReceiptDraft, Usage, Verdict};
use vin_policies::{CHAT, Policies};
use vin_summary::{Content, Summary};
use vin_verify::At;

use crate::bundle::VERIFIER;
use crate::{NOW, assert_printable, bytes, key};

const PROMPT: &str = "Pay A.";
const TEXT: &str = "Paying.";
const ARGUMENTS: &str = r#"{"to":"A"}"#;

static MESSAGE: LazyLock<Message> = LazyLock::new(|| Message {
    content: TEXT.into(),
    reasoning: "Hm.".into(),
    tool_calls: vec![ToolCall { id: "a".into(), name: "pay".into(), arguments: ARGUMENTS.into() }],
    ..Message::default()
});

fn written(dialect: Dialect, is_streamed: bool) -> Vec<u8> {
    let turns = if dialect == Dialect::Responses { "input" } else { "messages" };
    let body = json!({turns: [{"role": "user", "content": PROMPT}], "stream": is_streamed});
    let Call { request, delivery } = dialect.translate(body, "id").unwrap();
    let policy = Policies::built_in().unwrap().get(CHAT).unwrap().hash();
    let mut stated = Provenance::new("openai", "m", policy, request.inputs_commitment());
    stated.usage = Some(Usage::new(7, 3));
    stated.finish_reason = Some("tool_calls".into());
    let output = MESSAGE.clone().into_output();
    let draft = ReceiptDraft::new(&request, &output, Nonce::from_bytes([2; 16]));
    let receipt = draft.sign(key(), NOW, NOW + 600);
    let proofs = Map::from_iter([("provenance".to_owned(), stated.sign(&receipt, key()))]);
    let answer = Answer::read(&output, &receipt, &proofs);
    let bundle =
        json!({"request": request, "output": output, "receipt": receipt, "proof_bundle": proofs});
    let mut out = Vec::new();
    whole_reply(dialect, &request, delivery, &answer, |out| write_json(out, &bundle), &mut out);
    out
}

/// Each stream is also a list of its events, in which the mutator can change one value.
pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let forms = |dialect| {
        let stream = written(dialect, true);
        let events = saved::events(str::from_utf8(&stream).unwrap()).unwrap();
        [written(dialect, false), bytes(&events), stream]
    };
    Dialect::ALL.into_iter().flat_map(forms).collect()
}

/// In a valid document, the text and the arguments that a client would read are the signed ones.
pub(crate) fn run(input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input);
    let document = match saved::is_stream(&text) {
        true => saved::events(&text).inspect_err(|it| assert_printable(&it.to_string())).ok(),
        false => saved::parse(input).ok(),
    };
    let Some(document) = document else { return false };
    let (verdict, bundle) =
        VERIFIER.verify_and_read(document.clone(), Some(key().public()), At::Unix(NOW));
    let Some(content) = shown(&verdict, bundle.as_ref()) else { return false };
    assert_eq!(content.prompt, PROMPT);
    assert_eq!(content.text, MESSAGE.clone().into_output().text);

    let Some(events) = document.as_array() else {
        for place in ["/choices/0/message/content", "/content/1/text", "/output/1/content/0/text"] {
            assert!(document.pointer(place).is_none_or(|text| text == TEXT), "{place} differs");
        }
        return true;
    };
    assert_eq!(events.iter().flat_map(text_in).filter_map(Value::as_str).collect::<String>(), TEXT);
    let arguments = events.iter().flat_map(arguments_in).filter_map(Value::as_str);
    assert_eq!(arguments.collect::<String>(), ARGUMENTS);
    true
}

fn text_in(event: &Value) -> Vec<&Value> {
    match event["type"].as_str() {
        Some("response.output_text.delta") => vec![&event["delta"]],
        Some("content_block_delta") => vec![&event["delta"]["text"]],
        _ => vec![&event["choices"][0]["delta"]["content"]],
    }
}

fn arguments_in(event: &Value) -> Vec<&Value> {
    let calls = event["choices"][0]["delta"]["tool_calls"].as_array().into_iter().flatten();
    match event["type"].as_str() {
        Some("response.function_call_arguments.delta") => vec![&event["delta"]],
        Some("content_block_delta") => vec![&event["delta"]["partial_json"]],
        _ => calls.map(|call| &call["function"]["arguments"]).collect(),
    }
}

/// A summary places each link once and holds no control character. Only a valid bundle has content.
pub(crate) fn shown(verdict: &Verdict, bundle: Option<&Bundle>) -> Option<Content> {
    let summary = Summary::of(verdict, bundle);
    summary.facts.iter().for_each(|fact| assert_printable(&fact.value));
    let placed = summary.links.len() + summary.not_applicable.len() + summary.not_reached.len();
    assert_eq!(placed, verdict.checks().count());
    assert!(verdict.signer().is_some() || summary.facts.is_empty(), "nobody signed {summary:?}");
    let content = bundle.and_then(|bundle| Content::of(verdict, bundle));
    assert_eq!(content.is_some(), verdict.is_valid());
    content
}
