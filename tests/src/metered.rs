//! A node with a tariff in all three schemes, and a buyer that signs for each by hand.

use std::time::Duration;

use serde_json::{Value, json};
use vin_core::Tariff;
use vin_support::now;
use vin_x402::{Amount, Channel, Payer, Policy, Quote, Scheme, Settlement, SignedPayment};

use crate::facilitator::market::paid;
pub use crate::facilitator::settings::{CLAIM_KEY, FLAGS, SCHEMES};
use crate::node::{Answer, Node};
use crate::upstream::Act;

/// What [`FLAGS`] come to.
pub const TARIFF: Tariff = Tariff::new(1_000, 2_000_000, 10_000_000);
/// A metered call that the backend's double answers, with its 7 and 3 tokens.
pub const USED: u128 = 1_044;

/// A request under the chat policy, which can be streamed, with a fresh id.
pub fn chat_request(prompt: &str) -> Value {
    let inputs = json!({"messages": [{"role": "user", "content": prompt}]});
    json!(vin_core::ActionRequest::new(vin_policies::CHAT, "generic", inputs).expect("an id"))
}

/// A backend's whole answer, with these counts.
pub fn counted(text: &str, read: u64, written: u64) -> Act {
    let choice =
        json!({"message": {"role": "assistant", "content": text}, "finish_reason": "stop"});
    let usage = json!({"prompt_tokens": read, "completion_tokens": written});
    Act::Raw(200, json!({"choices": [choice], "usage": usage}).to_string())
}

/// The offer of a 402 in this scheme, to be signed for at most `valid_for`.
pub fn select(challenge: &Answer, scheme: Scheme, valid_for: Duration) -> Quote {
    let policy = Policy::usdc(Amount::from_units(u128::MAX)).scheme(scheme).max_validity(valid_for);
    policy.select(&challenge.headers, challenge.text.as_bytes()).expect("an offer in that scheme")
}

/// The payment that a reply of `/v1/generate`, or a bundle, names.
pub fn settlement(reply: &Value) -> Settlement {
    serde_json::from_value(reply["proof_bundle"]["payment"].clone()).expect("a paid reply")
}

/// One payer with at most one channel, which calls one route.
pub struct Buyer {
    pub payer: Payer,
    pub scheme: Scheme,
    pub url: String,
    pub channel: Option<Channel>,
}

impl Buyer {
    pub fn new(node: &Node, payer: Payer, scheme: Scheme) -> Self {
        Self { payer, scheme, url: format!("{}/v1/generate", node.url), channel: None }
    }

    pub async fn quote(&self, body: &Value) -> Quote {
        let challenge = Answer::to(crate::node::http().post(&self.url).json(body)).await;
        select(&challenge, self.scheme, Duration::from_secs(600))
    }

    /// A voucher comes with a deposit of ten ceilings if its channel is short.
    pub fn sign_for(&mut self, quote: &Quote) -> SignedPayment {
        if self.scheme != Scheme::BatchSettlement {
            return self.payer.sign(quote, now()).expect("a signature");
        }
        let channel =
            self.channel.get_or_insert_with(|| self.payer.open(quote).expect("a channel"));
        let ceilings = if channel.left() < quote.amount() { 10 } else { 0 };
        let deposit = Amount::from_units(ceilings * quote.amount().units());
        self.payer.sign_voucher(quote, channel, deposit, now()).expect("a voucher")
    }

    pub async fn sign(&mut self, body: &Value) -> SignedPayment {
        let quote = self.quote(body).await;
        self.sign_for(&quote)
    }

    /// Books nothing, as if the reply were lost.
    pub async fn send(&self, body: &Value, payment: &SignedPayment) -> Answer {
        Answer::to(paid(&self.url, body, payment)).await
    }

    /// Signs, sends, and books the charge of a reply.
    pub async fn buy(&mut self, body: &Value) -> Answer {
        let payment = self.sign(body).await;
        let answer = self.send(body, &payment).await;
        if let Some(channel) = self.channel.as_mut().filter(|_| answer.status == 200) {
            channel.book_response(&payment, &answer.headers).expect("a charge that adds up");
        }
        answer
    }

    /// Asks for all that is left on its channel.
    pub async fn refund(&self) -> Answer {
        let get = || crate::node::http().get(&self.url);
        let quote = select(&Answer::to(get()).await, self.scheme, Duration::from_secs(600));
        let channel = self.channel.as_ref().expect("a channel");
        let request = self.payer.sign_refund(&quote, channel, now()).expect("a voucher");
        Answer::to(get().header(request.header_name, request.header_value)).await
    }
}
