//! Reading servers' replies.
#![allow(clippy::unwrap_used)]

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use serde_json::{Value, json};
use vin_chat::upstream::{Reader, UpstreamError, text_for};
use vin_chat::{Finish, Message, ToolCall};
use vin_core::Nonce;

fn read(pieces: &[&[u8]], prefill: Option<&str>) -> Result<(Message, Finish), UpstreamError> {
    let mut reader = Reader::new(Nonce::from_bytes([0; 16]), prefill.map(str::to_owned));
    let mut deltas = Vec::new();
    pieces.iter().try_for_each(|piece| reader.feed(piece, &mut deltas))?;
    let finish = reader.end(&mut deltas)?.finish;
    let mut message = Message::default();
    deltas.iter().for_each(|delta| message.push(delta));
    Ok((message, finish))
}

fn stream(deltas: &[Value], finish: &str, line_end: &str) -> String {
    let chunks = deltas.iter().map(|delta| json!({"choices": [{"delta": delta}]}));
    let chunks = chunks.chain([json!({"choices": [{"delta": {}, "finish_reason": finish}]})]);
    chunks.map(|chunk| format!(": note\ndata: {chunk}\n\n").replace('\n', line_end)).collect()
}

fn streamed(deltas: &[Value]) -> Message {
    read(&[stream(deltas, "stop", "\n").as_bytes()], None).unwrap().0
}

fn whole(message: &Value) -> String {
    json!({"choices": [{"message": message, "finish_reason": "stop"}]}).to_string()
}

/// Texts that are full of near misses of the tags and of the prefill.
fn text() -> impl Strategy<Value = String> {
    let words = [
        "<think>",
        "</think>",
        "</th",
        "<",
        "\n",
        "\r\n",
        " ",
        "It is",
        "It",
        "é",
        "e\u{301}",
        "👩‍👧",
        "\"",
        "\\",
        "data: x",
        "{",
        "}",
    ];
    prop::collection::vec(prop::sample::select(words.to_vec()), 0..8)
        .prop_map(|words| words.concat())
}

/// Cuts a text wherever the next draw says so.
fn cut(text: &str, draws: &mut impl Iterator<Item = u8>) -> Vec<String> {
    let mut pieces = vec![String::new()];
    for character in text.chars() {
        if draws.next().is_some_and(|draw| draw % 3 == 0) {
            pieces.push(String::new());
        }
        pieces.last_mut().into_iter().for_each(|last| last.push(character));
    }
    pieces
}

proptest! {
    #![proptest_config(Config { cases: 2000, rng_seed: RngSeed::Fixed(13), ..Config::default() })]

    #[test]
    fn any_split_of_a_stream_folds_to_the_same_signed_message(
        content in text(),
        reasoning in prop::option::of(text()),
        refusal in text(),
        arguments in prop::collection::vec(text(), 0..4),
        prefill in prop::option::of(Just("It is")),
        draws in prop::collection::vec(any::<u8>(), 1..200),
        line_end in prop::sample::select(vec!["\n", "\r\n", "\r"]),
    ) {
        let mut draws = draws.into_iter().cycle();
        let reasoning = reasoning.unwrap_or_default();
        let mut deltas = Vec::new();
        for (key, text) in [("reasoning", &reasoning), ("content", &content), ("refusal", &refusal)] {
            deltas.extend(cut(text, &mut draws).into_iter().map(|piece| json!({key: piece})));
        }
        let mut fragments = Vec::new();
        let mut calls = Vec::new();
        for (index, arguments) in arguments.iter().enumerate() {
            let id = format!("call_{index}");
            calls.push(json!({"id": id, "function": {"name": "get_time", "arguments": arguments}}));
            deltas.push(json!({"tool_calls": [{"index": index, "id": id, "function": {"name": "get_"}}]}));
            deltas.push(json!({"tool_calls": [{"index": index, "function": {"name": "time"}}]}));
            let mut turn = 0;
            for piece in cut(arguments, &mut draws) {
                turn += u32::from(draws.next().unwrap());
                fragments.push((turn, json!({"tool_calls": [{"index": index, "function": {"arguments": piece}}]})));
            }
        }
        fragments.sort_by_key(|(turn, _)| *turn);
        deltas.extend(fragments.into_iter().map(|(_, fragment)| fragment));

        let sent = stream(&deltas, "stop", line_end);
        let (mut rest, mut pieces) = (sent.as_bytes(), Vec::new());
        while !rest.is_empty() {
            let (piece, after) = rest.split_at(rest.len().min(1 + usize::from(draws.next().unwrap() % 40)));
            pieces.push(piece);
            rest = after;
        }
        let message = json!({"content": content, "reasoning": reasoning, "refusal": refusal, "tool_calls": calls});
        let (expected, finish) = read(&[whole(&message).as_bytes()], prefill).unwrap();
        let folded = read(&pieces, prefill).unwrap();
        prop_assert_eq!(folded.1, finish);
        let signed = folded.0.into_output();
        prop_assert_eq!(&signed, &expected.clone().into_output());
        prop_assert_eq!(Message::of_output(&signed), expected.clone());
        if prefill.is_none() && !content.trim_start().starts_with("<think>") {
            prop_assert_eq!(&expected.content, &content);
        }
        prop_assert_eq!(expected.tool_calls.into_iter().map(|call| call.arguments).collect::<Vec<_>>(), arguments);
    }
}

