//! Buyers who retry, sign anew, hang up and give up.

use std::collections::BTreeSet;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use rand::RngExt;
use reqwest::header::HeaderMap;
use serde_json::{Value, json};
use vin_support::now;
use vin_tests::chat::last;
use vin_tests::facilitator::market::Market;
use vin_tests::facilitator::payer;
use vin_tests::metered::{Buyer, SCHEMES, chat_request, select, settlement};
use vin_tests::node::http;
use vin_verify::{At, Verifier};
use vin_x402::{B256, ChargeError, Quote, Scheme, Settlement, SignedPayment};

use crate::{Seen, TEXT, VALIDITY, buyers_at_once, dice, millis};

const PATIENCE: Duration = Duration::from_secs(60);

/// One request, with all that its buyer signed and received.
pub(crate) struct Purchase {
    request: Value,
    payments: Vec<SignedPayment>,
    reply: Option<Value>,
}

pub(crate) struct Buyers {
    http: reqwest::Client,
    urls: Vec<String>,
    /// In each scheme. All prompts have one length, and so one quote.
    quotes: [Quote; 3],
    /// Those whose channel has no call under way.
    idle: Mutex<Vec<Buyer>>,
    verifier: Verifier,
    pub(crate) started: AtomicU64,
    pub(crate) answered: AtomicU64,
    pub(crate) seen: Seen,
}

enum Outcome {
    Reply(Value),
    /// A stream's error has the status 200.
    Refused {
        status: u16,
        code: String,
        headers: HeaderMap,
    },
}

fn numbered(number: u64) -> Value {
    chat_request(&format!("call {number:09}"))
}

impl Buyers {
    pub(crate) async fn of(market: &Market) -> Self {
        let challenge = market.nodes[0].post("/v1/generate", &numbered(0)).await;
        Self {
            http: http(),
            urls: market.nodes.iter().map(|node| format!("{}/v1/generate", node.url)).collect(),
            quotes: SCHEMES.map(|scheme| select(&challenge, scheme, VALIDITY)),
            idle: Mutex::default(),
            verifier: Verifier::new().unwrap().requiring("charge"),
            started: 0.into(),
            answered: 0.into(),
            seen: Seen::default(),
        }
    }

    pub(crate) fn idle_channels(&self) -> Vec<B256> {
        self.idle.lock().unwrap().iter().filter_map(|buyer| Some(buyer.channel?.id())).collect()
    }

    async fn send(
        &self,
        call: reqwest::RequestBuilder,
        payment: &SignedPayment,
    ) -> reqwest::Result<Outcome> {
        let response = call.header(&payment.header_name, &payment.header_value).send().await?;
        let (status, headers) = (response.status().as_u16(), response.headers().clone());
        let text = response.text().await?;
        if headers["content-type"] == "text/event-stream" {
            let mut end = last(&text);
            return Ok(match end["error"]["code"].as_str() {
                Some(code) => Outcome::Refused { status, code: code.to_owned(), headers },
                None => Outcome::Reply(end["x_vin"].take()),
            });
        }
        assert_eq!(text.contains(TEXT), status == 200, "{status} {text}");
        let json: Value = serde_json::from_str(&text).unwrap();
        Ok(match json["error"].as_str() {
            Some(code) => Outcome::Refused { status, code: code.to_owned(), headers },
            None => Outcome::Reply(json),
        })
    }

    pub(crate) async fn purchase(&self) -> Purchase {
        let number = self.started.fetch_add(1, SeqCst);
        let quote = &self.quotes[number as usize % 3];
        let (payer, scheme) = (payer(number as u32 / 3 % (buyers_at_once() / 2)), quote.scheme());
        let is_voucher = scheme == Scheme::BatchSettlement;
        let idle = is_voucher.then(|| self.idle.lock().unwrap().pop()).flatten();
        let mut buyer = idle.unwrap_or(Buyer { payer, scheme, url: String::new(), channel: None });
        let purchase = self.insist(number, &mut buyer, quote).await;
        if let Some(channel) = &mut buyer.channel {
            let paid = purchase.reply.as_ref().and_then(|reply| settlement(reply).voucher);
            channel.total = paid.map_or(channel.total, |voucher| voucher.total);
            self.idle.lock().unwrap().insert(0, buyer);
        }
        purchase
    }

