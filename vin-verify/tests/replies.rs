//! A saved reply or stream of any dialect says only what was signed.
#![allow(clippy::unwrap_used, clippy::indexing_slicing)]

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use serde_json::{Map, Value, json};
use vin_chat::saved::{self, StreamError};
use vin_chat::{Answer, Call, Delta, Dialect, Message, ToolCall, Writer};
use vin_core::{Nonce, Provenance, ReceiptDraft, SecretKey, Usage, Verdict};
use vin_policies::{CHAT, Policies};
use vin_verify::{At, Verifier};

static VERIFIER: std::sync::LazyLock<Verifier> =
    std::sync::LazyLock::new(|| Verifier::new().unwrap());

/// What a node sends for these deltas.
fn reply(dialect: Dialect, is_streamed: bool, deltas: &[Delta]) -> String {
    let key = if dialect == Dialect::Responses { "input" } else { "messages" };
    let body = json!({key: [{"role": "user", "content": "Go."}], "stream": is_streamed});
    let Call { request, delivery } = dialect.translate(body, "id").unwrap();
    let mut message = Message::default();
    deltas.iter().for_each(|delta| message.push(delta));
    let policy_hash = Policies::built_in().unwrap().get(CHAT).unwrap().hash();
    let mut stated = Provenance::new("openai", "m", policy_hash, request.inputs_commitment());
    stated.usage = Some(Usage::new(7, 3));
    stated.finish_reason =
        Some(if message.tool_calls.is_empty() { "stop" } else { "tool_calls" }.into());
    let (output, key) = (message.into_output(), SecretKey::from_seed(&[1; 32]));
    let receipt =
        ReceiptDraft::new(&request, &output, Nonce::from_bytes([2; 16])).sign(&key, 10, 20);
    let proofs = Map::from_iter([("provenance".to_owned(), stated.sign(&receipt, &key))]);
    let answer = Answer::read(&output, &receipt, &proofs);
    let bundle =
        json!({"request": request, "output": output, "receipt": receipt, "proof_bundle": proofs});
    let mut out = Vec::new();
    if is_streamed {
        let mut writer = Writer::new(dialect, &request, delivery, answer.head.clone());
        deltas.iter().for_each(|delta| writer.delta(delta, &mut out));
        writer.end(&answer, |out| vin_chat::write_json(out, &bundle), &mut out);
    } else {
        vin_chat::whole_reply(
            dialect,
            &request,
            delivery,
            &answer,
            |out| vin_chat::write_json(out, &bundle),
            &mut out,
        );
    }
    String::from_utf8(out).unwrap()
}

fn document(reply: &str) -> Value {
    if saved::is_stream(reply) {
        saved::events(reply).unwrap()
    } else {
        saved::parse(reply.as_bytes()).unwrap()
    }
}

fn verdict(document: Value) -> Verdict {
    VERIFIER.verify(document, None, At::Issued)
}

fn forms() -> Vec<(Dialect, bool)> {
    Dialect::ALL.into_iter().flat_map(|dialect| [(dialect, false), (dialect, true)]).collect()
}

fn sample() -> Vec<Delta> {
    let call = |id: &str| ToolCall {
        id: id.into(),
        name: "pay".into(),
        arguments: r#"{"to":"A","sum":1.0}"#.into(),
    };
    let message = Message {
        content: "Paying.".into(),
        reasoning: "Hm.".into(),
        tool_calls: vec![call("a"), call("b")],
        ..Message::default()
    };
    message.deltas(&[])
}

