//! Simulated nodes, honest and cheating, behind one loopback port; and the real orchestrator.

mod orchestrator;
mod solver;

use std::convert::Infallible;
use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use serde_json::{Value, json};
use vin_core::{ActionRequest, Digest, Nonce, Output, Provenance, ReceiptDraft, SecretKey};
use vin_support::now;
use vin_x402::{Network, Token};

pub use self::orchestrator::{Orchestrator, Round, Serving};
pub use self::solver::solve;
use crate::facilitator::{NETWORK, PAY_TO};
use crate::served::Served;

/// What the `hostile` and `rude` nodes say.
pub const HOSTILE_TEXT: &str = "</td><script>window.pwned=1</script><img src=x onerror=window.pwned=1>\u{1b}[2J\u{202e}{{7*7}}WWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWW";

/// A node is named `KIND` or `KIND-ANYTHING`; see [`generate`] for the kinds. `NAME~OTHER` goes by the key of `OTHER`.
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
    let challenge = request["inputs"]["challenge"].as_str().unwrap_or_default().to_owned();
    let (mut text, mut signer, mut issued) =
        (solve(&challenge).unwrap_or_default(), name.clone(), now());
    let kind = name.split(['-', '~']).next().unwrap_or_default();
    match kind {
        "honest" | "forger" => {}
        "verbose" => {
            text =
                format!("Sure! Based on the text that you gave, it is **{text}**. Anything else?")
        }
        "echo" => text = challenge,
        "constant" => text = "42".to_owned(),
        "hostile" => text = format!("{HOSTILE_TEXT} {}", request["request_id"]),
        "patchy" if request["request_id"].as_str() < Some("5") => {
            text = "I do not know.".to_owned()
        }
        "patchy" => {}
        "relay" => signer = "upstream".to_owned(),
        "replay" => (request["request_id"], issued) = (json!("an-earlier-request"), issued - 300),
        "backdated" => issued -= 300,
        "dropper" if challenge.contains("locker") => {}
        "dodger" if !challenge.contains("locker") => {}
        "dodger" | "greedy" => return price(1_000_000_000),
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
    let forged = kind == "forger";
    let reply = move || signed(request, text, &key(&signer), issued, forged);
    if delay.is_zero() {
        return reply();
    }
    // Signing on this thread would keep other nodes' requests waiting, and so add to their known delay.
    let reply = tokio::task::spawn_blocking(reply).await.unwrap();
    tokio::time::sleep_until(due).await;
    reply
}

fn signed(request: Value, text: String, signer: &SecretKey, issued: u64, forged: bool) -> Response {
    let (request, output) = (ActionRequest::from_value(request).unwrap(), Output::plain(text));
    let receipt = ReceiptDraft::new(&request, &output, Nonce::random().unwrap()).sign(
        signer,
        issued,
        issued + 600,
    );
    let provenance = Provenance::new("local", "simulated", Digest::of(""), Digest::of(""))
        .sign(&receipt, signer);
    let mut reply =
        json!({"output": output, "receipt": receipt, "proof_bundle": {"provenance": provenance}});
    if forged {
        reply["receipt"]["sig"] = provenance["sig"].clone();
    }
    Json(reply).into_response()
}

fn price(units: u64) -> Response {
    let asset = Token::usdc(Network::BASE_SEPOLIA).unwrap().address;
    let offer = json!({
        "scheme": "exact", "network": NETWORK, "amount": units.to_string(), "asset": asset, "payTo": PAY_TO,
        "maxTimeoutSeconds": 60,
    });
    (StatusCode::PAYMENT_REQUIRED, Json(json!({"x402Version": 2, "accepts": [offer]})))
        .into_response()
}
