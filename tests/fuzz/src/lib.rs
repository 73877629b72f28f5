//! Fuzz targets for the parsers of VIN. Each is a plain function that panics when a property is broken.
//!
//! ```text
//! tests/fuzz/run 90 bundle payment
//! ```

mod atproto;
mod bundle;
mod car;
mod chat;
mod cocore;
mod json;
mod manifest;
mod score;
mod tee;
mod x402;

use std::sync::LazyLock;

use serde_json::Value;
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
pub static TARGETS: [Target; 14] = [
    Target { name: "json", seeds: json::seeds, run: json::run },
    Target { name: "bundle", seeds: bundle::seeds, run: bundle::run },
    Target { name: "chat_request", seeds: chat::request_seeds, run: chat::request },
    Target { name: "chat_reply", seeds: chat::reply_seeds, run: chat::reply },
    Target { name: "score", seeds: score::seeds, run: score::run },
    Target { name: "manifest", seeds: manifest::seeds, run: manifest::run },
    Target { name: "payment", seeds: x402::payment_seeds, run: x402::payment },
    Target { name: "challenge", seeds: x402::challenge_seeds, run: x402::challenge },
    Target { name: "report", seeds: tee::report_seeds, run: tee::report },
    Target { name: "event_log", seeds: tee::log_seeds, run: tee::event_log },
    Target { name: "cocore", seeds: cocore::seeds, run: cocore::run },
    Target { name: "record", seeds: atproto::seeds, run: atproto::run },
    Target { name: "car", seeds: car::car_seeds, run: car::car },
    Target { name: "tree", seeds: car::tree_seeds, run: car::tree },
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
