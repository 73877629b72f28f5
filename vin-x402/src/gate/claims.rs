//! Turning vouchers into money: claiming them in the escrow, and having it pay out.
//!
//! Claims are cumulative and payouts take what is there, so repeating either is harmless. Only the
//! chain says that a claim has been booked.

use std::time::Duration;

use alloy_primitives::{Address, B256};
use alloy_sol_types::SolStruct;
use serde_json::{Value, json};
use tokio::time::sleep;
use vin_store::{Commit, Expect, StoreError, Table, Write};

use super::accounts::{Account, Unclaimed, unclaimed};
use super::channels::PAYOUTS;
use super::config::{Batching, Stage};
use super::interrupted::Interrupted;
use super::shared::Shared;
use crate::escrow::{abi, escrow_domain};
use crate::facilitator::{self, Failure};
use crate::reason::Reason;
use crate::scheme::{self, Price};
use crate::{Amount, Chain, Token};

/// Its one entry keeps other replicas from claiming at the same time, and paying the fees twice.
const CLAIMING: Table = Table::new("claiming");
/// The most that hosted facilitators take in one claim.
const CHANNELS_IN_A_CLAIM: usize = 25;
/// How long a stop waits for its claims.
const LAST_CLAIM: Duration = Duration::from_secs(30);
/// How often it tries, since an endpoint may show a claim only some blocks later.
const LAST_ROUNDS: u32 = 3;

/// Whether a round of claims left something that was due.
#[derive(Clone, Copy, PartialEq)]
enum Round {
    Done,
    Unfinished,
}

impl Shared {
    /// Claims whatever falls due, for as long as the gate runs.
    pub(super) async fn claim_in_time(&self, chain: &Chain, batching: &Batching) {
        let mut failures = 0;
        loop {
            let round = self.claim_due(chain, batching).await.unwrap_or_else(|error| {
                tracing::warn!(%error, "vouchers wait to be claimed");
                Round::Unfinished
            });
            failures = if round == Round::Done { 0 } else { (failures + 1).min(5) };
            sleep(self.config.reconcile_every.saturating_mul(1 << failures)).await;
        }
    }

    pub(super) async fn claim_all(&self, chain: &Chain, batching: &Batching) {
        let round = async || {
            let mut owed = unclaimed(self.sales.store.as_ref(), self.config.now()).await?;
            owed.retain(|owed| self.can_claim(batching, owed));
            self.claim_and_pay_out(chain, batching, &owed).await
        };
        let claiming = async {
            for pauses in 0..LAST_ROUNDS {
                sleep(self.config.reconcile_every.saturating_mul(pauses)).await;
                if matches!(round().await, Ok(Round::Done)) {
                    return true;
                }
            }
            false
        };
        if tokio::time::timeout(LAST_CLAIM, claiming).await != Ok(true) {
            tracing::error!("vouchers are left unclaimed; start again before a withdrawal can end");
        }
    }

    /// Asks the chain about each channel that is owed something, ten a second at most.
    pub(super) async fn watch_withdrawals(&self, chain: &Chain, batching: &Batching) {
        loop {
            if let Err(error) = self.look_for_withdrawals(chain, batching).await {
                tracing::warn!(%error, "channels could not be watched for withdrawals");
            }
            sleep(self.config.reconcile_every.saturating_mul(5)).await;
        }
    }

    async fn look_for_withdrawals(
        &self,
        chain: &Chain,
        batching: &Batching,
    ) -> Result<(), Interrupted> {
        let mut outcome = Ok(());
        for owed in unclaimed(self.sales.store.as_ref(), self.config.now()).await? {
            if owed.claim_by.is_some() || !self.can_claim(batching, &owed) {
                continue;
            }
            let look = async {
                if chain.is_withdrawing(owed.channel_id).await? {
                    self.read_again(chain, owed.channel_id).await?;
                }
                Ok(())
            };
            // One failure must not hide the channels after it.
            outcome = look.await.and(outcome);
            sleep(self.config.reconcile_every / 20).await;
        }
        outcome
    }

    async fn claim_due(&self, chain: &Chain, batching: &Batching) -> Result<Round, Interrupted> {
        let now = self.config.now();
        let mut owed = unclaimed(self.sales.store.as_ref(), now).await?;
        let token = &self.config.token;
        let in_token = |it: &&Unclaimed| (it.network, it.asset) == (token.network, token.address);
        if let Some(observer) = &self.config.observer {
            observer.unclaimed(sum(owed.iter().filter(in_token)));
        }
        owed.retain(|owed| self.can_claim(batching, owed));
        let is_old =
            |it: &Unclaimed| it.since.saturating_add(batching.claim_every.as_secs()) <= now;
        if sum(&owed) < batching.claim_at && !owed.iter().any(is_old) {
            owed.retain(|owed| owed.claim_by.is_some());
        }
        let is_idle = owed.is_empty() && self.sales.scan(PAYOUTS, &[], None, 1).await?.is_empty();
        if is_idle || !self.take_claim_lease().await? {
            return Ok(Round::Done);
        }
        self.claim_and_pay_out(chain, batching, &owed).await
    }

    fn can_claim(&self, batching: &Batching, owed: &Unclaimed) -> bool {
        (owed.network, owed.claim_key) == (self.config.token.network, batching.key.address)
    }

    async fn take_claim_lease(&self) -> Result<bool, StoreError> {
        if self.config.sole_owner {
            return Ok(true);
        }
        let lease = Write::put(CLAIMING, "", "").until(self.config.lease_end());
        Ok(self.sales.commit(vec![lease.expecting(Expect::Absent)]).await? == Commit::Applied)
    }

