//! A node that signs real receipts and misbehaves as told.

use std::collections::VecDeque;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};
use vin_client::{Network, NodeUrl, Token};
use vin_core::{ActionRequest, Nonce, Output, ReceiptDraft, SecretKey, manifest};

/// anvil's second development key.
pub(crate) const PAYER_KEY: &str =
    "59c6995e998f97a5a0044966f0945389dc9e86dae88c7a8412f4603b6b78690d";
pub(crate) const TEXT: &str = "Neap tide at the café ❤️\nSpring tide next.";

/// What to do with a call that needs no more payment. With no step left, the node serves it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Step {
    Serve,
    Refuse(u16, &'static str),
    HangUp,
    Hang,
    Page,
    EditText,
    Expired,
    /// Dated half an hour ago, and still valid.
    Backdated,
    NameOtherNonce,
    NameOtherAmount,
    NameNoPayment,
}

#[derive(Clone, Debug)]
pub(crate) struct Call {
    pub(crate) head: String,
    pub(crate) request: Value,
    pub(crate) payment: Option<Value>,
}

pub(crate) struct Node {
    pub(crate) url: NodeUrl,
    pub(crate) key: SecretKey,
    price: Option<u32>,
    /// The entries of `/v1/policies`. With none, it has no such route and serves any policy.
    pub(crate) policies: Mutex<Vec<Value>>,
    steps: Mutex<VecDeque<Step>>,
    calls: Mutex<Vec<Call>>,
}