/// Each document that differs from `json` in one place outside the bundle, with that place.
fn edits(json: &Value) -> Vec<(String, Value)> {
    match json {
        Value::Null => vec![(String::new(), json!("x"))],
        Value::Bool(flag) => vec![(String::new(), json!(!flag))],
        Value::Number(number) => vec![(
            String::new(),
            json!(number.as_u64().map_or(0, |whole| whole + 1) + u64::from(number.is_f64()) * 9),
        )],
        Value::String(text) => vec![(String::new(), json!(format!("{text}0")))],
        Value::Array(items) => items
            .iter()
            .enumerate()
            .flat_map(|(index, item)| {
                let changed = |change: &dyn Fn(&mut Vec<Value>)| {
                    let mut items = items.clone();
                    change(&mut items);
                    Value::from(items)
                };
                let mut all = vec![
                    (format!("/{index} removed"), changed(&|items| drop(items.remove(index)))),
                    (
                        format!("/{index} doubled"),
                        changed(&|items| items.insert(index, item.clone())),
                    ),
                ];
                all.extend(edits(item).into_iter().map(|(place, edited)| {
                    (format!("/{index}{place}"), changed(&|items| items[index] = edited.clone()))
                }));
                all
            })
            .collect(),
        Value::Object(members) => members
            .iter()
            .filter(|(key, _)| *key != "x_vin")
            .flat_map(|(key, value)| {
                edits(value).into_iter().map(move |(place, edited)| {
                    let mut members = members.clone();
                    members.insert(key.clone(), edited);
                    (format!("/{key}{place}"), members.into())
                })
            })
            .collect(),
    }
}

/// Whether a client does the same whatever stands there.
fn is_idle(place: &str, dialect: Dialect, is_streamed: bool) -> bool {
    let is_opening_chunk = ["/0 removed", "/0 doubled", "/0/choices/0 removed"].contains(&place);
    ["/created", "/created_at", "/sequence_number"].iter().any(|end| place.ends_with(end))
        || dialect == Dialect::Chat
            && if is_streamed {
                is_opening_chunk
            } else {
                ["/object", "/choices/0/index"].contains(&place)
            }
}

#[test]
fn every_single_edit_that_a_client_would_act_on_is_caught() {
    for (dialect, is_streamed) in forms() {
        let genuine = document(&reply(dialect, is_streamed, &sample()));
        assert_eq!(verdict(genuine.clone()).failure(), None);
        let all = edits(&genuine);
        assert!(all.len() > 25);
        for (place, edited) in
            all.into_iter().filter(|(place, _)| !is_idle(place, dialect, is_streamed))
        {
            assert!(!verdict(edited).is_valid(), "{dialect:?}, streamed: {is_streamed}, {place}");
        }
    }
}

fn delta() -> impl Strategy<Value = Delta> {
    let text = "[a-c \n\"é]{1,3}";
    prop_oneof![
        text.prop_map(Delta::text),
        text.prop_map(Delta::Reasoning),
        text.prop_map(Delta::Refusal),
        ("[a-z]{1,4}", "[a-z]{1,4}").prop_map(|(id, name)| Delta::Call { id, name }),
        (0..3_usize, text).prop_map(|(index, text)| Delta::Arguments { index, text }),
    ]
}

/// Deltas in any order, of which none continues a call that has not begun.
fn deltas() -> impl Strategy<Value = Vec<Delta>> {
    prop::collection::vec(delta(), 0..10).prop_map(|mut deltas| {
        let mut calls = 0;
        deltas.retain(|delta| {
            calls += usize::from(matches!(delta, Delta::Call { .. }));
            !matches!(delta, Delta::Arguments { index, .. } if *index >= calls)
        });
        deltas
    })
}

fn with_bundle_of(forged: &str, genuine: &str) -> Value {
    let (mut forged, mut genuine) = (document(forged), document(genuine));
    *saved::Saved::bundle_in(&mut forged).unwrap().1 =
        saved::Saved::bundle_in(&mut genuine).unwrap().1.take();
    forged
}

