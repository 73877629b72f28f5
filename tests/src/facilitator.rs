//! A facilitator and its chain in one, in process: it keeps charges, accepts each nonce once, and fails on request.

pub mod market;
mod rpc;
pub mod shim;

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use base64::Engine;
use serde_json::{Value, json};
use vin_support::now;
use vin_x402::{
    Address, Amount, B256, Network, Payer, Payment, Policy, Settlement, SignedPayment, Token,
    Transfer,
};

use crate::served::Served;

/// The network that the double and the rig stand in for.
pub const NETWORK: &str = "eip155:84532";
/// An address to be paid.
pub const PAY_TO: &str = "0x3C44CdDdB6a900fa2b585dd299e03d12FA4293BC";
/// One of anvil's public development keys. On the rig it holds tokens; the double takes any key.
pub const PAYER_KEY: &str = "59c6995e998f97a5a0044966f0945389dc9e86dae88c7a8412f4603b6b78690d";

/// What one call to the double does. `/verify` treats throttling and charging as [`Fault::Fail`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// Behaves.
    None,
    /// Waits, then behaves.
    Slow(Duration),
    /// Refuses with this reason and moves nothing.
    Refuse(&'static str),
    /// Refuses this payment with this reason from now on, and yet charges it this much later.
    RefuseThenCharge(&'static str, Duration),
    /// Reports success in a transaction that does not exist.
    Invent,
    /// Answers 500 and moves nothing.
    Fail,
    /// Answers 429 and moves nothing.
    Throttle,
    /// Never answers and moves nothing.
    Hang,
    /// Charges, then answers 500.
    ChargeThenFail,
    /// Charges and never answers.
    ChargeThenHang,
    /// Charges and reports success, but names no transaction.
    ChargeWithoutHash,
    /// Answers `settlement_pending`, and the charge lands this much later. One repeat is told how it went.
    Pending(Duration),
}

/// Which call a fault is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Step {
    /// `/verify`.
    Verify,
    /// `/settle`.
    Settle,
}

/// The running double, on a thread of its own. It stops when dropped.
pub struct FacilitatorDouble {
    url: String,
    world: World,
    _server: Served,
}

#[derive(Clone, Default)]
struct World(Arc<Mutex<Books>>);

#[derive(Default)]
struct Books {
    spent: HashMap<(Address, B256), Spend>,
    broke: HashSet<Address>,
    refused: HashMap<(Address, B256), &'static str>,
    /// How far its clock is ahead of the system's.
    ahead: u64,
    queued: HashMap<Step, VecDeque<Fault>>,
    script: Option<Box<dyn FnMut(Step) -> Fault + Send>>,
    calls: HashMap<Step, usize>,
    skips_signatures: bool,
}

/// A nonce that is gone, or will be at `lands`.
#[derive(Clone)]
struct Spend {
    /// `None` if it was cancelled.
    transfer: Option<Transfer>,
    transaction: B256,
    lands: Instant,
    second: u64,
    is_awaited: bool,
}

impl FacilitatorDouble {
    /// Starts it on a free port. It answers at once and checks signatures.
    pub fn start() -> Self {
        let world = World::default();
        let kinds = json!({ "kinds": [{ "x402Version": 2, "scheme": "exact", "network": NETWORK }], "extensions": [], "signers": {} });
        let routes = Router::new()
            .route("/supported", get(Json(kinds)))
            .route("/verify", post(verify))
            .route("/settle", post(settle))
            .route("/rpc", post(rpc::answer))
            .with_state(world.clone());
        let server = Served::start(routes);
        Self { url: server.url(), world, _server: server }
    }

    /// For `--facilitator-url`.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// For `--rpc-url`.
    pub fn rpc_url(&self) -> String {
        format!("{}/rpc", self.url)
    }

    /// The flags of a node that sells through this double for 0.001 USDC, without `--rpc-url`.
    pub fn node_flags(&self) -> [&str; 8] {
        node_flags(&self.url)
    }

    /// Takes any signature from now on, so that a benchmark does not measure the double.
    pub fn skip_signatures(&self) {
        self.world.lock().skips_signatures = true;
    }

    /// Queues faults for the next calls of a step.
    pub fn next(&self, step: Step, faults: impl IntoIterator<Item = Fault>) {
        self.world.lock().queued.entry(step).or_default().extend(faults);
    }

    /// Decides every call for which nothing is queued.
    pub fn script(&self, script: impl FnMut(Step) -> Fault + Send + 'static) {
        self.world.lock().script = Some(Box::new(script));
    }

