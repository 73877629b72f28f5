//! Payers, and their signatures for whatever a 402 asks.

use std::time::Duration;

use axum::http::HeaderMap;
use vin_support::now;
use vin_x402::{Amount, Payer, Policy, SignedPayment};

/// Payer number `n`, the same one every time.
pub fn payer(n: u32) -> Payer {
    Payer::from_hex(&format!("{:064x}", u64::from(n) + 1)).expect("a small number is a key")
}

/// Signs whatever a 402 asks for in USDC, valid for at most `valid_for`.
pub fn sign(payer: &Payer, headers: &HeaderMap, body: &[u8], valid_for: Duration) -> SignedPayment {
    let policy = Policy::usdc(Amount::from_units(u128::MAX)).max_validity(valid_for);
    payer
        .sign(&policy.select(headers, body).expect("a challenge in USDC"), now())
        .expect("random bytes")
}
