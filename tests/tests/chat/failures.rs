//! A backend's failures, by what the caller should do.

use serde_json::{Value, json};
use vin_chat::Dialect;
use vin_tests::binaries::vin_verify_text;
use vin_tests::chat::{ask, body, every_form, last, verified, with};
use vin_tests::node::request;
use vin_tests::upstream::{Act, Piece, Upstream, chunk};

use crate::{free_node, provenance};

const CHAT: &str = Dialect::Chat.route();

fn errors() -> [(Value, u16, &'static str); 5] {
    [
        (
            json!({"code": 400, "type": "exceed_context_size_error", "message": "sk-secret"}),
            400,
            "context_length_exceeded",
        ),
        (
            json!({"code": 400, "param": "temperature", "message": "sk-secret"}),
            400,
            "invalid_request",
        ),
        (json!({"code": 429, "message": "sk-secret"}), 429, "rate_limited"),
        (json!({"code": 503, "message": "sk-secret"}), 503, "overloaded"),
        (json!({"code": 502, "message": "sk-secret"}), 500, "generation_failed"),
    ]
}

#[tokio::test]
async fn an_error_has_its_type_in_the_status_in_the_body_or_as_the_first_event() {
    let (upstream, node) = free_node();
    for (error, status, code) in errors() {
        let reply = json!({"error": error});
        let opening = Piece::event(chunk(json!({"role": "assistant"}), None));
        for act in [
            Act::Raw(error["code"].as_u64().unwrap() as u16, reply.to_string()),
            Act::Raw(200, reply.to_string()),
            Act::Stream(vec![opening, Piece::event(&reply)]),
        ] {
            upstream.always(act);
            for (dialect, is_streamed) in every_form() {
                let answer = ask(&node, dialect, "Go.", is_streamed).await;
                assert_eq!((answer.status, &answer.json["error"]["code"]), (status, &json!(code)));
                assert_eq!(answer.json["type"] == "error", dialect == Dialect::Messages);
                assert_eq!(answer.headers.contains_key("retry-after"), matches!(status, 429 | 503));
                assert!(!answer.text.contains("sk-secret"));
            }
            assert_eq!(node.post("/v1/generate", &request("Go.")).await.refusal(), (status, code));
        }
    }
    assert!(!node.log().contains("sk-secret"));
}

#[tokio::test]
async fn a_stream_that_fails_ends_with_its_typed_error_and_no_receipt() {
    let (upstream, node) = free_node();
    let reported =
        errors().map(|(error, _, code)| (vec![Piece::event(json!({"error": error}))], code));
    let broken = [
        vec![],
        vec![Piece::Break],
        vec![Piece::event("[DONE]")],
        vec![Piece::end("error")],
        vec![Piece::event("{\"choices\": [{\"del")],
        vec![Piece::event(chunk(json!({}), Some("stop"))), Piece::text("more")],
    ];
    for (ending, code) in
        reported.into_iter().chain(broken.map(|ending| (ending, "generation_failed")))
    {
        upstream.always(Act::Stream([vec![Piece::text("Half")], ending].concat()));
        for dialect in Dialect::ALL {
            let reply = ask(&node, dialect, "Go.", true).await.text;
            assert_eq!(last(&reply)["error"]["code"], code, "{reply}");
            assert!(reply.contains("Half"));
            assert!(!["x_vin", "[DONE]"].iter().any(|mark| reply.contains(mark)), "{reply}");
            assert_eq!(
                vin_verify_text(&reply, &[])["detail"],
                "the stream ends in an error, so it has no receipt"
            );
            assert_eq!(ask(&node, dialect, "Go.", false).await.json["error"]["code"], code);
        }
    }
}

#[tokio::test]
async fn an_answer_without_a_known_finish_is_not_signed() {
    let (upstream, node) = free_node();
    for finish in [json!(null), json!(""), json!("abort"), json!("load"), json!("tool_calls")] {
        let choice =
            json!({"message": {"content": "The first half of the ans"}, "finish_reason": finish});
        upstream.always(Act::Raw(200, json!({"choices": [choice]}).to_string()));
        assert_eq!(ask(&node, Dialect::Chat, "Name a river.", false).await.status, 500, "{finish}");
        assert_eq!(
            node.post("/v1/generate", &request("Go.")).await.refusal(),
            (500, "generation_failed")
        );
    }
}

#[tokio::test]
async fn a_busy_backend_keeps_its_retry_after() {
    let (upstream, node) = free_node();
    for (status, said, passed_on) in [
        (429, "7", "7"),
        (503, "0.5", "1"),
        (429, "Thu, 01 Jan 2015 00:00:00 GMT", "0"),
        (503, "soon", "2"),
    ] {
        upstream.always(Act::Later(status, said.to_owned()));
        let answer = ask(&node, Dialect::Chat, "Go.", true).await;
        assert_eq!(
            (answer.status, answer.headers["retry-after"].to_str().unwrap()),
            (status, passed_on)
        );
    }
    assert_eq!(upstream.calls(), 4);
}

/// As vLLM does, with a context of 4,096 and a prompt of 2,500.
fn refuses_what_overflows(body: &Value) -> Act {
    let error = json!({"error": {"message": "maximum context length is 4096 tokens; prompt plus output asks for more"}});
    let asked = body["max_tokens"].as_u64().unwrap_or(0);
    if 2500 + asked > 4096 { Act::Raw(400, error.to_string()) } else { Act::echo("fits") }
}

#[tokio::test]
async fn no_limit_of_the_nodes_own_breaks_a_prompt_that_fits() {
    let upstream = Upstream::start();
    upstream.script_by_body(refuses_what_overflows);
    for flags in [&[][..], &["--max-tokens", "2000"]] {
        let node = upstream.node().flags(flags).start();
        for (dialect, is_streamed) in every_form() {
            assert_eq!(
                provenance(&verified(&ask(&node, dialect, "Go.", is_streamed).await.text))["params"],
                json!({})
            );
        }
        assert_eq!(provenance(&node.bundle(&request("Go.")).await)["params"], json!({}));

        let callers_own = node
            .post(CHAT, &with(body(Dialect::Chat, "Go.", false), json!({"max_tokens": 1900})))
            .await;
        assert_eq!(callers_own.json["error"]["code"], "context_length_exceeded");
    }
}

#[tokio::test]
async fn a_model_that_takes_only_max_completion_tokens_gets_that() {
    let (upstream, node) = free_node();
    upstream.script_by_body(|body| {
        let error = json!({"message": "max_tokens is not taken by this model", "param": "max_tokens", "code": "unsupported_parameter"});
        if body.get("max_tokens").is_some() { Act::Raw(400, json!({"error": error}).to_string()) } else { Act::echo("ok") }
    });
    for name in ["max_completion_tokens", "max_tokens"] {
        let reply =
            node.post(CHAT, &with(body(Dialect::Chat, "Go.", true), json!({name: 50}))).await;
        assert_eq!(
            provenance(&verified(&reply.text))["params"],
            json!({"max_completion_tokens": 50})
        );
    }
    node.bundle(&request("Go.")).await;
    assert_eq!(upstream.last_call().1["max_completion_tokens"], 2048);
    assert_eq!(upstream.calls(), 4, "only the first call is made twice");
}

#[tokio::test]
async fn a_prompt_that_the_backend_cut_is_flagged_and_its_link_is_not_passed() {
    let (upstream, node) = free_node();
    let filler = format!("The code word is heron. {}", "filler ".repeat(5700));
    let code = "        }\n".repeat(4000);
    for (prompt, counted, is_cut) in [
        (&filler, 2050, true),
        (&filler, 4096, true),
        (&"潮汐表已经更新。".repeat(5000), 2048, true),
        (&filler, 5712, false),
        (&filler, 0, false),
        (&code, 4000, false),
        (&"Hello".to_owned(), 1, false),
    ] {
        let choice =
            json!({"message": {"content": "I see no code word."}, "finish_reason": "stop"});
        let usage = json!({"prompt_tokens": counted, "completion_tokens": 6});
        upstream.always(Act::Raw(200, json!({"choices": [choice], "usage": usage}).to_string()));
        let generated = node.bundle(&request(prompt)).await;
        for saved in
            [ask(&node, Dialect::Chat, prompt, false).await.json["x_vin"].take(), generated]
        {
            let verdict = vin_verify_text(&saved.to_string(), &[]);
            assert_eq!(provenance(&saved)["prompt_truncated"] == true, is_cut, "{counted}");
            assert_eq!(verdict["checks"]["prompt"], if is_cut { "not_checked" } else { "pass" });
            assert_eq!(verdict["notes"].to_string().contains("only part of the prompt"), is_cut);
        }
    }
}

#[tokio::test]
async fn a_caller_cannot_make_the_node_drop_its_cap() {
    let upstream = Upstream::start();
    let error =
        json!({"error": {"message": "`max_tokens` must be greater than `thinking.budget_tokens`"}});
    upstream.always(Act::Raw(400, error.to_string()));
    let node = upstream.node().flags(["--max-tokens", "100"]).start();
    let asked = json!({"max_tokens": 101, "reasoning": {"max_tokens": 30_000}});
    let answer = node.post(CHAT, &with(body(Dialect::Chat, "Go.", false), asked)).await;
    assert_eq!((answer.status, &answer.json["error"]["param"]), (400, &json!("max_tokens")));
    assert_eq!(upstream.calls(), 1);
}
