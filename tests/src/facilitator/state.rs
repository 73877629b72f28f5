//! What the double's chain holds, and the faults that a test has asked for.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use base64::Engine;
use serde_json::Value;
use vin_support::now;
use vin_x402::{Address, B256, Network, Payment, Scheme, Token, Transfer};

use super::calls::{parsed, scheme, transfer};
use super::escrow::Escrow;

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

#[derive(Clone, Default)]
pub(super) struct SharedState(Arc<Mutex<ChainState>>);

/// Payer and nonce.
pub(super) type Key = (Address, B256);

#[derive(Default)]
pub(super) struct ChainState {
    pub(super) spent: BTreeMap<Key, Spend>,
    pub(super) by_hash: HashMap<B256, Key>,
    /// Those that may not have landed yet.
    pub(super) slow: Vec<Key>,
    pub(super) escrow: Escrow,
    pub(super) broke: HashSet<Address>,
    pub(super) refused: HashMap<Key, &'static str>,
    /// How far its clock is ahead of the system's.
    pub(super) ahead: u64,
    pub(super) queued: HashMap<Step, VecDeque<Fault>>,
    pub(super) script: Option<Box<dyn FnMut(Step) -> Fault + Send>>,
    pub(super) calls: HashMap<Step, usize>,
    pub(super) skips_signatures: bool,
    pub(super) has_late_logs: bool,
}

/// A nonce that is gone, or will be at `lands`.
#[derive(Clone)]
pub(super) struct Spend {
    /// `None` if it was cancelled.
    pub(super) transfer: Option<Transfer>,
    pub(super) scheme: Scheme,
    pub(super) transaction: B256,
    pub(super) lands: Instant,
    pub(super) second: u64,
    pub(super) is_awaited: bool,
}

impl SharedState {
    pub(super) fn lock(&self) -> MutexGuard<'_, ChainState> {
        self.0.lock().expect("no call has panicked")
    }

    pub(super) async fn charge_after(self, delay: Duration, call: Value) {
        tokio::time::sleep(delay).await;
        let _perhaps_too_late = self.lock().carry_out(&call, Duration::ZERO);
    }

    pub(super) async fn fault(&self, step: Step) -> Fault {
        let fault = {
            let state = &mut *self.lock();
            *state.calls.entry(step).or_default() += 1;
            let queued = state.queued.entry(step).or_default().pop_front();
            queued.or_else(|| Some(state.script.as_mut()?(step))).unwrap_or(Fault::None)
        };
        match fault {
            Fault::Slow(delay) => tokio::time::sleep(delay).await,
            Fault::Hang => std::future::pending().await,
            _ => return fault,
        }
        Fault::None
    }
}

impl ChainState {
    pub(super) fn now(&self) -> u64 {
        now() + self.ahead
    }

    /// The transfer that a call asks for, or why not. As in the official facilitator, time comes before the nonce.
    pub(super) fn judge(&self, call: &Value) -> Result<Transfer, &'static str> {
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
    pub(super) fn carry_out(
        &mut self,
        call: &Value,
        delay: Duration,
    ) -> Result<B256, &'static str> {
        if scheme(call) == Scheme::BatchSettlement {
            let now = self.now();
            self.escrow.apply(&call["paymentPayload"]["payload"], now)?;
            return Ok(B256::from(rand::random::<[u8; 32]>()));
        }
        Ok(self.spend(self.judge(call)?, Some(scheme(call)), delay))
    }

    /// Without a scheme, the nonce is cancelled.
    pub(super) fn spend(
        &mut self,
        transfer: Transfer,
        scheme: Option<Scheme>,
        delay: Duration,
    ) -> B256 {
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
    pub(super) fn awaited(&mut self, call: &Value) -> Option<Spend> {
        let transfer = transfer(call)?;
        let spend = self
            .spent
            .get_mut(&(transfer.payer, transfer.nonce))
            .filter(|spend| spend.is_awaited)?;
        spend.is_awaited = spend.lands > Instant::now();
        Some(spend.clone())
    }
}
