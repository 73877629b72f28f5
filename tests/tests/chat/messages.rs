//! What reaches the backend, and what is signed of its answer.

use serde_json::{Value, json};
use vin_chat::Dialect;
use vin_tests::binaries::{Ran, binary, vin_verify, vin_verify_text};
use vin_tests::chat::{ask, body, events, every_form, last, verified, with};
use vin_tests::node::{Answer, post_request, request};
use vin_tests::upstream::{Act, Piece, chunk};

use crate::{call, free_node, provenance, rich_message};

const CHAT: &str = Dialect::Chat.route();

#[tokio::test]
async fn text_passes_byte_for_byte_in_both_directions() {
    let (upstream, node) = free_node();
    let post = node.bundle(&post_request("tides")).await["output"]["text"].take();
    let texts = [
        "    if x:\n        return 1\n    return 2\n",
        "Cafe\u{301} \r\n\t",
        "\n",
        "",
        post.as_str().unwrap(),
    ];
    for ((dialect, is_streamed), text) in
        every_form().flat_map(|form| texts.map(|text| (form, text)))
    {
        upstream.always(Act::Say(text.to_owned()));
        let bundle = verified(&ask(&node, dialect, text, is_streamed).await.text);
        assert_eq!(upstream.last_call().1["messages"], json!([{"role": "user", "content": text}]));
        assert_eq!(bundle["output"]["clean_text"], text);
        assert_eq!(bundle["output"]["text"], text);
    }
}

#[tokio::test]
async fn the_receipt_itself_binds_calls_and_reasoning_in_every_form() {
    let (upstream, node) = free_node();
    upstream.always(Act::Answer(rich_message(), "tool_calls"));
    let canonical = String::from_utf8(vin_core::json::canonical(&rich_message())).unwrap();
    for (dialect, is_streamed) in every_form() {
        let reply = ask(&node, dialect, "Go.", is_streamed).await.text;
        let bundle = verified(&reply);
        assert_eq!(bundle["output"]["text"], canonical);
        assert_eq!(bundle["output"]["clean_text"], " Let me look. ");
        assert_eq!(provenance(&bundle)["finish_reason"], "tool_calls");
        for (signed, edited) in
            [("Oslo", "Lima"), ("get_time", "rm"), ("6789", "6788"), ("fit", "fail")]
        {
            let verdict = vin_verify_text(&reply.replacen(signed, edited, 1), &[]);
            assert_eq!(verdict["reason"], "output_hash_mismatch", "{dialect:?} {signed}");
        }
    }
}

#[tokio::test]
async fn each_dialect_shows_a_message_in_its_own_shape() {
    let (upstream, node) = free_node();
    upstream.always(Act::Answer(rich_message(), "tool_calls"));
    let completion = ask(&node, Dialect::Chat, "Go.", false).await.json;
    assert_eq!(completion["choices"][0]["message"], rich_message());

    let response = ask(&node, Dialect::Responses, "Go.", false).await.json;
    let output = &response["output"];
    assert_eq!(output[0]["content"], json!([{"type": "reasoning_text", "text": "Two tools fit."}]));
    assert_eq!(output[1]["content"][0]["text"], " Let me look. ");
    assert_eq!([&output[2]["call_id"], &output[3]["name"]], ["a1", "get_time"]);
    assert_eq!(response["usage"]["total_tokens"], 10);

    let message = ask(&node, Dialect::Messages, "Go.", false).await.json;
    let content = &message["content"];
    assert_eq!(
        [&content[0]["thinking"], &content[1]["text"]],
        ["Two tools fit.", " Let me look. "]
    );
    assert_eq!(content[2]["input"], json!({"city": "Oslo", "id": 1_234_567_890_123_456_789_u64}));
    assert_eq!(message["stop_reason"], "tool_use");
    assert_eq!(node.post("/v1/verify", &message).await.json["valid"], true);
}