    /// How often a step has been called.
    pub fn calls(&self, step: Step) -> usize {
        self.world.lock().calls.get(&step).copied().unwrap_or(0)
    }

    /// Every transfer that has landed or is about to.
    pub fn charges(&self) -> Vec<Settlement> {
        let settlement = |spend: &Spend| {
            let mut fields = json!(spend.transfer?);
            fields["transaction"] = json!(spend.transaction);
            serde_json::from_value(fields).ok()
        };
        self.world.lock().spent.values().filter_map(settlement).collect()
    }

    /// Puts its clock forward.
    pub fn skip(&self, seconds: u64) {
        self.world.lock().ahead += seconds;
    }

    /// The chain gains the very transaction that a settlement names.
    pub fn mine(&self, Settlement { transfer, transaction, .. }: Settlement) {
        self.submit(transfer);
        let key = (transfer.payer, transfer.nonce);
        self.world.lock().spent.entry(key).and_modify(|spend| spend.transaction = transaction);
    }

    /// Leaves a payer without funds.
    pub fn empty_account(&self, payer: Address) {
        self.world.lock().broke.insert(payer);
    }

    /// The payer cancels an authorization on the chain.
    pub fn cancel(&self, transfer: &Transfer) {
        self.world.lock().spend((transfer.payer, transfer.nonce), None, Duration::ZERO);
    }

    /// Someone other than the facilitator makes a transfer, which spends its nonce.
    pub fn submit(&self, transfer: Transfer) {
        self.world.lock().spend((transfer.payer, transfer.nonce), Some(transfer), Duration::ZERO);
    }
}

pub(crate) fn node_flags(facilitator_url: &str) -> [&str; 8] {
    [
        "--pay-to",
        PAY_TO,
        "--price",
        "0.001",
        "--network",
        NETWORK,
        "--facilitator-url",
        facilitator_url,
    ]
}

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

impl World {
    fn lock(&self) -> MutexGuard<'_, Books> {
        self.0.lock().expect("no call has panicked")
    }

    async fn charge_after(self, delay: Duration, call: Value) {
        tokio::time::sleep(delay).await;
        let mut books = self.lock();
        if let Ok(transfer) = books.judge(&call) {
            books.spend((transfer.payer, transfer.nonce), Some(transfer), Duration::ZERO);
        }
    }

    async fn fault(&self, step: Step) -> Fault {
        let fault = {
            let books = &mut *self.lock();
            *books.calls.entry(step).or_default() += 1;
            let queued = books.queued.entry(step).or_default().pop_front();
            queued.or_else(|| Some(books.script.as_mut()?(step))).unwrap_or(Fault::None)
        };
        match fault {
            Fault::Slow(delay) => tokio::time::sleep(delay).await,
            Fault::Hang => std::future::pending().await,
            _ => return fault,
        }
        Fault::None
    }
}

impl Books {
    fn now(&self) -> u64 {
        now() + self.ahead
    }

    /// The transfer that a call asks for, or why not. As in the official facilitator, time comes before the nonce.
    fn judge(&self, call: &Value) -> Result<Transfer, &'static str> {
        let (payload, offer) = (&call["paymentPayload"], &call["paymentRequirements"]);
        let (transfer, signed) =
            (transfer(call).ok_or("invalid_payload")?, &payload["payload"]["authorization"]);
        let is_signed = || {
            let (name, version) =
                (offer["extra"]["name"].as_str()?, offer["extra"]["version"].as_str()?);
            let token = Token::new(transfer.network, transfer.asset, name, version, 6);
            let header = base64::engine::general_purpose::STANDARD.encode(payload.to_string());
            Some(Payment::parse(header.as_bytes()).ok()?.is_signed_by_payer(&token))
        };
        if transfer.network != Network::BASE_SEPOLIA {
            Err("invalid_network")
        } else if !self.skips_signatures && is_signed() != Some(true) {
            Err("invalid_exact_evm_signature")
        } else if parsed(&offer["payTo"]) != Some(transfer.pay_to) {
            Err("invalid_exact_evm_recipient_mismatch")
        } else if offer["amount"] != signed["value"] {
            Err("invalid_exact_evm_payload_authorization_value_mismatch")
        } else if parsed(&signed["validBefore"]).is_some_and(|end: u64| end <= self.now()) {
            Err("invalid_exact_evm_payload_authorization_valid_before")
        } else if self.spent.contains_key(&(transfer.payer, transfer.nonce)) {
            Err("invalid_exact_evm_nonce_already_used")
        } else if self.broke.contains(&transfer.payer) {
            Err("invalid_exact_evm_insufficient_balance")
        } else {
            Ok(transfer)
        }
    }

    fn spend(&mut self, key: (Address, B256), transfer: Option<Transfer>, delay: Duration) -> B256 {
        let transaction = B256::from(rand::random::<[u8; 32]>());
        let (lands, is_awaited) = (Instant::now() + delay, !delay.is_zero());
        let second = self.now();
        self.spent
            .entry(key)
            .or_insert(Spend { transfer, transaction, lands, second, is_awaited })
            .transaction
    }

    /// A pending transaction that nobody has been told the end of.
    fn awaited(&mut self, call: &Value) -> Option<Spend> {
        let transfer = transfer(call)?;
        let spend = self
            .spent
            .get_mut(&(transfer.payer, transfer.nonce))
            .filter(|spend| spend.is_awaited)?;
        spend.is_awaited = spend.lands > Instant::now();
        Some(spend.clone())
    }
}

