//! The chat client, against a scripted server on loopback.

use std::sync::{Arc, Mutex};

use axum::http::{HeaderMap, StatusCode, Uri};
use serde_json::{Value, json};

use crate::chat::reply;
use crate::{Answer, ChatClient, ChatError, ChatRequest, Piece, Pool};

const RECEIPT: &str = "at://did:web:provider.test/dev.cocore.compute.receipt/3mtestrecord2";

fn stream(frames: &[Value]) -> String {
    let data = |frame: &Value| frame.as_str().map_or_else(|| frame.to_string(), str::to_owned);
    frames.iter().map(|frame| format!("data: {}\n\n", data(frame))).collect()
}

fn delta(delta: Value) -> Value {
    json!({"choices": [{"delta": delta, "finish_reason": null}]})
}

fn stop() -> Value {
    json!({"choices": [{"delta": {}, "finish_reason": "stop"}], "x_cocore": {"receiptUri": RECEIPT}})
}

fn hello() -> Vec<Value> {
    vec![
        delta(json!({"content": " Hé"})),
        delta(json!({"content": "llo\n"})),
        stop(),
        json!("[DONE]"),
    ]
}

fn error(code: &str) -> Value {
    json!({"error": {"code": code, "message": "no"}})
}

fn read(frames: &[Value]) -> Result<Answer, ChatError> {
    reply::read(200, true, stream(frames).as_bytes())
}

#[test]
fn the_answer_is_the_deltas_untrimmed_whatever_the_line_ends() {
    let body = format!(": keepalive\n\n{}", stream(&hello())).replace('\n', "\r\n");
    let answer = reply::read(200, true, body.as_bytes()).unwrap();
    assert_eq!((&*answer.text, answer.receipt_uri.to_string()), (" Héllo\n", RECEIPT.to_owned()));
}

/// cocore issue 201: a provider's reconnect cut answers short.
#[test]
fn a_stream_cut_anywhere_is_no_answer() {
    let body = stream(&hello());
    for length in 0..body.trim_end().len() {
        assert!(
            matches!(reply::read(200, true, &body.as_bytes()[..length]), Err(ChatError::CutShort)),
            "{length}"
        );
    }
    assert!(matches!(
        read(&[delta(json!({"content": "Hel"})), json!("[DONE]")]),
        Err(ChatError::CutShort)
    ));
}

/// cocore pull 139: streamed tool calls ended in `stop`.
#[test]
fn a_tool_call_is_seen_even_when_the_stream_ends_in_stop() {
    let call = delta(json!({"content": "Let me see.", "tool_calls": [{"id": "1"}]}));
    assert!(matches!(read(&[call, stop(), json!("[DONE]")]), Err(ChatError::ToolCall)));
}

/// What a live reader is shown of a text that comes one character, and its stream one byte, at a time.
fn shown(text: &str) -> (String, Result<Answer, ChatError>) {
    let letters = text.chars().map(|letter| delta(json!({"content": letter})));
    let body = stream(&letters.chain([stop(), json!("[DONE]")]).collect::<Vec<_>>());
    let (mut reader, mut shown) = (reply::EventReader::new(), String::new());
    let mut show = |piece: Piece<'_>| match piece {
        Piece::Text(text) | Piece::Reasoning(text) => shown.push_str(text),
    };
    body.bytes().for_each(|byte| reader.feed(&[byte], &mut show).unwrap());
    let outcome = reader.end(&mut show);
    (shown, outcome)
}

#[test]
fn a_notice_is_never_shown_and_any_other_text_is_shown_whole() {
    for notice in ["[cocore provider] engine error", "\u{a0}\n [cocore provider]"] {
        let (shown, outcome) = shown(notice);
        assert_eq!(shown, "");
        assert!(matches!(outcome, Err(ChatError::ProviderFailed)));
    }
    for text in ["", " \n", "[cocore prov", "[cocore proverb] é", "é [cocore provider]"] {
        let (shown, outcome) = shown(text);
        assert_eq!([shown, outcome.unwrap().text], [text; 2]);
    }
}

#[test]
fn an_engine_is_busy_only_if_nothing_was_signed_or_shown() {
    let busy = || delta(json!({"content": "[cocore provider] engine-busy: full"}));
    let end =
        |extra| json!({"choices": [{"delta": {}, "finish_reason": "stop"}], "x_cocore": extra});
    let is_busy = |frames: &[Value]| {
        read(&[frames, &[json!("[DONE]")]].concat()).is_err_and(|error| error.is_busy())
    };
    assert!(is_busy(&[busy(), end(json!({}))]));
    assert!(is_busy(&[busy(), end(json!({"receiptUri": ""}))]));
    assert!(!is_busy(&[busy(), stop()]));
    assert!(!is_busy(&[busy(), end(json!({"receiptUri": "not a URI"}))]));
    assert!(!is_busy(&[busy()]));
    assert!(!is_busy(&[delta(json!({"reasoning_content": "Hm."})), busy(), end(json!({}))]));
}