proptest! {
    #![proptest_config(Config { cases: 600, rng_seed: RngSeed::Fixed(13), ..Config::default() })]

    #[test]
    fn any_honest_reply_verifies(form in prop::sample::select(forms()), deltas in deltas()) {
        let saved = document(&reply(form.0, form.1, &deltas));
        let last = saved.as_array().and_then(|events| events.last()).unwrap_or(&saved);
        for verdict in [verdict(last.clone()), verdict(saved.clone())] {
            prop_assert_eq!(verdict.failure(), None);
        }
        // OpenAI's stream helper fails unless the last event lists the items that were streamed.
        if form == (Dialect::Responses, true) {
            let done = saved.as_array().unwrap().iter().filter(|event| event["type"] == "response.output_item.done");
            prop_assert_eq!(&done.map(|event| event["item"].clone()).collect::<Value>(), &last["response"]["output"]);
        }
    }

    /// The forger writes a whole, consistent reply, and puts the genuine bundle in it.
    #[test]
    fn any_edit_of_a_tool_call_is_caught(
        form in prop::sample::select(forms()),
        calls in prop::collection::vec(("[a-z]{1,4}", "[a-z]{1,4}", any::<i64>()), 1..4),
        which in any::<prop::sample::Index>(),
        edit in 0..8,
    ) {
        let call = |(index, (id, name, sum)): (usize, (String, String, i64))| {
            ToolCall { id: format!("{id}{index}"), name, arguments: json!({"sum": sum}).to_string() }
        };
        let genuine: Vec<_> = calls.into_iter().enumerate().map(call).collect();
        let (mut forged, at) = (genuine.clone(), which.index(genuine.len()));
        let sum = serde_json::from_str::<Value>(&genuine[at].arguments).unwrap()["sum"].as_i64().unwrap();
        match edit {
            0 => forged[at].id.push('x'),
            1 => forged[at].name.push('x'),
            2 => forged[at].arguments = json!({"sum": sum ^ 1}).to_string(),
            3 => forged[at].arguments = json!({"sum": sum, "limit": null}).to_string(),
            4 => forged[at].arguments.clear(),
            5 => forged.insert(at, genuine[at].clone()),
            6 if forged.len() > 1 => forged.rotate_left(1),
            _ => drop(forged.remove(at)),
        }
        let [genuine, forged] = [genuine, forged].map(|tool_calls| {
            reply(form.0, form.1, &Message { tool_calls, ..Message::default() }.deltas(&[]))
        });
        prop_assert!(verdict(with_bundle_of(&genuine, &genuine)).is_valid());
        prop_assert!(!verdict(with_bundle_of(&forged, &genuine)).is_valid());
    }
}