#[test]
fn reasoning_is_read_in_each_servers_spelling() {
    let thinking = json!({"type": "thinking", "thinking": [{"type": "text", "text": "Hm."}]});
    for message in [
        json!({"content": "  Six.", "reasoning_content": "Hm."}),
        json!({"content": "  Six.", "reasoning": "Hm."}),
        json!({"content": "  Six.", "reasoning": "Hm.", "reasoning_content": "Hm."}),
        json!({"content": [thinking, {"type": "text", "text": "  Six."}]}),
        json!({"content": "\n<think>Hm.</think>\n\n  Six."}),
    ] {
        let read = read(&[whole(&message).as_bytes()], None).unwrap().0;
        assert_eq!([read.reasoning, read.content], ["Hm.", "  Six."], "{message}");
    }
    assert_eq!(
        streamed(&[json!({"content": "Write <think>a</think>"})]).content,
        "Write <think>a</think>"
    );
}

#[test]
fn the_pieces_of_a_reasoning_detail_are_joined() {
    let detail = |more: Value| json!({"reasoning_details": [more]});
    let sealed = json!({"type": "reasoning.encrypted", "index": 0, "data": "x"});
    let message = streamed(&[
        detail(json!({"type": "reasoning.text", "index": 0, "text": "H"})),
        detail(json!({"type": "reasoning.text", "index": 0, "text": "m.", "signature": "s"})),
        detail(sealed.clone()),
    ]);
    let joined = json!({"type": "reasoning.text", "index": 0, "text": "Hm.", "signature": "s"});
    assert_eq!(message.reasoning_details, [joined, sealed]);
}

