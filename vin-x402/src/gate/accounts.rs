//! The seller's account of each channel, as it is stored: a byte for the format, then JSON.
//!
//! A channel's total changes only in the commit that stores a reply, under the channel's one open
//! sale.

use alloy_primitives::{Address, B256};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use vin_store::{Expect, Store, StoreError, Table, Write};

use crate::escrow::{ChannelConfig, SignedVoucher};
use crate::wire::{ChannelState, Uint};
use crate::{Amount, Escrowed, Network, Voucher};

const FORMAT: u8 = 1;
const PAGE: usize = 256;
/// The seconds for which a channel that is owed nothing is remembered. The chain has its total too.
const IDLE: u64 = 90 * 86_400;

/// Channel id → [`Account`].
const CHANNELS: Table = Table::new("channels");
/// Channel id → [`Unclaimed`].
const UNCLAIMED: Table = Table::new("unclaimed");

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Account {
    pub(super) id: B256,
    pub(super) network: Network,
    pub(super) config: ChannelConfig,
    /// The sum of all charges.
    pub(super) total: Amount,
    /// The highest that was charged to, which so covers the total.
    pub(super) voucher: Option<SignedVoucher>,
    pub(super) escrowed: Escrowed,
    /// When the chain showed that.
    pub(super) read_at: u64,
    pub(super) last_refund: Option<SignedRefund>,
    /// When the oldest charge that is not claimed was made.
    owed_since: u64,
}

/// A refund that the seller has signed. Anyone can submit it until its nonce is spent.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct SignedRefund {
    pub(super) nonce: Uint,
    pub(super) amount: Amount,
    /// The channel's, at that time.
    pub(super) total: Amount,
}

/// An account with the bytes that it was read from, if it is stored.
pub(super) struct AccountRecord {
    pub(super) account: Account,
    stored: Option<Vec<u8>>,
}

/// What vouchers have earned on one channel, and the chain has not yet booked to the seller.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Unclaimed {
    /// The channel's name in the escrow.
    pub channel_id: B256,
    /// The chain.
    pub network: Network,
    /// The token's contract.
    pub asset: Address,
    /// Who owes it.
    pub payer: Address,
    /// The address of the one key that can claim it.
    pub claim_key: Address,
    /// How much.
    pub amount: Amount,
    /// When the oldest part of it was earned, in Unix seconds.
    pub since: u64,
    /// The Unix second from which a withdrawal that the payer has begun can take it.
    pub claim_by: Option<u64>,
}

impl Account {
    pub(super) fn new(network: Network, config: ChannelConfig) -> Self {
        Self {
            id: config.id(network),
            network,
            config,
            total: Amount::ZERO,
            voucher: None,
            escrowed: Escrowed::default(),
            read_at: 0,
            last_refund: None,
            owed_since: 0,
        }
    }

    /// The highest total that stays covered, whatever the payer takes out.
    pub(super) fn covered(&self) -> Amount {
        let Escrowed { balance, withdrawing, .. } = self.escrowed;
        balance.saturating_sub(withdrawing).saturating_sub(self.refunding())
    }

    /// What a signed refund can still take out.
    pub(super) fn refunding(&self) -> Amount {
        let open = self.last_refund.filter(|refund| refund.nonce >= self.escrowed.refund_nonce);
        open.map_or(Amount::ZERO, |refund| refund.amount)
    }

    /// The total, unless a withdrawal has taken some of it.
    pub(super) fn claimable(&self) -> Amount {
        self.total.min(self.escrowed.balance)
    }

    pub(super) fn unclaimed(&self) -> Amount {
        self.claimable().saturating_sub(self.escrowed.claimed)
    }

    pub(super) fn charged(mut self, voucher: &Voucher, now: u64) -> Self {
        if self.unclaimed() == Amount::ZERO {
            self.owed_since = now;
        }
        if self.voucher.is_none_or(|highest| highest.max <= voucher.max_claimable) {
            self.voucher = Some(voucher.signed());
        }
        Self { total: voucher.total, ..self }
    }

