//! A facilitator and its chain in one, in process: it keeps charges, accepts each nonce once, and fails on request.

mod escrow;
pub mod market;
mod rpc;
pub mod shim;

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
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
    Address, Amount, B256, Network, Payer, Payment, Policy, Scheme, Settlement, SignedPayment,
    Token, Transfer,
};

use self::escrow::Escrow;
pub use self::escrow::Funds;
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

/// Payer and nonce.
type Key = (Address, B256);

#[derive(Default)]
struct Books {
    spent: BTreeMap<Key, Spend>,
    by_hash: HashMap<B256, Key>,
    /// Those that may not have landed yet.
    slow: Vec<Key>,
    escrow: Escrow,
    broke: HashSet<Address>,
    refused: HashMap<Key, &'static str>,
    /// How far its clock is ahead of the system's.
    ahead: u64,
    queued: HashMap<Step, VecDeque<Fault>>,
    script: Option<Box<dyn FnMut(Step) -> Fault + Send>>,
    calls: HashMap<Step, usize>,
    skips_signatures: bool,
    has_late_logs: bool,
}

/// A nonce that is gone, or will be at `lands`.
#[derive(Clone)]
struct Spend {
    /// `None` if it was cancelled.
    transfer: Option<Transfer>,
    scheme: Scheme,
    transaction: B256,
    lands: Instant,
    second: u64,
    is_awaited: bool,
}