#[test]
fn parallel_calls_are_told_apart_however_a_server_numbers_them() {
    let function = |name: &str, arguments: Value| json!({"name": name, "arguments": arguments});
    let (first, second) = (function("f", json!(r#"{"a":1}"#)), function("f", json!(r#"{"a":2}"#)));
    for fragments in [
        json!([{"index": 0, "id": "x", "function": first}, {"index": 0, "id": "y", "function": second}]),
        json!([{"id": "x", "function": first}, {"id": "y", "function": second}]),
        json!([{"id": "", "function": first}, {"id": "", "function": second}]),
        json!([{"index": 1, "function": function("f", json!({"a": 1}))}, {"index": 5, "function": second}]),
        json!([
            {"index": 0, "id": "x", "function": function("f", json!("{\"a\""))},
            {"index": 1, "id": "y", "function": second},
            {"index": 0, "id": "x", "function": function("f", json!(":"))},
            {"index": 0, "id": "z", "function": {"arguments": "1}"}},
        ]),
    ] {
        let deltas: Vec<_> =
            fragments.as_array().unwrap().iter().map(|one| json!({"tool_calls": [one]})).collect();
        let (message, finish) = read(&[stream(&deltas, "stop", "\n").as_bytes()], None).unwrap();
        let [ToolCall { id: x, .. }, ToolCall { id: y, .. }] = message.tool_calls.as_slice() else {
            panic!("{message:?}")
        };
        assert_ne!(x, y);
        let calls: Vec<_> = message
            .tool_calls
            .iter()
            .map(|call| format!("{}{}", call.name, call.arguments))
            .collect();
        assert_eq!(calls, [r#"f{"a":1}"#, r#"f{"a":2}"#], "{fragments}");
        assert_eq!(finish, Finish::ToolCalls);
    }
}

#[test]
fn a_later_stop_does_not_hide_a_cut() {
    let sent = stream(&[json!({"content": "Half"})], "length", "\n") + &stream(&[], "stop", "\n");
    assert_eq!(read(&[sent.as_bytes()], None).unwrap().1, Finish::Length);
}

#[test]
fn each_servers_error_is_sorted_by_who_can_put_it_right() {
    use UpstreamError::*;
    let said = |message: &str| json!({"error": {"message": message}});
    for (status, body, expected) in [
        (400, json!({"error": {"type": "exceed_context_size_error"}}), ContextExceeded),
        (400, json!({"error": {"code": "context_length_exceeded"}}), ContextExceeded),
        (
            400,
            json!({"object": "error", "message": "This model's maximum context length is 4096 tokens"}),
            ContextExceeded,
        ),
        (
            400,
            said(
                "'max_tokens' or 'max_completion_tokens' is too large for the maximum context length",
            ),
            ContextExceeded,
        ),
        (
            422,
            json!({"error": "Input validation error: `inputs` tokens + `max_new_tokens` must be <= 4096"}),
            ContextExceeded,
        ),
        (500, json!({"error": "the input length exceeds the context length"}), ContextExceeded),
        (
            400,
            said("Unsupported parameter: 'max_tokens'. Use 'max_completion_tokens' instead."),
            OtherLimitName,
        ),
        (400, said("max_tokens is too large: 50000"), LimitTooHigh),
        (
            400,
            said("`max_tokens` must be greater than `thinking.budget_tokens`"),
            Refused(Some("max_tokens")),
        ),
        (
            400,
            said("\"auto\" tool choice requires --enable-auto-tool-choice"),
            Refused(Some("tool_choice")),
        ),
        (400, said("JSON schema error at #"), Refused(Some("response_format"))),
        (404, said("No endpoints found that support tool use"), Refused(Some("tools"))),
        (422, json!({"detail": [{"msg": "Extra inputs are not permitted"}]}), Refused(None)),
        (500, said("image input is not supported"), Refused(Some("messages"))),
        (429, said("Too many tokens for the context window in this minute"), RateLimited),
        (503, said("Loading model"), Busy),
        (500, json!({"error": {"type": "overloaded_error"}}), Busy),
        (429, json!({"error": {"type": "insufficient_quota"}}), Unauthorized),
        (400, json!([said("API key not valid")]), Unauthorized),
        (400, json!({"error": {"code": "model_not_found"}}), NotFound),
        (404, json!("404 page not found"), NotFound),
        (500, said("context deadline exceeded"), Failed(Some(500))),
    ] {
        assert_eq!(
            UpstreamError::read(Some(status), body.to_string().as_bytes()),
            expected,
            "{body}"
        );
    }
}

#[test]
fn an_error_is_found_wherever_a_reply_of_200_has_it() {
    let limited = json!({"code": 429});
    for body in [
        json!({"error": limited}).to_string(),
        json!([{"error": limited}]).to_string(),
        json!({"object": "error", "message": "slow", "code": 429}).to_string(),
        json!({"choices": [{"error": limited, "finish_reason": "error"}]}).to_string(),
        format!("event: error\ndata: {limited}\n\n"),
        format!("error: {limited}\n\n"),
        format!(
            "{}data: {}",
            stream(&[], "stop", "\n"),
            json!({"error": {"code": "rate_limit_exceeded"}})
        ),
    ] {
        assert_eq!(read(&[body.as_bytes()], None), Err(UpstreamError::RateLimited), "{body}");
    }
}

#[test]
fn a_brace_in_a_string_starts_no_call_and_another_name_does() {
    let fragment = |id: &str, name: &str, arguments: &str| json!({"tool_calls": [{"index": 0, "id": id, "function": {"name": name, "arguments": arguments}}]});
    let calls = |deltas: &[Value]| -> Vec<_> {
        streamed(deltas).tool_calls.into_iter().map(|call| call.name + &call.arguments).collect()
    };
    let whole = r#"{"t":"\"frac{a}{b}","u":[{},{}]}"#;
    for (start, end) in (1..whole.len()).map(|at| whole.split_at(at)) {
        for id in ["c1", ""] {
            assert_eq!(
                calls(&[fragment(id, "f", start), fragment(id, "f", end)]),
                [format!("f{whole}")]
            );
        }
    }
    assert_eq!(calls(&[fragment("", "list", ""), fragment("", "read", "{}")]), ["list", "read{}"]);
}

#[test]
fn reasoning_details_that_are_each_signed_stay_apart() {
    let entry =
        |text: &str| json!({"type": "reasoning.text", "index": 0, "text": text, "signature": text});
    let entries = [entry("A"), entry("B")];
    let sent = whole(&json!({"content": "", "reasoning_details": entries}));
    assert_eq!(read(&[sent.as_bytes()], None).unwrap().0.reasoning_details, entries);
}

#[test]
fn a_stream_that_ends_with_its_sum_is_not_doubled() {
    let said = json!({"content": "Hello"});
    let chunks = [json!({"delta": said}), json!({"message": said, "finish_reason": "stop"})];
    let sent = chunks.map(|choice| format!("data: {}\n\n", json!({"choices": [choice]}))).concat();
    assert_eq!(read(&[sent.as_bytes()], None).unwrap().0.content, "Hello");
}

#[test]
fn a_prefill_without_letters_is_taken_off_only_where_the_server_repeats_it() {
    for (fingerprint, said) in [("b6800-1a2b", "[[1],[2]]"), ("fp_44709d", "[1],[2]]")] {
        let choice = json!({"message": {"content": said}, "finish_reason": "stop"});
        let sent = json!({"system_fingerprint": fingerprint, "choices": [choice]}).to_string();
        assert_eq!(read(&[sent.as_bytes()], Some("[")).unwrap().0.content, "[1],[2]]");
    }
}

#[test]
fn a_post_loses_every_block_of_reasoning_and_keeps_a_tag_that_it_speaks_of() {
    for said in [
        "I should be brief.</think>Low tide.<think>ok</think>",
        "Be brief. </think> Low tide.",
        "Low <think>\nor high? </think>tide.",
        "Low tide.\n<think>And now",
    ] {
        assert_eq!(text_for("compose_post", said).trim(), "Low tide.");
    }
    for said in [
        "Open models write a <think> tag before they answer.",
        "They write between <think> and </think>.",
        "The block ends at `</think>`.",
    ] {
        assert_eq!(text_for("compose_post", said), said);
    }
}