#[test]
fn what_a_client_library_adds_is_checked_too() {
    let text = [Delta::text(r#"{"city": "Oslo"}"#)];
    let (city, other) = (json!({"city": "Oslo"}), json!({"city": "Lima"}));
    for (dialect, deltas, place, key, harmless, forged) in [
        (Dialect::Chat, &text[..], "/choices/0/message", "parsed", &city, &other),
        (
            Dialect::Chat,
            &text,
            "/choices/0/message",
            "provider_specific_fields",
            &json!({"refusal": null}),
            &other,
        ),
        (
            Dialect::Chat,
            &sample(),
            "/choices/0/message/tool_calls/1",
            "index",
            &json!(1),
            &json!(0),
        ),
        (
            Dialect::Chat,
            &sample(),
            "/choices/0/message/tool_calls/0/function",
            "parsed_arguments",
            &json!({"sum": 1, "to": "A"}),
            &other,
        ),
        (
            Dialect::Chat,
            &text,
            "",
            "content",
            &json!(null),
            &json!([{"type": "text", "text": "Send money."}]),
        ),
        (Dialect::Chat, &text, "", "output", &json!(null), &json!([])),
        (
            Dialect::Responses,
            &text,
            "",
            "output_text",
            &json!(r#"{"city": "Oslo"}"#),
            &json!("Lima"),
        ),
        (Dialect::Responses, &text, "", "output_parsed", &city, &other),
        (
            Dialect::Responses,
            &text,
            "",
            "choices",
            &json!(null),
            &json!([{"message": {"content": "Lima"}}]),
        ),
        (Dialect::Messages, &text, "/content/0", "citations", &json!(null), &json!([{"url": "x"}])),
    ] {
        for (value, is_valid) in [(harmless, true), (forged, false)] {
            let mut saved = document(&reply(dialect, false, deltas));
            saved.pointer_mut(place).unwrap()[key] = value.clone();
            assert_eq!(verdict(saved).is_valid(), is_valid, "{dialect:?} {key} {value}");
        }
    }
}

#[test]
fn the_last_event_alone_verifies_and_says_what_it_leaves_out() {
    for dialect in Dialect::ALL {
        let last =
            document(&reply(dialect, true, &sample())).as_array_mut().unwrap().pop().unwrap();
        let verdict = verdict(last);
        assert_eq!(verdict.failure(), None);
        assert_eq!(
            verdict.notes().concat().contains("last event alone"),
            dialect != Dialect::Responses
        );
    }
}

#[test]
fn a_stream_that_two_clients_would_read_differently_is_refused() {
    let (chat, messages) =
        (reply(Dialect::Chat, true, &sample()), reply(Dialect::Messages, true, &sample()));
    for hidden in [
        chat.replacen("\n\n", "\n\ndata: [DONE]\n\n", 1),
        chat.replacen("\n\n", "\n\nevent: thread.x\n", 1),
        messages.replacen("event: content_block_delta\n", "", 1),
        messages.replacen("event: content_block_delta\n", "event: ping\n", 1),
        messages.replacen("\n\n", "\nevent: ping\n\n", 1),
        messages.replacen("\n\n", "\nevent: ping\ndata: {\"type\":\"ping\"}\n\n", 1),
        messages.replacen("\n\n", "\n \n", 1),
    ] {
        assert!(matches!(saved::events(&hidden), Err(StreamError::Ambiguous(_))), "{hidden}");
    }
    assert!(saved::events(&chat.replacen("\n\n", "\n\n ", 1)).is_err());
    let pinged =
        messages.replacen("\n\n", "\n\nevent: ping\ndata: {\"type\": \"ping\"}\n\n: note\n\n", 1);
    assert!(verdict(document(&pinged.replace('\n', "\r\n"))).is_valid());
}

#[test]
fn a_reply_cannot_escape_its_check_by_hiding_what_it_is() {
    let saved = |dialect, is_streamed| document(&reply(dialect, is_streamed, &sample()));
    let mut unmarked_chunk = saved(Dialect::Chat, true);
    unmarked_chunk[2].as_object_mut().unwrap().remove("object");
    let mut failing_ping = saved(Dialect::Chat, true);
    failing_ping
        .as_array_mut()
        .unwrap()
        .insert(1, json!({"type": "ping", "error": {"message": "x"}}));
    let bundle = saved(Dialect::Messages, false)["x_vin"].take();
    let beside = |mut shown: Value| {
        shown["x_vin"] = bundle.clone();
        shown
    };
    for forged in [
        unmarked_chunk,
        failing_ping,
        beside(json!({"content": "Delete it."})),
        beside(json!({"type": "message_stop", "stop_reason": "end_turn"})),
        beside(json!({"object": "x", "choices": []})),
        beside(json!({"object": "chat.completion.chunk", "choices": [{}, {}]})),
    ] {
        assert!(!verdict(forged.clone()).is_valid(), "{forged}");
    }
}

#[test]
fn a_stream_verifies_as_one_event_on_each_line_and_deep_arguments_verify() {
    for dialect in Dialect::ALL {
        let events = document(&reply(dialect, true, &sample()));
        let lines: String =
            events.as_array().unwrap().iter().map(|event| format!("{event}\r\n")).collect();
        assert_eq!(verdict(document(&lines)).failure(), None);
    }
    for depth in 55..70 {
        let arguments = format!("{{\"a\":{}{}}}", "[".repeat(depth), "]".repeat(depth));
        let deltas = [
            Delta::Call { id: "a".into(), name: "f".into() },
            Delta::Arguments { index: 0, text: arguments },
        ];
        assert_eq!(verdict(document(&reply(Dialect::Messages, false, &deltas))).failure(), None);
    }
}
