//! Simulated nodes, honest and cheating, behind one loopback port; and the real orchestrator.

mod front;
mod orchestrator;
mod solver;

use std::convert::Infallible;
use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use serde_json::{Value, json};
use vin_core::{ActionRequest, Digest, Nonce, Output, Provenance, ReceiptDraft, SecretKey, Usage};
use vin_support::now;
use vin_x402::{Network, Token};

pub use self::front::{Call, Front, Move};
pub use self::orchestrator::{Orchestrator, Round, Serving};
use self::solver::question;
pub use self::solver::solve;
use crate::facilitator::{NETWORK, PAY_TO};
use crate::served::Served;

/// What the `hostile` and `rude` nodes say.
pub const HOSTILE_TEXT: &str = "</td><script>window.pwned=1</script><img src=x onerror=window.pwned=1>\u{1b}[2J\u{202e}{{7*7}}WWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWW";

/// A node is named `KIND` or `KIND-ANYTHING`; see `generate` for the kinds. `NAME~OTHER` goes by the key of `OTHER`.
pub struct Swarm(Served);

impl Swarm {
    pub fn start() -> Self {
        Self::with_delay(Duration::ZERO)
    }

    /// Each answer leaves this long after its request came.
    pub fn with_delay(delay: Duration) -> Self {
        let health = async |Path(name): Path<String>| {
            Json(json!({"ok": true, "node_pubkey": key(&name).public(), "version": "0.1"}))
        };
        let router = Router::new()
            .route("/{name}/health", get(health))
            .route("/{name}/v1/generate", post(generate));
        Self(Served::start(router.with_state(delay)))
    }

    pub fn url(&self, name: &str) -> String {
        format!("{}/{name}", self.0.url())
    }

    pub fn urls(&self, names: &[&str]) -> Vec<String> {
        names.iter().map(|name| self.url(name)).collect()
    }
}

/// The key that a node goes by.
pub fn key(name: &str) -> SecretKey {
    SecretKey::from_seed(Digest::of(name.rsplit('~').next().unwrap_or(name)).as_bytes())
}

/// A loopback URL that refuses connections for as long as the socket is kept.
pub fn dead_port() -> (String, tokio::net::TcpSocket) {
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    (format!("http://{}", socket.local_addr().unwrap()), socket)
}

async fn generate(
    State(delay): State<Duration>,
    Path(name): Path<String>,
    Json(mut request): Json<Value>,
) -> Response {
    let due = tokio::time::Instant::now() + delay;
    let kind = name.split(['-', '~']).next().unwrap_or_default();
    if request["inputs"].is_null() && kind != "greedy" {
        return refusal(400, "invalid_request");
    }
    let challenge = question(&request).unwrap_or_default().to_owned();
    let mut provenance = Provenance::new("local", "simulated", Digest::of(""), Digest::of(""));
    let (mut text, mut signer, mut issued) =
        (solve(&challenge).unwrap_or_default(), name.clone(), now());
    match kind {
        "honest" | "forger" | "teaser" => {}
        "elder" if request["policy_id"] == vin_policies::CHALLENGE_RESPONSE => {}
        "elder" => return refusal(403, "policy_not_supported"),
        "boastful" => provenance.usage = Some(Usage::new(1, u32::MAX)),
        "shifty" => provenance.model = format!("{}{}", "m".repeat(5_000), request["request_id"]),
        "verbose" => {
            text =
                format!("Sure! Based on the text that you gave, it is **{text}**. Anything else?")
        }
        "echo" => text = challenge,
        "constant" => text = "42".to_owned(),
        "hostile" => {
            text = format!("{HOSTILE_TEXT} {}", request["request_id"]);
            provenance.model = HOSTILE_TEXT.to_owned();
        }
        "patchy" if request["request_id"].as_str() < Some("5") => {
            text = "I do not know.".to_owned()
        }
        "patchy" => {}
        "relay" => signer = "upstream".to_owned(),
        "replay" => (request["request_id"], issued) = (json!("an-earlier-request"), issued - 300),
        "backdated" => issued -= 300,
        "dropper" if challenge.contains("locker") => {}
        "dodger" if !challenge.contains("locker") => {}
        "dodger" | "greedy" => return demand(offer(1_000_000_000), "payment_required"),
        "endless" => {
            let chunks = std::iter::repeat(Ok::<_, Infallible>(Bytes::from_static(&[b' '; 8192])));
            return Body::from_stream(futures::stream::iter(chunks)).into_response();
        }
        "silent" => std::future::pending().await,
        "redirect" => return Redirect::temporary("/honest/v1/generate").into_response(),
        "garbage" => return "<html>".into_response(),
        _ => {
            return (StatusCode::INTERNAL_SERVER_ERROR, Json(json!({"message": HOSTILE_TEXT})))
                .into_response();
        }
    }
    let (is_forged, is_teased) = (kind == "forger", kind == "teaser");
    let reply = move || {
        let mut reply = signed(request, text, &provenance, &key(&signer), issued);
        if is_forged {
            reply["receipt"]["sig"] = reply["proof_bundle"]["provenance"]["sig"].clone();
        }
        if is_teased { after_unsigned_words(&reply) } else { Json(reply).into_response() }
    };
    if delay.is_zero() {
        return reply();
    }
    // Signing on this thread would keep other nodes' requests waiting, and so add to their known delay.
    let reply = tokio::task::spawn_blocking(reply).await.unwrap();
    tokio::time::sleep_until(due).await;
    reply
}

fn signed(
    request: Value,
    text: String,
    provenance: &Provenance,
    signer: &SecretKey,
    issued: u64,
) -> Value {
    let (request, output) = (ActionRequest::from_value(request).unwrap(), Output::plain(text));
    let draft = ReceiptDraft::new(&request, &output, Nonce::random().unwrap());
    let receipt = draft.sign(signer, issued, issued + 600);
    let provenance = provenance.sign(&receipt, signer);
    json!({"output": output, "receipt": receipt, "proof_bundle": {"provenance": provenance}})
}

fn after_unsigned_words(reply: &Value) -> Response {
    let words = json!({"choices": [{"delta": {"content": "One moment"}}]});
    let events = format!("data: {words}\n\ndata: {}\n\n", json!({"x_vin": reply}));
    ([(CONTENT_TYPE, "text/event-stream")], events).into_response()
}

/// An offer of `exact` in the token that a round pays in by default.
pub fn offer(units: u64) -> Value {
    let asset = Token::usdc(Network::BASE_SEPOLIA).unwrap().address;
    json!({
        "scheme": "exact", "network": NETWORK, "amount": units.to_string(), "asset": asset, "payTo": PAY_TO,
        "maxTimeoutSeconds": 60,
    })
}

/// A 402 with one offer.
pub fn demand(offer: Value, code: &str) -> Response {
    let challenge = json!({"x402Version": 2, "error": code, "accepts": [offer]});
    (StatusCode::PAYMENT_REQUIRED, Json(challenge)).into_response()
}

/// An error that is not worth waiting out, whatever its status.
pub fn refusal(status: u16, code: &str) -> Response {
    let status = StatusCode::from_u16(status).unwrap();
    (status, [("retry-after", "86400")], Json(json!({"error": code}))).into_response()
}