    /// Most buyers retry with the same payment, some sign anew each time, and some never come back.
    async fn insist(&self, number: u64, buyer: &mut Buyer, quote: &Quote) -> Purchase {
        let mut dice = dice(number + 10);
        let [signs_anew, gives_up, streams] = [0.3, 0.1, 0.4].map(|odds| dice.random_bool(odds));
        let mut purchase =
            Purchase { request: numbered(number), payments: Vec::new(), reply: None };
        let (mut must_sign, deadline) = (true, Instant::now() + Duration::from_secs(300));
        loop {
            if must_sign {
                purchase.payments.push(buyer.sign_for(quote));
            }
            let wait = if dice.random_bool(0.15) { millis(&mut dice, 150) } else { PATIENCE };
            let call = self.http.post(&self.urls[dice.random_range(0..self.urls.len())]);
            let call = call.json(&purchase.request).timeout(wait);
            let call = if streams { call.header("accept", "text/event-stream") } else { call };
            must_sign = match self.send(call, purchase.payments.last().unwrap()).await {
                Ok(Outcome::Reply(reply)) => {
                    self.seen.note(format!(
                        "{} {}",
                        buyer.scheme,
                        if streams { "stream" } else { "whole" }
                    ));
                    self.answered.fetch_add(1, SeqCst);
                    return Purchase { reply: Some(reply), ..purchase };
                }
                Ok(Outcome::Refused { status, code, headers }) => {
                    self.seen.note(format!("{status} {code}"));
                    assert!(matches!(status, 200 | 402 | 429 | 500 | 503), "call {number}: {code}");
                    // As stock clients do, these take the node's word for their total.
                    if let Some(channel) = &mut buyer.channel
                        && let Err(ChargeError::Unsupported { stated, .. }) =
                            channel.correct(&headers)
                    {
                        channel.total = stated;
                    }
                    // Some top it up, which may not be enough.
                    if status == 402 && dice.random_bool(0.3) {
                        buyer.channel.take_if(|channel| channel.is_withdrawing);
                    }
                    status == 402 || signs_anew
                }
                Err(error) => {
                    self.seen.note(if error.is_timeout() { "hung up" } else { "node down" });
                    signs_anew && !error.is_connect()
                }
            };
            if gives_up {
                return purchase;
            }
            assert!(
                Instant::now() < deadline,
                "call {number} was never answered: {:?}",
                buyer.channel
            );
            tokio::time::sleep(Duration::from_millis(50) + millis(&mut dice, 200)).await;
        }
    }

    /// The payment in the one answer that a purchase can fetch, if it can fetch any.
    pub(crate) async fn retrieve(&self, purchase: &Purchase, node_key: &str) -> Option<Settlement> {
        let mut replies = BTreeSet::new();
        for (payment, url) in purchase.payments.iter().zip(self.urls.iter().cycle()) {
            let call = self.http.post(url).json(&purchase.request).timeout(PATIENCE);
            match self.send(call, payment).await.unwrap() {
                Outcome::Reply(reply) => drop(replies.insert(reply.to_string())),
                // A voucher does not expire, so one that bought nothing gets as far as the backend.
                Outcome::Refused { status: 429 | 500, .. } if payment.channel_id().is_some() => {}
                Outcome::Refused { status, code, .. } => assert_eq!(status, 402, "{code}"),
            }
        }
        assert!(replies.len() <= 1, "one request was sold twice: {replies:?}");
        let reply = replies.first().map(|reply| serde_json::from_str::<Value>(reply).unwrap());
        assert!(
            purchase.reply.is_none() || purchase.reply == reply,
            "{:?} is lost",
            purchase.reply
        );
        let mut bundle = reply?;
        bundle["request"] = purchase.request.clone();
        let paid = settlement(&bundle);
        let verdict =
            self.verifier.verify(bundle, Some(node_key.parse().unwrap()), At::Unix(now()));
        assert!(verdict.is_valid(), "{}", json!(verdict));
        Some(paid)
    }
}