#[test]
fn every_401_is_a_refused_key_and_one_without_a_code_is_a_lapsed_login() {
    let refused = |code: Value| {
        let body = json!({"error": {"type": "authentication_error", "code": code}});
        reply::read(401, false, body.to_string().as_bytes()).unwrap_err()
    };
    assert!(matches!(refused(Value::Null), ChatError::LoginLapsed));
    assert!(matches!(refused("invalid_api_key".into()), ChatError::Refused { .. }));
    for code in [Value::Null, "invalid_api_key".into(), "a_code_of_tomorrow".into()] {
        assert!(refused(code).is_key_refused());
    }
}

#[test]
fn an_error_never_quotes_the_answer() {
    let error = read(&[json!({"choices": "the secret"})]).unwrap_err();
    assert!(!format!("{error} {error:?}").contains("secret"));
}

#[test]
fn the_input_is_lines_until_a_tool_turn_or_an_image_needs_the_envelope() {
    let input = |messages| {
        ChatRequest::new(json!({"model": "m", "messages": messages})).map(|sent| sent.input)
    };
    let turns = json!([{"role": "system", "content": "S"}, {"role": "user", "content": [{"type": "text", "text": "U"}]}]);
    assert_eq!(input(turns).unwrap(), "system: S\nuser: U");
    let envelope = r#"{"messages":[{"content":"","role":"tool","tool_call_id":"1"}],"v":1}"#;
    assert_eq!(input(json!([{"role": "tool", "tool_call_id": "1"}])).unwrap(), envelope);
    let remote = json!({"type": "image_url", "image_url": {"url": "https://images.test/a.png"}});
    assert!(input(json!([{"role": "user", "content": [remote]}])).is_err());
}

#[test]
fn the_salted_form_that_stored_bundles_rely_on_is_fixed() {
    let request = ChatRequest::salted("m", "SALT", [("user", "Hi")], 8).unwrap();
    assert_eq!(request.input(), "system: Request reference, not to be repeated: SALT\nuser: Hi");
}

/// Answers with each reply in turn. Returns the outcome, and each request's path and body.
async fn call(
    pool: Pool,
    replies: Vec<(u16, String)>,
) -> (Result<Answer, ChatError>, Vec<(String, Value)>) {
    let seen = Arc::new(Mutex::new(Vec::new()));
    let log = seen.clone();
    let app = axum::Router::new().fallback(
        async move |uri: Uri, headers: HeaderMap, body: axum::Json<Value>| {
            assert_eq!(headers["authorization"], "Bearer key");
            let mut log = log.lock().unwrap();
            let (status, reply) = replies[log.len()].clone();
            log.push((uri.path().to_owned(), body.0));
            (StatusCode::from_u16(status).unwrap(), [("content-type", "text/event-stream")], reply)
        },
    );
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let base = format!("http://{}/v1/", listener.local_addr().unwrap()).parse().unwrap();
    tokio::spawn(axum::serve(listener, app).into_future());
    let request =
        ChatRequest::new(json!({"model": "m", "messages": [{"role": "user", "content": "Hi"}]}))
            .unwrap();
    let outcome = ChatClient::new(&base, "key", pool).unwrap().complete(&request).await;
    (outcome, seen.lock().unwrap().clone())
}

#[tokio::test]
async fn each_pool_has_its_route() {
    let routes =
        [("open", ""), ("private", "/private"), ("verified", "/verified"), ("probono", "/probono")];
    for (pool, prefix) in routes.into_iter().chain([("confidential", "/verified")]) {
        let (outcome, seen) = call(pool.parse().unwrap(), vec![(200, stream(&hello()))]).await;
        assert!(outcome.is_ok());
        assert_eq!(seen[0].0, format!("/v1{prefix}/chat/completions"));
        assert_eq!(seen[0].1["min_trust"] == "confidential", pool == "confidential");
    }
}

#[tokio::test]
async fn a_job_is_sent_again_only_when_no_provider_took_it() {
    let (good, idle) =
        ((200, stream(&hello())), (503, error("no_providers_connected").to_string()));
    let (outcome, seen) = call(
        Pool::Open,
        vec![idle.clone(), (200, stream(&[error("provider_offline")])), good.clone()],
    )
    .await;
    assert_eq!((outcome.is_ok(), seen.len()), (true, 3));
    let (outcome, seen) = call(Pool::Open, vec![idle; 4]).await;
    assert_eq!((outcome.is_ok(), seen.len()), (false, 3));
    let perhaps_billed = [
        (502, error("advisor_transport").to_string()),
        (503, "a proxy's page".to_owned()),
        (200, stream(&[delta(json!({"content": "Hel"})), error("provider_offline")])),
        (200, String::new()),
    ];
    for reply in perhaps_billed {
        let (outcome, seen) = call(Pool::Open, vec![reply, good.clone()]).await;
        assert_eq!((outcome.is_ok(), seen.len()), (false, 1));
    }
}