    async fn claim_and_pay_out(
        &self,
        chain: &Chain,
        batching: &Batching,
        owed: &[Unclaimed],
    ) -> Result<Round, Interrupted> {
        let mut owed = owed.to_vec();
        owed.sort_by_key(|owed| owed.claim_by.unwrap_or(u64::MAX));
        let mut round = Round::Done;
        for some in owed.chunks(CHANNELS_IN_A_CLAIM) {
            if self.claim(chain, batching, some).await? == Round::Unfinished {
                round = Round::Unfinished;
            }
        }
        Ok(if self.pay_out(batching).await? == Round::Done { round } else { Round::Unfinished })
    }

    async fn claim(
        &self,
        chain: &Chain,
        batching: &Batching,
        owed: &[Unclaimed],
    ) -> Result<Round, Interrupted> {
        // An earlier claim may have landed, and one channel that was emptied would fail them all.
        let mut accounts = Vec::new();
        for owed in owed {
            accounts.extend(self.read_again(chain, owed.channel_id).await?);
        }
        accounts.retain(|account| account.unclaimed() != Amount::ZERO);
        let Some(first) = accounts.first() else { return Ok(Round::Done) };
        let mut payload = signed_claims(batching, &accounts);
        payload.insert("type".to_owned(), "claim".into());
        let (receiver, token) = (first.config.receiver, first.config.token);
        match self.submit(batching, receiver, token, payload.into()).await {
            Ok(transaction) => {
                tracing::info!(%transaction, channels = accounts.len(), "vouchers were claimed");
            }
            Err(failure) => self.note_failure("a claim of vouchers failed", &failure),
        }
        let mut round = Round::Done;
        for account in accounts {
            let shown = self.read_channel(chain, account.config).await?.account;
            if shown.escrowed.claimed < account.claimable() {
                round = Round::Unfinished;
            }
        }
        Ok(round)
    }

    async fn pay_out(&self, batching: &Batching) -> Result<Round, StoreError> {
        let mut round = Round::Done;
        for entry in self.sales.scan(PAYOUTS, &[], None, CHANNELS_IN_A_CLAIM).await? {
            let (receiver, token) = entry.key.split_at(entry.key.len() / 2);
            let (Ok(receiver), Ok(token)) = (receiver.try_into(), token.try_into()) else {
                continue;
            };
            let payload = json!({ "type": "settle", "receiver": receiver, "token": token });
            match self.submit(batching, receiver, token, payload).await {
                Ok(transaction) => tracing::info!(%transaction, "claimed vouchers were paid out"),
                Err(failure) if failure.reason == Reason::NOTHING_TO_PAY_OUT => {}
                Err(failure) => {
                    self.note_failure("a payout of claimed vouchers failed", &failure);
                    round = Round::Unfinished;
                    continue;
                }
            }
            let paid = Write::delete(PAYOUTS, entry.key).expecting(Expect::Value(entry.value));
            if self.sales.commit(vec![paid]).await? != Commit::Applied {
                round = Round::Unfinished;
            }
        }
        Ok(round)
    }

    async fn read_again(&self, chain: &Chain, id: B256) -> Result<Option<Account>, Interrupted> {
        let Some(record) = self.stored_account(id).await? else { return Ok(None) };
        Ok(Some(self.read_channel(chain, record.account.config).await?.account))
    }

    /// Has the facilitator send a call of the seller's own to the escrow.
    pub(super) async fn submit(
        &self,
        batching: &Batching,
        pay_to: Address,
        token: Address,
        payload: Value,
    ) -> Result<B256, Failure> {
        let config = &self.config;
        let token = &Token { address: token, ..config.token.clone() };
        let price = Price { token, pay_to, amount: Amount::ZERO };
        let offer = scheme::voucher_offer(price, config.time_offered(), batching.terms());
        let request = facilitator::own_request(&payload, &offer);
        config.timed(Stage::Settle, self.facilitator.settle(request, config.settle_timeout)).await
    }

    pub(super) fn note_failure(&self, what: &str, Failure { reason, detail, .. }: &Failure) {
        self.config.count_failure(*reason);
        tracing::warn!(reason = reason.code, detail, "{what}");
    }
}

/// The members `claims` and `claimAuthorizerSignature`, for all that these channels have earned.
pub(super) fn signed_claims(
    batching: &Batching,
    accounts: &[Account],
) -> serde_json::Map<String, Value> {
    let claimed = || accounts.iter().filter_map(|account| Some((account, account.voucher?)));
    let entries = claimed().map(|(account, voucher)| abi::ClaimEntry {
        channelId: account.id,
        maxClaimableAmount: voucher.max.units(),
        totalClaimed: account.claimable().min(voucher.max).units(),
    });
    let batch = abi::ClaimBatch { claims: entries.collect() };
    let claims = claimed().map(|(account, voucher)| {
        json!({
            "voucher": { "channel": account.config, "maxClaimableAmount": voucher.max },
            "signature": voucher.signature,
            "totalClaimed": account.claimable().min(voucher.max),
        })
    });
    let mut members = serde_json::Map::from_iter([("claims".to_owned(), claims.collect())]);
    if let Some(first) = accounts.first() {
        let signature = batching.key.sign(batch.eip712_signing_hash(&escrow_domain(first.network)));
        members.insert("claimAuthorizerSignature".to_owned(), json!(signature));
    }
    members
}

fn sum<'a>(owed: impl IntoIterator<Item = &'a Unclaimed>) -> Amount {
    owed.into_iter().fold(Amount::ZERO, |sum, owed| sum.saturating_add(owed.amount))
}