impl Node {
    /// `price` is in millionths of a USDC on Base Sepolia.
    pub(crate) fn start(price: Option<u32>, steps: &[Step]) -> Arc<Self> {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}/prefix", listener.local_addr().unwrap()).parse().unwrap();
        let steps = Mutex::new(steps.iter().copied().collect());
        let node = Arc::new(Self {
            url,
            key: SecretKey::generate().unwrap(),
            price,
            policies: Mutex::default(),
            steps,
            calls: Mutex::default(),
        });
        let shared = node.clone();
        std::thread::spawn(move || {
            for stream in listener.incoming() {
                let node = shared.clone();
                std::thread::spawn(move || node.converse(stream.unwrap()));
            }
        });
        node
    }

    pub(crate) fn calls(&self) -> Vec<Call> {
        self.calls.lock().unwrap().clone()
    }

    /// The nonce of each authorization that was sent, repeats included.
    pub(crate) fn nonces(&self) -> Vec<Value> {
        let payments = self.calls().into_iter().filter_map(|call| call.payment);
        payments.map(|payment| payment["payload"]["authorization"]["nonce"].clone()).collect()
    }

    pub(crate) fn authorizations(&self) -> usize {
        self.nonces().iter().collect::<std::collections::HashSet<_>>().len()
    }

    pub(crate) fn wait_for_payments(&self, count: usize) {
        for _ in 0..6_000 {
            if self.nonces().len() >= count {
                return;
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        panic!("the payment never came");
    }

    fn converse(&self, mut stream: TcpStream) -> Option<()> {
        let mut reader = BufReader::new(stream.try_clone().ok()?);
        let lines: Vec<String> = (&mut reader)
            .lines()
            .map_while(Result::ok)
            .take_while(|line| !line.is_empty())
            .collect();
        let header =
            |name: &str| lines.iter().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "));
        let mut body =
            vec![0; header("content-length").map_or(0, |length| length.parse().unwrap())];
        reader.read_exact(&mut body).ok()?;
        let (status, reply) = match lines.first()?.as_str() {
            "GET /prefix/health HTTP/1.1" => {
                (200, json!({"ok": true, "node_pubkey": self.key.public()}).to_string())
            }
            "GET /prefix/v1/policies HTTP/1.1" if !self.policies.lock().unwrap().is_empty() => {
                (200, json!({"policies": *self.policies.lock().unwrap()}).to_string())
            }
            "POST /prefix/v1/generate HTTP/1.1" => {
                let decode =
                    |text| serde_json::from_slice(&BASE64_STANDARD.decode(text).unwrap()).unwrap();
                let (request, payment) = (
                    serde_json::from_slice(&body).unwrap(),
                    header("payment-signature").map(decode),
                );
                self.answer(Call { head: lines.join("\n"), request, payment }, reader)?
            }
            _ => (404, String::new()),
        };
        let headers = "connection: close\r\nretry-after: 0\r\nlocation: /prefix/v1/generate";
        write!(
            stream,
            "HTTP/1.1 {status} X\r\n{headers}\r\ncontent-length: {}\r\n\r\n{reply}",
            reply.len()
        )
        .ok()
    }

    fn answer(&self, call: Call, mut connection: impl Read) -> Option<(u16, String)> {
        let is_unpaid = self.price.is_some() && call.payment.is_none();
        let step = if is_unpaid {
            Some(Step::Refuse(402, "payment_required"))
        } else if !self.serves(&call.request["policy_id"]) {
            Some(Step::Refuse(403, "policy_not_supported"))
        } else {
            self.steps.lock().unwrap().pop_front()
        };
        self.calls.lock().unwrap().push(call.clone());
        match step.unwrap_or(Step::Serve) {
            Step::Refuse(status, code) => {
                let body = json!({"error": code, "message": "no\u{1b}[2J", "x402Version": 2, "accepts": [self.offer()]});
                Some((status, body.to_string()))
            }
            Step::HangUp => None,
            Step::Hang => connection.read_to_end(&mut Vec::new()).ok().and(None),
            Step::Page => Some((200, "<html>Sign in to this network</html>".to_owned())),
            step => Some((200, self.reply(&call, step).to_string())),
        }
    }

    fn serves(&self, id: &Value) -> bool {
        let policies = self.policies.lock().unwrap();
        policies.is_empty() || policies.iter().any(|policy| policy["policy_id"] == *id)
    }

    fn offer(&self) -> Value {
        json!({
            "scheme": "exact", "network": "eip155:84532", "amount": self.price.unwrap_or(0).to_string(),
            "asset": Token::usdc(Network::BASE_SEPOLIA).unwrap().address, "maxTimeoutSeconds": 86_400,
            "payTo": "0x3c44cdddb6a900fa2b585dd299e03d12fa4293bc",
        })
    }

    fn reply(&self, call: &Call, step: Step) -> Value {
        let (request, nonce) =
            (ActionRequest::from_value(call.request.clone()).unwrap(), Nonce::random().unwrap());
        let mut output = match request.action_type() {
            "compose_post" | "challenge_response" => {
                manifest::attach(TEXT.to_owned(), &nonce, &self.key)
            }
            _ => Output::plain(TEXT),
        };
        let (mut draft, mut proofs) = (ReceiptDraft::new(&request, &output, nonce), json!({}));
        if let Some(payment) = call.payment.as_ref().filter(|_| step != Step::NameNoPayment) {
            let (signed, other) =
                (&payment["payload"]["authorization"], format!("0x{}", "ab".repeat(32)));
            proofs["payment"] = json!({
                "network": "eip155:84532", "asset": self.offer()["asset"], "pay_to": signed["to"], "payer": signed["from"],
                "amount": if step == Step::NameOtherAmount { json!("1") } else { signed["value"].clone() },
                "nonce": if step == Step::NameOtherNonce { json!(other) } else { signed["nonce"].clone() },
                "transaction": other,
            });
            draft = draft.paid("x402", &other, &proofs["payment"]);
        }
        let issued = vin_support::now()
            - match step {
                Step::Expired => 7_200,
                Step::Backdated => 1_800,
                _ => 0,
            };
        if step == Step::EditText {
            output = Output::plain("Something else.");
        }
        json!({"output": output, "receipt": draft.sign(&self.key, issued, issued + 3_600), "proof_bundle": proofs})
    }
}
