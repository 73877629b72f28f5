//! The running double, and what a test can ask of it.

use std::time::Duration;

use axum::routing::{get, post};
use axum::{Json, Router};
use serde_json::json;
use vin_x402::{Address, B256, Scheme, Settlement, Transfer};

use super::escrow::Funds;
use super::routes::{settle, verify};
use super::rpc;
use super::settings::{NETWORK, SCHEMES, node_flags};
use super::state::{Fault, SharedState, Spend, Step};
use crate::served::Served;

/// The running double, on a thread of its own. It stops when dropped.
pub struct FacilitatorDouble {
    url: String,
    shared: SharedState,
    _server: Served,
}

impl FacilitatorDouble {
    /// Starts it on a free port. It answers at once and checks signatures.
    pub fn start() -> Self {
        let shared = SharedState::default();
        let kinds = SCHEMES.map(|scheme| {
            let extra = json!({ "facilitatorAddress": Address::repeat_byte(0xfa) });
            json!({ "x402Version": 2, "scheme": scheme, "network": NETWORK, "extra": extra })
        });
        let kinds = json!({ "kinds": kinds, "extensions": [], "signers": {} });
        let routes = Router::new()
            .route("/supported", get(Json(kinds)))
            .route("/verify", post(verify))
            .route("/settle", post(settle))
            .route("/rpc", post(rpc::answer))
            .with_state(shared.clone());
        let server = Served::start(routes);
        Self { url: server.url(), shared, _server: server }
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
        self.shared.lock().skips_signatures = true;
    }

    /// Queues faults for the next calls of a step.
    pub fn next(&self, step: Step, faults: impl IntoIterator<Item = Fault>) {
        self.shared.lock().queued.entry(step).or_default().extend(faults);
    }

    /// Decides every call for which nothing is queued.
    pub fn script(&self, script: impl FnMut(Step) -> Fault + Send + 'static) {
        self.shared.lock().script = Some(Box::new(script));
    }

    /// How often a step has been called.
    pub fn calls(&self, step: Step) -> usize {
        self.shared.lock().calls.get(&step).copied().unwrap_or(0)
    }

    /// Every transfer that has landed or is about to.
    pub fn charges(&self) -> Vec<Settlement> {
        let settlement = |spend: &Spend| {
            let mut fields = json!(spend.transfer?);
            fields["transaction"] = json!(spend.transaction);
            fields["scheme"] = json!(spend.scheme);
            serde_json::from_value(fields).ok()
        };
        self.shared.lock().spent.values().filter_map(settlement).collect()
    }

    /// All that the payee has received: transfers, and the escrow's payouts.
    pub fn gained(&self) -> u128 {
        let transfers: u128 = self.charges().iter().map(|it| it.transfer.amount.units()).sum();
        transfers + self.shared.lock().escrow.paid_out
    }

    /// How many claims the escrow has had.
    pub fn claims(&self) -> usize {
        self.shared.lock().escrow.claims
    }

    /// What the escrow holds for a channel.
    pub fn funds(&self, channel: B256) -> Funds {
        self.shared.lock().escrow.channels.get(&channel).copied().unwrap_or_default()
    }

    /// A payer asks for all that is not claimed.
    pub fn begin_withdrawal(&self, channel: B256) {
        let state = &mut *self.shared.lock();
        let now = state.now();
        let funds = state.escrow.channels.entry(channel).or_default();
        (funds.withdrawing, funds.withdrawing_since) = (funds.balance - funds.claimed, now);
    }

    /// A payer asks for one unit.
    pub fn begin_small_withdrawal(&self, channel: B256) {
        self.begin_withdrawal(channel);
        self.shared.lock().escrow.channels.entry(channel).or_default().withdrawing = 1;
    }

    /// The delay has passed, and the payer takes whatever of that is still not claimed.
    pub fn finish_withdrawal(&self, channel: B256) {
        let mut state = self.shared.lock();
        let funds = state.escrow.channels.entry(channel).or_default();
        funds.balance -= funds.withdrawing.min(funds.balance - funds.claimed);
        (funds.withdrawing, funds.withdrawing_since) = (0, 0);
    }

    /// Whether searches of its logs find nothing, as when an endpoint's index is behind.
    pub fn delay_logs(&self, are_late: bool) {
        self.shared.lock().has_late_logs = are_late;
    }

    /// Puts its clock forward.
    pub fn skip(&self, seconds: u64) {
        self.shared.lock().ahead += seconds;
    }

    /// The chain gains the very transaction that a settlement names.
    pub fn mine(&self, Settlement { transfer, transaction, .. }: Settlement) {
        self.submit(transfer);
        let key = (transfer.payer, transfer.nonce);
        let mut state = self.shared.lock();
        state.spent.entry(key).and_modify(|spend| spend.transaction = transaction);
        state.by_hash.insert(transaction, key);
    }

    /// Leaves a payer without funds.
    pub fn empty_account(&self, payer: Address) {
        self.shared.lock().broke.insert(payer);
    }

    /// The payer cancels an authorization on the chain.
    pub fn cancel(&self, transfer: &Transfer) {
        self.shared.lock().spend(*transfer, None, Duration::ZERO);
    }

    /// The payer has the `upto` proxy make a transfer, which spends its nonce.
    pub fn pull(&self, transfer: Transfer) {
        self.shared.lock().spend(transfer, Some(Scheme::Upto), Duration::ZERO);
    }

    /// Someone other than the facilitator makes a transfer, which spends its nonce.
    pub fn submit(&self, transfer: Transfer) {
        self.shared.lock().spend(transfer, Some(Scheme::Exact), Duration::ZERO);
    }
}