    pub(super) fn as_shown(mut self, shown: Escrowed, now: u64) -> Self {
        if shown.claimed > self.escrowed.claimed {
            self.owed_since = now;
        }
        Self { total: self.total.max(shown.claimed), escrowed: shown, read_at: now, ..self }
    }

    pub(super) fn state(&self) -> ChannelState {
        ChannelState {
            channel_id: self.id,
            balance: self.covered(),
            total: self.total,
            total_claimed: self.escrowed.claimed,
            withdraw_requested_at: self.escrowed.withdrawing_since,
            refund_nonce: self.escrowed.refund_nonce,
        }
    }

    fn owed(&self) -> Option<Unclaimed> {
        // A withdrawal of one unit can stay open for good, and must not cost a claim for each call.
        let is_urgent = |began: &u64| self.owed_since <= *began || self.total > self.covered();
        let began = Some(self.escrowed.withdrawing_since).filter(|it| *it != 0).filter(is_urgent);
        let owed = Unclaimed {
            channel_id: self.id,
            network: self.network,
            asset: self.config.token,
            payer: self.config.payer,
            claim_key: self.config.receiver_authorizer,
            amount: self.unclaimed(),
            since: self.owed_since,
            claim_by: began.map(|began| began.saturating_add(self.config.withdraw_delay.into())),
        };
        (owed.amount != Amount::ZERO).then_some(owed)
    }
}

impl AccountRecord {
    pub(super) async fn read(
        store: &dyn Store,
        id: B256,
        now: u64,
    ) -> Result<Option<Self>, StoreError> {
        let Some(stored) = store.get(CHANNELS, id.as_slice(), now).await? else { return Ok(None) };
        Ok(Some(Self { account: decode(&stored)?, stored: Some(stored) }))
    }

    pub(super) fn absent(account: Account) -> Self {
        Self { account, stored: None }
    }

    pub(super) fn is_stored(&self) -> bool {
        self.stored.is_some()
    }

    /// The writes that put `next` in its place, and the record once they are committed.
    pub(super) fn replace(&self, next: Account, now: u64) -> (Vec<Write>, Self) {
        let stored = encode(&next);
        let expected = self.stored.clone().map_or(Expect::Absent, Expect::Value);
        let write = Write::put(CHANNELS, next.id.0, stored.clone()).expecting(expected);
        let writes = match next.owed() {
            Some(owed) => vec![write, Write::put(UNCLAIMED, next.id.0, encode(&owed))],
            None => {
                let is_idle = next.refunding() == Amount::ZERO;
                let write = if is_idle { write.until(now.saturating_add(IDLE)) } else { write };
                vec![write, Write::delete(UNCLAIMED, next.id.0)]
            }
        };
        (writes, Self { account: next, stored: Some(stored) })
    }
}

/// Every channel with earnings to claim. It only reads, so it can run beside a gate.
pub async fn unclaimed(store: &dyn Store, now: u64) -> Result<Vec<Unclaimed>, StoreError> {
    let mut all: Vec<Unclaimed> = Vec::new();
    loop {
        let after = all.last().map(|last| last.channel_id.as_slice());
        let page = store.scan(UNCLAIMED, &[], after, PAGE, now).await?;
        for entry in &page {
            all.push(decode(&entry.value)?);
        }
        if page.len() < PAGE {
            return Ok(all);
        }
    }
}

fn encode(value: &impl Serialize) -> Vec<u8> {
    let mut record = Vec::with_capacity(1024);
    record.push(FORMAT);
    let _infallible = serde_json::to_writer(&mut record, value);
    record
}

fn decode<T: DeserializeOwned>(record: &[u8]) -> Result<T, StoreError> {
    let corrupt = |cause: String| StoreError::Corrupt(format!("a channel {cause}"));
    match record {
        [FORMAT, json @ ..] => {
            serde_json::from_slice(json).map_err(|error| corrupt(format!("is damaged: {error}")))
        }
        [other, ..] => Err(corrupt(format!("has format {other}, which needs a newer release"))),
        [] => Err(corrupt("is empty".to_owned())),
    }
}
