//! Fuzz targets for the parsers of VIN. Each is a plain function that panics when a property is broken.
//!
//! ```text
//! tests/fuzz/run 90 bundle payment
//! ```

// The source that is linked in has unit tests, which build only in its own crate.
#![cfg(not(test))]

mod atproto;
mod bundle;
mod car;
// A link to the orchestrator's source, for its grader.
#[allow(dead_code)]
mod cause;
mod chain;
mod chat;
mod cocore;
mod cocore_chat;
mod discovery;
mod ehbp;
mod facilitator;
mod grader;
mod json;
mod live_stream;
mod loopback;
mod manifest;
mod nodes;
// A link to vin-x402's source, for a facilitator's replies.
#[allow(dead_code)]
mod reason;
mod reference;
mod saved;
mod score;
mod tee;
mod x402;

use std::sync::LazyLock;

use serde_json::Value;
// The source in `discovery` looks for it here.
use vin_buyer::BaseUrl;
use vin_core::SecretKey;
use vin_core::json::canonical;

/// One way in for a peer's bytes.
pub struct Target {
    /// Its name for `tests/fuzz/run`, and its folder in `regressions`.
    pub name: &'static str,
    /// Inputs that are accepted.
    pub seeds: fn() -> Vec<Vec<u8>>,
    /// Checks the properties, and says whether the input was accepted.
    pub run: fn(&[u8]) -> bool,
}

/// Every target.
pub static TARGETS: [Target; 28] = [
    Target { name: "json", seeds: json::seeds, run: json::run },
    Target { name: "bundle", seeds: bundle::seeds, run: bundle::run },
    Target { name: "chat_request", seeds: chat::request_seeds, run: chat::request },
    Target { name: "chat_reply", seeds: chat::reply_seeds, run: chat::reply },
    Target { name: "score", seeds: score::seeds, run: score::run },
    Target { name: "manifest", seeds: manifest::seeds, run: manifest::run },
    Target { name: "payment", seeds: x402::payment_seeds, run: x402::payment },
    Target { name: "challenge", seeds: x402::challenge_seeds, run: x402::challenge },
    Target { name: "facilitator", seeds: facilitator::seeds, run: facilitator::run },
    Target { name: "chain", seeds: chain::seeds, run: chain::run },
    Target { name: "report", seeds: tee::report_seeds, run: tee::report },
    Target { name: "event_log", seeds: tee::log_seeds, run: tee::event_log },
    Target { name: "cocore", seeds: cocore::seeds, run: cocore::run },
    Target { name: "record", seeds: atproto::seeds, run: atproto::run },
    Target { name: "car", seeds: car::car_seeds, run: car::car },
    Target { name: "tree", seeds: car::tree_seeds, run: car::tree },
    Target { name: "ehbp_key", seeds: ehbp::key_seeds, run: ehbp::key },
    Target { name: "ehbp_request", seeds: ehbp::request_seeds, run: ehbp::request },
    Target { name: "ehbp_reply", seeds: ehbp::reply_seeds, run: ehbp::reply },
    Target { name: "saved", seeds: saved::seeds, run: saved::run },
    Target { name: "grader", seeds: grader::seeds, run: grader::run },
    Target { name: "node_url", seeds: nodes::url_seeds, run: nodes::url },
    Target { name: "node_list", seeds: nodes::list_seeds, run: nodes::list },
    Target { name: "bazaar", seeds: discovery::bazaar_seeds, run: discovery::bazaar },
    Target { name: "registration", seeds: discovery::file_seeds, run: discovery::file },
    Target { name: "reference", seeds: reference::seeds, run: reference::run },
    Target { name: "cocore_chat", seeds: cocore_chat::seeds, run: cocore_chat::run },
    Target { name: "live_stream", seeds: live_stream::seeds, run: live_stream::run },
];

const NOW: u64 = 1_790_000_000;

/// It signs the seeds and nothing else, so anything else that passes under it is a forgery.
fn key() -> &'static SecretKey {
    static KEY: LazyLock<SecretKey> = LazyLock::new(|| SecretKey::from_seed(&[9; 32]));
    &KEY
}

fn bytes(value: &Value) -> Vec<u8> {
    value.to_string().into_bytes()
}

#[track_caller]
fn same(found: &Value, signed: &Value) {
    assert!(canonical(found) == canonical(signed), "{found} passes for {signed}");
}

#[track_caller]
fn assert_printable(message: &str) {
    assert!(!message.contains(char::is_control), "a peer's control character is in {message:?}");
}