#[tokio::test]
async fn a_cut_answer_says_so_and_cannot_be_passed_off_as_whole() {
    let (upstream, node) = free_node();
    upstream
        .always(Act::Answer(json!({"content": "", "reasoning_content": "Let me think"}), "length"));
    for (dialect, is_streamed) in every_form() {
        let reply = ask(&node, dialect, "Name a river.", is_streamed).await.text;
        assert_eq!(provenance(&verified(&reply))["truncated"], true);
        let (cut, whole) = match dialect {
            Dialect::Chat => (r#""finish_reason":"length""#, r#""finish_reason":"stop""#),
            Dialect::Responses => (r#""status":"incomplete""#, r#""status":"completed""#),
            Dialect::Messages => (r#""stop_reason":"max_tokens""#, r#""stop_reason":"end_turn""#),
        };
        assert_eq!(
            vin_verify_text(&reply.replacen(cut, whole, 1), &[])["reason"],
            "provenance_invalid"
        );

        let mut unsigned = events(&reply.replacen(cut, whole, 1));
        unsigned.last_mut().unwrap()["x_vin"]["proof_bundle"]["provenance"].take();
        let unsigned = if is_streamed { unsigned.into() } else { unsigned.remove(0) };
        assert_eq!(vin_verify(&unsigned, &[])["valid"], false, "{dialect:?}");
    }
}

#[tokio::test]
async fn a_call_that_the_limit_cut_is_not_signed_as_complete() {
    let (upstream, node) = free_node();
    upstream.always(Act::Answer(
        json!({"tool_calls": [call("a", "pay", r#"{"to": "Os"#)]}),
        "tool_calls",
    ));
    let limited = with(body(Dialect::Messages, "Pay.", false), json!({"max_tokens": 3}));
    let reply = node.post(Dialect::Messages.route(), &limited).await;
    verified(&reply.text);
    assert_eq!(reply.json["stop_reason"], "max_tokens");
    assert_eq!(reply.json["content"][0]["input"], json!({"INVALID_JSON": r#"{"to": "Os"#}));
}

#[tokio::test]
async fn a_refusal_and_a_filtered_answer_are_signed_as_what_they_are() {
    let (upstream, node) = free_node();
    for (dialect, is_streamed) in every_form() {
        upstream
            .always(Act::Answer(json!({"content": "Well. ", "refusal": "I will not."}), "stop"));
        let bundle = verified(&ask(&node, dialect, "Do it.", is_streamed).await.text);
        assert_eq!(
            bundle["output"]["text"],
            r#"{"content":"Well. ","refusal":"I will not.","role":"assistant"}"#
        );

        upstream.always(Act::Answer(json!({"content": "Half"}), "content_filter"));
        let bundle = verified(&ask(&node, dialect, "Do it.", is_streamed).await.text);
        assert_eq!(provenance(&bundle)["finish_reason"], "content_filter");
        assert_eq!(provenance(&bundle)["truncated"], true);
    }
}

#[tokio::test]
async fn a_schema_keeps_its_order_and_the_receipt_commits_to_it() {
    let (upstream, node) = free_node();
    let mut commitments = Vec::new();
    for properties in [
        r#"{"zone":{},"city":{"maximum":9223372036854775807}}"#,
        r#"{"city":{"maximum":9223372036854775807},"zone":{}}"#,
    ] {
        let schema = json!({"properties": serde_json::from_str::<Value>(properties).unwrap()});
        let format = json!({"type": "json_schema", "json_schema": {"name": "c", "schema": schema}});
        let tools = json!([{"type": "function", "function": {"name": "f", "parameters": schema}}]);
        for more in [json!({"response_format": format}), json!({"tools": tools})] {
            let reply = node.post(CHAT, &with(body(Dialect::Chat, "Go.", false), more)).await;
            assert!(upstream.last_call().1.to_string().contains(properties));
            let bundle = verified(&reply.text);
            let sorted = String::from_utf8(vin_core::json::canonical(&bundle)).unwrap();
            assert_eq!(vin_verify_text(&sorted, &["--require", "prompt"])["valid"], true);
            commitments.push(bundle["receipt"]["inputs_commitment"].to_string());
        }
    }
    assert_eq!(std::collections::HashSet::<_>::from_iter(commitments).len(), 4);
}

#[tokio::test]
async fn parameters_are_sent_and_listed_and_hints_are_only_committed_to() {
    let (upstream, node) = free_node();
    let params = json!({"top_k": 4, "min_p": 0.1, "presence_penalty": 0, "logit_bias": {"7": -100}, "reasoning_effort": "low"});
    let hints = json!({"store": true, "service_tier": "auto", "prompt_cache_key": "k", "n": 1});
    let asked = with(with(body(Dialect::Chat, "Go.", false), params.clone()), hints);
    let bundle = verified(&node.post(CHAT, &asked).await.text);
    assert_eq!(provenance(&bundle)["params"], params);
    let expected =
        with(with(body(Dialect::Chat, "Go.", false), json!({"model": "test-model"})), params);
    assert_eq!(upstream.last_call().1, expected);
    assert_eq!(bundle["request"]["llm"]["params"]["prompt_cache_key"], "k");
}

#[tokio::test]
async fn earlier_reasoning_goes_back_in_the_servers_own_spelling() {
    let turns = json!([{"role": "assistant", "content": "A", "reasoning": "R"}, {"role": "user", "content": "B"}]);
    for (spelling, other) in
        [("reasoning", "reasoning_content"), ("reasoning_content", "reasoning")]
    {
        let (upstream, node) = free_node();
        upstream.always(Act::Answer(json!({"content": "C", spelling: "S"}), "stop"));
        let reply = node.post(CHAT, &json!({"messages": turns})).await.json;
        assert_eq!(reply["choices"][0]["message"]["reasoning_content"], "S");
        let first = upstream.last_call().1["messages"][0].take();
        assert_eq!([&first[spelling], &first[other]], ["R", "R"]);

        node.post(CHAT, &json!({"messages": turns})).await;
        assert_eq!(
            upstream.last_call().1["messages"][0],
            json!({"role": "assistant", "content": "A", spelling: "R"})
        );
    }
}

#[tokio::test]
async fn posts_and_challenges_never_include_the_reasoning() {
    let (upstream, node) = free_node();
    let challenge = with(
        request("tides"),
        json!({"policy_id": "P1_CHALLENGE_RESP_V1", "action_type": "challenge_response"}),
    );
    let answers = [
        json!({"content": "<think>\nThe user wants a short post about tides.\n</think>\n\nLow tide at six."}),
        json!({"content": "The template opened the block.\n</think>\nLow tide at six."}),
        json!({"content": "<think>a</think><think>b</think>Low tide at six.<think>c"}),
        json!({"content": "[THINK]a[/THINK] Low tide at six. <thinking>b</thinking>"}),
        json!({"content": "Low tide at six.", "reasoning": "a"}),
    ];
    for (number, message) in answers.into_iter().enumerate() {
        upstream.always(Act::Answer(message, "stop"));
        for request in [
            post_request("tides"),
            with(challenge.clone(), json!({"request_id": number.to_string()})),
        ] {
            let bundle =
                node.bundle(&with(request, json!({"constraints": {"max_chars": 80}}))).await;
            assert_eq!(bundle["output"]["clean_text"], "Low tide at six.");
            assert_eq!(provenance(&bundle)["truncated"], false);
        }
    }
    upstream.always(Act::Answer(json!({"content": "<think>The user wants"}), "length"));
    assert_eq!(
        node.post("/v1/generate", &post_request("tides")).await.refusal(),
        (500, "generation_failed")
    );
}

#[tokio::test]
async fn a_prefill_is_continued_in_messages_and_passed_on_in_chat() {
    let (upstream, node) = free_node();
    let turns =
        json!([{"role": "user", "content": "Capital?"}, {"role": "assistant", "content": "It is"}]);
    for (said, dialect, expected) in [
        ("It is Paris.", Dialect::Messages, " Paris."),
        (" Paris.", Dialect::Messages, " Paris."),
        ("It was Paris.", Dialect::Messages, "It was Paris."),
        ("It is Paris.", Dialect::Chat, "It is Paris."),
    ] {
        upstream.always(Act::Say(said.to_owned()));
        for is_streamed in [false, true] {
            let reply = node
                .post(dialect.route(), &json!({"messages": turns, "stream": is_streamed}))
                .await;
            assert_eq!(verified(&reply.text)["output"]["text"], expected);
            assert_eq!(upstream.last_call().1["messages"], turns);
            assert_eq!(upstream.last_call().1.get("echo"), None);
        }
    }
}

#[tokio::test]
async fn log_probabilities_are_delivered_and_signed() {
    let (upstream, node) = free_node();
    let token =
        |text: &str| json!({"token": text, "logprob": -0.25, "bytes": [1], "top_logprobs": []});
    let said = |text: &str| {
        let mut chunk = chunk(json!({"content": text}), None);
        chunk["choices"][0]["logprobs"] = json!({"content": [token(text)]});
        Piece::event(chunk)
    };
    upstream.always(Act::Stream(vec![said("Low"), said(" tide"), Piece::end("stop")]));
    for (dialect, is_streamed) in every_form().filter(|(dialect, _)| *dialect != Dialect::Messages)
    {
        let asked = with(body(dialect, "Go.", is_streamed), json!({"top_logprobs": 2}));
        let reply = node.post(dialect.route(), &asked).await.text;
        let mut bundle = verified(&reply);
        assert_eq!(bundle["proof_bundle"]["logprobs"], json!([token("Low"), token(" tide")]));
        assert_eq!(
            vin_verify_text(&reply.replacen("-0.25", "-0.5", 1), &[])["reason"],
            "output_hash_mismatch"
        );
        assert_eq!(
            vin_verify_text(&reply.replace("-0.25", "-0.5"), &[])["reason"],
            "provenance_invalid"
        );
        bundle["proof_bundle"]["logprobs"].take();
        assert_eq!(vin_verify(&bundle, &[])["reason"], "provenance_invalid");
    }
}

#[tokio::test]
async fn a_client_that_kept_its_request_gets_the_bundle_without_it() {
    let (_upstream, node) = free_node();
    for (dialect, is_streamed) in every_form() {
        let sent = body(dialect, "A long prompt.", is_streamed);
        let reply =
            Answer::to(node.request(dialect.route()).header("vin-request", "omit").json(&sent))
                .await
                .text;
        assert_eq!(last(&reply)["x_vin"].get("request"), None);
        let with_request = |sent: &Value| {
            let path = node.home().join("sent.json");
            std::fs::write(&path, sent.to_string()).unwrap();
            vin_verify_text(&reply, &["--request", path.to_str().unwrap(), "--require", "prompt"])
        };
        assert_eq!(with_request(&sent)["valid"], true);
        assert_eq!(
            with_request(&body(dialect, "Another.", is_streamed))["reason"],
            "commitment_mismatch"
        );
        let alone = Ran::fed(binary("vin", node.home()).args(["verify", "-"]), reply.as_bytes());
        assert_eq!(alone.code, Some(1));
        assert!(alone.stdout.contains("--request FILE"), "{alone:?}");
    }
}

#[tokio::test]
async fn an_id_that_a_node_drew_is_never_served_there_again() {
    let (upstream, mut node) = free_node();
    let request = ask(&node, Dialect::Chat, "Go.", false).await.json["x_vin"]["request"].take();
    node.restart().unwrap();
    assert_eq!(node.post("/v1/generate", &request).await.refusal(), (409, "replay_detected"));
    upstream.node().start().bundle(&request).await;
}
