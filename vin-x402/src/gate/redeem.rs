//! Charging a voucher. One commit holds the charge and the reply, so neither exists alone.

use std::sync::Arc;

use alloy_primitives::B256;
use vin_store::StoreError;

use super::accounts::AccountRecord;
use super::answer::Paid;
use super::channels::{MAX_RACES, contended};
use super::config::Outcome;
use super::sale::{Phase, Sale};
use super::shared::Shared;
use super::store::{Change, Record};
use crate::scheme::Payable;

pub(super) enum Redeemed {
    Paid(Box<Paid>),
    /// The finisher failed, for this cause.
    NoReply(String),
    /// The sale was taken for abandoned, or its channel has moved on.
    Overtaken,
}

impl Shared {
    /// The account of a voucher's channel, if that still is as the voucher needs it.
    ///
    /// Asked once the sale holds the channel, this closes the gap since the voucher was checked.
    pub(super) async fn backing(&self, sale: &Sale) -> Result<Option<AccountRecord>, StoreError> {
        let Some(voucher) = sale.payment.voucher() else { return Ok(None) };
        let before = voucher.total.saturating_sub(sale.payment.transfer().amount);
        let record = self.stored_account(voucher.channel_id).await?;
        Ok(record.filter(|record| record.account.total == before))
    }

    pub(super) async fn redeem(
        &self,
        record: &mut Record,
        mut backing: AccountRecord,
        payment: Arc<dyn Payable>,
        draft: &[u8],
    ) -> Result<Redeemed, StoreError> {
        let now = self.config.now();
        let phase = Phase::Paid { transaction: B256::ZERO, on_chain: None };
        let paid = Sale { payment, ..record.sale.moved_to(phase, now) };
        let settlement = paid.settlement(B256::ZERO);
        let Some(voucher) = settlement.voucher else { return Ok(Redeemed::Overtaken) };
        let reply = match (self.finisher)(draft, &settlement) {
            Ok(reply) => reply,
            Err(cause) => return Ok(Redeemed::NoReply(cause)),
        };
        for _ in 0..MAX_RACES {
            let (charge, _) = backing.replace(backing.account.charged(&voucher, now), now);
            let change = self.sales.update_with(record, paid.clone(), Some(&reply), charge).await?;
            if change == Change::Made {
                self.config.count(Outcome::Paid);
                let channel = Some(backing.account.state());
                return Ok(Redeemed::Paid(Box::new(Paid { reply, settlement, channel })));
            }
            // A claim or a reading of the chain changes the account too.
            let is_held = self.sales.is_unchanged(record).await?;
            match self.backing(&paid).await?.filter(|_| is_held) {
                Some(newer) => backing = newer,
                None => return Ok(Redeemed::Overtaken),
            }
        }
        Err(contended())
    }
}