fn parsed<T: std::str::FromStr>(text: &Value) -> Option<T> {
    text.as_str()?.parse().ok()
}

fn transfer(call: &Value) -> Option<Transfer> {
    let (offer, signed) =
        (&call["paymentRequirements"], &call["paymentPayload"]["payload"]["authorization"]);
    let fields = json!({
        "network": offer["network"], "asset": offer["asset"],
        "pay_to": signed["to"], "amount": signed["value"], "payer": signed["from"], "nonce": signed["nonce"],
    });
    serde_json::from_value(fields).ok()
}

async fn verify(State(world): State<World>, Json(call): Json<Value>) -> Response {
    let verdict = match world.fault(Step::Verify).await {
        Fault::None => world.lock().judge(&call),
        Fault::Refuse(reason) => Err(reason),
        _ => return StatusCode::INTERNAL_SERVER_ERROR.into_response(),
    };
    match verdict {
        Ok(transfer) => Json(json!({ "isValid": true, "payer": transfer.payer })).into_response(),
        Err(reason) => {
            (StatusCode::BAD_REQUEST, Json(json!({ "isValid": false, "invalidReason": reason })))
                .into_response()
        }
    }
}

async fn settle(State(world): State<World>, Json(call): Json<Value>) -> Response {
    let reply = |transaction: Option<B256>, reason: Option<&str>| {
        let transaction = transaction.map_or_else(String::new, |hash| hash.to_string());
        let mut body =
            json!({ "success": reason.is_none(), "transaction": transaction, "network": NETWORK });
        if let Some(reason) = reason {
            body["errorReason"] = reason.into();
        }
        Json(body).into_response()
    };
    let fault = world.fault(Step::Settle).await;
    let key = transfer(&call).map(|transfer| (transfer.payer, transfer.nonce));
    let refused = key.and_then(|key| world.lock().refused.get(&key).copied());
    let charged = match refused.map_or(fault, Fault::Refuse) {
        Fault::Invent => Ok(B256::from(rand::random::<[u8; 32]>())),
        Fault::RefuseThenCharge(reason, delay) => {
            world.lock().refused.extend(key.map(|key| (key, reason)));
            tokio::spawn(world.clone().charge_after(delay, call));
            Err(reason)
        }
        Fault::Throttle => return StatusCode::TOO_MANY_REQUESTS.into_response(),
        Fault::Fail => return StatusCode::INTERNAL_SERVER_ERROR.into_response(),
        Fault::Refuse(reason) => Err(reason),
        _ => {
            let mut books = world.lock();
            if let Some(spend) = books.awaited(&call) {
                return reply(
                    Some(spend.transaction),
                    spend.is_awaited.then_some("settlement_pending"),
                );
            }
            let delay = if let Fault::Pending(delay) = fault { delay } else { Duration::ZERO };
            books.judge(&call).map(|transfer| {
                books.spend((transfer.payer, transfer.nonce), Some(transfer), delay)
            })
        }
    };
    match (charged, fault) {
        (Err(reason), _) => reply(None, Some(reason)),
        (_, Fault::ChargeThenFail) => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
        (_, Fault::ChargeThenHang) => std::future::pending().await,
        (_, Fault::ChargeWithoutHash) => reply(None, None),
        (Ok(transaction), Fault::Pending(_)) => {
            reply(Some(transaction), Some("settlement_pending"))
        }
        (Ok(transaction), _) => reply(Some(transaction), None),
    }
}
