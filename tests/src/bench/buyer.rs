//! The calls of the benchmark, made ready before the clock starts, and the checks of their replies.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use axum::http::HeaderName;
use bytes::Bytes;
use serde_json::Value;
use vin_core::NodeKey;
use vin_support::now;
use vin_verify::{At, Verifier};
use vin_x402::{Amount, Payer, Policy, Quote, SignedPayment};

use super::load::{Call, Client, Server};
use crate::facilitator::payer;
use crate::node::{Node, request};

pub const PROMPT: &str = "Write one informative sentence about the ocean.";
const GENERATE: &str = "/v1/generate";
/// Enough that none reaches a node's cap on one payer's unsettled calls.
const PAYERS: u32 = 256;
/// One receipt in this many is verified.
pub const SAMPLE: usize = 50;

/// Many payers who have read one server's offer.
pub struct Buyer {
    quote: Quote,
    payers: Vec<Payer>,
}

impl Buyer {
    pub async fn of(server: Server) -> Result<Self> {
        let challenge = Client::new(server.address).send(&Call::new(GENERATE, "{}")).await?;
        let policy = Policy::usdc(Amount::from_units(1000)).max_validity(Duration::from_secs(600));
        Ok(Self {
            quote: policy.select(challenge.headers(), challenge.body())?,
            payers: (0..PAYERS).map(payer).collect(),
        })
    }

    /// Paid calls, each with a fresh request id and a fresh, signed authorization.
    pub fn calls(&self, count: usize) -> Result<Vec<Call>> {
        let paid = |payer: &Payer| {
            pay(Call::new(GENERATE, request(PROMPT).to_string()), &payer.sign(&self.quote, now())?)
        };
        self.payers.iter().cycle().take(count).map(paid).collect()
    }
}

/// The call with this payment in its header.
pub fn pay(mut call: Call, payment: &SignedPayment) -> Result<Call> {
    call.headers.insert(payment.header_name.parse::<HeaderName>()?, payment.header_value.parse()?);
    Ok(call)
}

pub fn server(node: &Node) -> Result<Server> {
    Server::at(&node.url, node.pid())
}

/// The call of `/v1/verify` for a generation and its reply.
pub fn verification(generation: &Call, reply: &[u8]) -> Result<Call> {
    let members = reply.strip_prefix(b"{").context("a reply is not a JSON object")?;
    Ok(Call::new("/v1/verify", [br#"{"request":"#, &*generation.body, b",", members].concat()))
}

/// Verifies a sample of a node's paid replies, here and not at the node.
pub fn check_receipts(node: &Node, calls: &[Call], replies: &[Bytes]) -> Result<()> {
    let verifier = receipt_verifier()?.requiring("payment");
    for (call, reply) in calls.iter().zip(replies).step_by(SAMPLE) {
        let bundle = vin_core::json::parse(&verification(call, reply)?.body)?;
        check_receipt(&verifier, node, bundle)?;
    }
    Ok(())
}

/// A verifier that requires the checks which every generation's receipt must pass, paid or free.
pub fn receipt_verifier() -> Result<Verifier> {
    Ok(["signer", "provenance", "prompt"].into_iter().fold(Verifier::new()?, Verifier::requiring))
}

/// Fails unless a bundle, or a chat completion that carries one, is valid and signed by this node.
pub fn check_receipt(verifier: &Verifier, node: &Node, document: Value) -> Result<()> {
    let key: NodeKey = node.key.parse()?;
    let verdict = verifier.verify(document, Some(key), At::Unix(now()));
    ensure!(verdict.is_valid(), "a receipt does not verify: {verdict:?}");
    Ok(())
}

/// Fails unless `/v1/verify` found a bundle valid and put it in its window.
pub fn check_verdict(reply: &Bytes) -> Result<()> {
    let verdict = str::from_utf8(reply)?;
    ensure!(
        verdict.starts_with(r#"{"valid":true"#) && verdict.contains(r#""replay":"pass""#),
        "the verdict is {verdict}"
    );
    Ok(())
}
