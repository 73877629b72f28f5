//! The guest-agent client against agents that misbehave, each on a socket in a temporary folder.
#![cfg(unix)]
#![allow(clippy::unwrap_used)]

use std::time::Duration;

use axum::http::StatusCode;
use serde_json::json;
use tokio::net::UnixListener;
use vin_tee::Agent;

fn answering(status: u16, body: impl ToString) -> (Agent, tempfile::TempDir) {
    let dir = tempfile::tempdir().unwrap();
    let socket = dir.path().join("agent.sock");
    let app =
        axum::Router::new().fallback((StatusCode::from_u16(status).unwrap(), body.to_string()));
    tokio::spawn(axum::serve(UnixListener::bind(&socket).unwrap(), app).into_future());
    (Agent::new(socket, Duration::from_secs(60)), dir)
}

#[tokio::test]
async fn a_refusal_is_passed_on_in_the_agents_words() {
    for (status, body, expected) in [
        (400, r#"{"error":"no KMS\u001b[2J"}"#, "400 Bad Request: no KMS [2J"),
        (404, "<h1>lost</h1>", "404 Not Found: <h1>lost</h1>"),
    ] {
        let (agent, _dir) = answering(status, body);
        let error = agent.key("path").await.unwrap_err().to_string();
        assert!(error.starts_with("GetKey failed"), "{error}");
        assert!(error.ends_with(expected), "{error}");
    }
}

#[tokio::test]
async fn a_malformed_key_is_refused_and_not_shown() {
    for reply in [json!({"key": "5ec2e7"}), json!("5ec2e7"), json!({"key": ""})] {
        let (agent, _dir) = answering(200, reply);
        assert!(!agent.key("path").await.unwrap_err().to_string().contains("5ec2e7"));
    }
}

#[tokio::test]
async fn an_incomplete_or_endless_reply_is_an_error() {
    for (reply, expected) in [
        (json!({"quote": "", "event_log": "[]"}), "the quote is empty"),
        (json!({"quote": "04", "event_log": "{"}), "not a JSON array"),
        (json!({"quote": "04".repeat(1 << 20), "event_log": "[]"}), "length limit"),
    ] {
        let (agent, _dir) = answering(200, reply);
        assert!(agent.report(&[0; 64], "{}").await.unwrap_err().to_string().contains(expected));
    }
    let (agent, _dir) = answering(200, json!({"tcb_info": "{}"}));
    assert!(agent.app_compose().await.unwrap_err().to_string().contains("holds no app_compose"));
}

#[tokio::test]
async fn a_silent_agent_meets_the_deadline() {
    let dir = tempfile::tempdir().unwrap();
    let socket = dir.path().join("agent.sock");
    let _never_accepts = UnixListener::bind(&socket).unwrap();
    let error = Agent::new(socket, Duration::from_millis(50)).app_compose().await.unwrap_err();
    assert!(error.to_string().ends_with("no answer within 50ms"), "{error}");
}