impl FacilitatorDouble {
    /// Starts it on a free port. It answers at once and checks signatures.
    pub fn start() -> Self {
        let world = World::default();
        let kinds = crate::metered::SCHEMES.map(|scheme| {
            let extra = json!({ "facilitatorAddress": Address::repeat_byte(0xfa) });
            json!({ "x402Version": 2, "scheme": scheme, "network": NETWORK, "extra": extra })
        });
        let kinds = json!({ "kinds": kinds, "extensions": [], "signers": {} });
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
            fields["scheme"] = json!(spend.scheme);
            serde_json::from_value(fields).ok()
        };
        self.world.lock().spent.values().filter_map(settlement).collect()
    }

    /// All that the payee has received: transfers, and the escrow's payouts.
    pub fn gained(&self) -> u128 {
        let transfers: u128 = self.charges().iter().map(|it| it.transfer.amount.units()).sum();
        transfers + self.world.lock().escrow.paid_out
    }

    /// How many claims the escrow has had.
    pub fn claims(&self) -> usize {
        self.world.lock().escrow.claims
    }

    /// What the escrow holds for a channel.
    pub fn funds(&self, channel: B256) -> Funds {
        self.world.lock().escrow.channels.get(&channel).copied().unwrap_or_default()
    }

    /// A payer asks for all that is not claimed.
    pub fn begin_withdrawal(&self, channel: B256) {
        let books = &mut *self.world.lock();
        let now = books.now();
        let funds = books.escrow.channels.entry(channel).or_default();
        (funds.withdrawing, funds.withdrawing_since) = (funds.balance - funds.claimed, now);
    }

    /// A payer asks for one unit.
    pub fn begin_small_withdrawal(&self, channel: B256) {
        self.begin_withdrawal(channel);
        self.world.lock().escrow.channels.entry(channel).or_default().withdrawing = 1;
    }

    /// The delay has passed, and the payer takes whatever of that is still not claimed.
    pub fn finish_withdrawal(&self, channel: B256) {
        let mut books = self.world.lock();
        let funds = books.escrow.channels.entry(channel).or_default();
        funds.balance -= funds.withdrawing.min(funds.balance - funds.claimed);
        (funds.withdrawing, funds.withdrawing_since) = (0, 0);
    }

    /// Whether searches of its logs find nothing, as when an endpoint's index is behind.
    pub fn delay_logs(&self, are_late: bool) {
        self.world.lock().has_late_logs = are_late;
    }

    /// Puts its clock forward.
    pub fn skip(&self, seconds: u64) {
        self.world.lock().ahead += seconds;
    }

    /// The chain gains the very transaction that a settlement names.
    pub fn mine(&self, Settlement { transfer, transaction, .. }: Settlement) {
        self.submit(transfer);
        let key = (transfer.payer, transfer.nonce);
        let mut books = self.world.lock();
        books.spent.entry(key).and_modify(|spend| spend.transaction = transaction);
        books.by_hash.insert(transaction, key);
    }

    /// Leaves a payer without funds.
    pub fn empty_account(&self, payer: Address) {
        self.world.lock().broke.insert(payer);
    }

    /// The payer cancels an authorization on the chain.
    pub fn cancel(&self, transfer: &Transfer) {
        self.world.lock().spend(*transfer, None, Duration::ZERO);
    }

    /// The payer has the `upto` proxy make a transfer, which spends its nonce.
    pub fn pull(&self, transfer: Transfer) {
        self.world.lock().spend(transfer, Some(Scheme::Upto), Duration::ZERO);
    }

    /// Someone other than the facilitator makes a transfer, which spends its nonce.
    pub fn submit(&self, transfer: Transfer) {
        self.world.lock().spend(transfer, Some(Scheme::Exact), Duration::ZERO);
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
        let _perhaps_too_late = self.lock().carry_out(&call, Duration::ZERO);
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
        let transfer = transfer(call).ok_or("invalid_payload")?;
        let permit = &payload["payload"]["permit2Authorization"];
        let (most, end) = match scheme(call) {
            Scheme::Upto => (
                &permit["permitted"]["amount"],
                parsed(&permit["deadline"]).map(|last: u64| last + 1),
            ),
            _ => (&offer["amount"], parsed(&payload["payload"]["authorization"]["validBefore"])),
        };
        let is_signed = || {
            let (name, version) =
                (offer["extra"]["name"].as_str()?, offer["extra"]["version"].as_str()?);
            let token = Token::new(transfer.network, transfer.asset, name, version, 6);
            let header = base64::engine::general_purpose::STANDARD.encode(payload.to_string());
            let payment = Payment::parse_among(header.as_bytes(), &[scheme(call)]).ok()?;
            Some(payment.is_signed_by_payer(&token))
        };
        if transfer.network != Network::BASE_SEPOLIA {
            Err("invalid_network")
        } else if !self.skips_signatures && is_signed() != Some(true) {
            Err("invalid_exact_evm_signature")
        } else if parsed(&offer["payTo"]) != Some(transfer.pay_to) {
            Err("invalid_exact_evm_recipient_mismatch")
        } else if parsed(&offer["amount"]) != Some(transfer.amount)
            || parsed(most) < Some(transfer.amount)
        {
            Err("invalid_exact_evm_payload_authorization_value_mismatch")
        } else if end.is_some_and(|end| end <= self.now()) {
            Err("invalid_exact_evm_payload_authorization_valid_before")
        } else if self.spent.contains_key(&(transfer.payer, transfer.nonce)) {
            match scheme(call) {
                Scheme::Upto => Err("permit2_simulation_failed"),
                _ => Err("invalid_exact_evm_nonce_already_used"),
            }
        } else if self.broke.contains(&transfer.payer) {
            Err("invalid_exact_evm_insufficient_balance")
        } else {
            Ok(transfer)
        }
    }

    /// The transaction that a call of `/settle` leads to. The escrow's land at once.
    fn carry_out(&mut self, call: &Value, delay: Duration) -> Result<B256, &'static str> {
        if scheme(call) == Scheme::BatchSettlement {
            let now = self.now();
            self.escrow.apply(&call["paymentPayload"]["payload"], now)?;
            return Ok(B256::from(rand::random::<[u8; 32]>()));
        }
        Ok(self.spend(self.judge(call)?, Some(scheme(call)), delay))
    }

    /// Without a scheme, the nonce is cancelled.
    fn spend(&mut self, transfer: Transfer, scheme: Option<Scheme>, delay: Duration) -> B256 {
        let key = (transfer.payer, transfer.nonce);
        let spend = Spend {
            transfer: scheme.map(|_| transfer),
            scheme: scheme.unwrap_or_default(),
            transaction: B256::from(rand::random::<[u8; 32]>()),
            lands: Instant::now() + delay,
            second: self.now(),
            is_awaited: !delay.is_zero(),
        };
        let transaction = self.spent.entry(key).or_insert(spend).transaction;
        self.by_hash.insert(transaction, key);
        self.slow.push(key);
        self.slow.retain(|key| self.spent[key].lands > Instant::now());
        transaction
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

fn scheme(call: &Value) -> Scheme {
    parsed(&call["paymentRequirements"]["scheme"]).unwrap_or_default()
}

fn transfer(call: &Value) -> Option<Transfer> {
    let (offer, payload) = (&call["paymentRequirements"], &call["paymentPayload"]["payload"]);
    let (signed, permit) = (&payload["authorization"], &payload["permit2Authorization"]);
    let mut fields = match scheme(call) {
        Scheme::Upto => json!({
            "pay_to": permit["witness"]["to"], "amount": offer["amount"], "payer": permit["from"],
            "nonce": B256::from(parsed::<alloy_primitives::U256>(&permit["nonce"])?),
        }),
        _ => json!({
            "pay_to": signed["to"], "amount": signed["value"], "payer": signed["from"], "nonce": signed["nonce"],
        }),
    };
    fields["network"] = offer["network"].clone();
    fields["asset"] = offer["asset"].clone();
    serde_json::from_value(fields).ok()
}

async fn verify(State(world): State<World>, Json(call): Json<Value>) -> Response {
    let verdict = match world.fault(Step::Verify).await {
        Fault::None if scheme(&call) == Scheme::BatchSettlement => {
            let books = world.lock();
            books.escrow.judge(&call["paymentPayload"]["payload"], books.now())
        }
        Fault::None => world.lock().judge(&call).map(drop),
        Fault::Refuse(reason) => Err(reason),
        _ => return StatusCode::INTERNAL_SERVER_ERROR.into_response(),
    };
    match verdict {
        Ok(()) => Json(json!({ "isValid": true })).into_response(),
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
            books.carry_out(&call, delay)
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
