//! `batch-settlement`: a voucher that is drawn on a funded channel, and settles nothing by itself.

use std::ops::Range;
use std::sync::Arc;

use alloy_primitives::B256;
use async_trait::async_trait;

use super::offer::{ChannelTerms, Mismatch, Price, mismatch, voucher_offer};
use super::payable::{Payable, token_obstacle};
use super::saved::{Domain, Saved, VoucherPayment};
use crate::escrow::{ChannelPayload, Purpose, SignedVoucher};
use crate::reason::{Reason, WRONG_CHANNEL_TERMS};
use crate::{
    Amount, AuthorizationStatus, Chain, ChainError, Payment, Resource, Scheme, Transfer, Voucher,
    facilitator,
};

impl VoucherPayment {
    /// Whether its amount is right depends on the channel's total, which [`Self::after`] sets.
    pub(crate) fn accept(
        payload: &ChannelPayload,
        Price { token, pay_to, amount }: Price<'_>,
        asked: Option<ChannelTerms>,
    ) -> Result<Self, Mismatch> {
        let ChannelPayload { channel, voucher, .. } = *payload;
        if payload.purpose == Purpose::Refund {
            let code = Reason::WRONG_PAYLOAD_TYPE.code;
            return mismatch(code, "ask for a refund by GET");
        }
        let transfer = Transfer {
            network: token.network,
            asset: token.address,
            pay_to,
            amount,
            payer: channel.payer,
            nonce: voucher.nonce(),
        };
        let SignedVoucher { channel_id, max, signature } = voucher;
        let voucher = Voucher { channel_id, channel, max_claimable: max, signature, total: max };
        let deposit = payload.deposit.clone();
        let payment = Self { transfer, voucher, deposit, domain: Domain::of(token) };
        if Some(payment.terms()) != asked {
            return mismatch(
                WRONG_CHANNEL_TERMS,
                "open a channel with the offer's receiverAuthorizer and withdrawDelay",
            );
        }
        Ok(payment)
    }

    /// The same, on a channel that has been charged this much.
    pub(crate) fn after(mut self, total: Amount) -> Self {
        self.voucher.total = total.saturating_add(self.transfer.amount);
        self
    }

    fn terms(&self) -> ChannelTerms {
        let channel = &self.voucher.channel;
        ChannelTerms {
            authorizer: channel.receiver_authorizer,
            withdraw_delay: channel.withdraw_delay,
        }
    }
}

#[async_trait]
impl Payable for VoucherPayment {
    fn scheme(&self) -> Scheme {
        Scheme::BatchSettlement
    }

    fn transfer(&self) -> Transfer {
        self.transfer
    }

    fn validity(&self) -> Range<u64> {
        0..u64::MAX
    }

    fn is_in(&self, header: &Payment) -> bool {
        header.channel().is_some_and(|payload| {
            (payload.channel, payload.voucher) == (self.voucher.channel, self.voucher.signed())
        })
    }

    fn charged(self: Arc<Self>, used: Amount) -> Arc<dyn Payable> {
        let mut payment = Arc::unwrap_or_clone(self);
        let before = payment.voucher.total.saturating_sub(payment.transfer.amount);
        payment.transfer.amount = used.min(payment.transfer.amount);
        Arc::new(payment.after(before))
    }

    fn exclusive(&self) -> Option<B256> {
        Some(self.voucher.channel_id)
    }

    fn voucher(&self) -> Option<Voucher> {
        Some(self.voucher)
    }

    /// That of its deposit.
    fn request(&self, resource: &Resource, offered: u64) -> bytes::Bytes {
        let Transfer { pay_to, amount, .. } = self.transfer;
        let price = Price { token: &self.domain.token(&self.transfer), pay_to, amount };
        let offer = voucher_offer(price, offered, self.terms());
        let payload = ChannelPayload {
            purpose: Purpose::Deposit,
            channel: self.voucher.channel,
            voucher: self.voucher.signed(),
            deposit: self.deposit.clone(),
            amount: None,
        };
        facilitator::request(&payload, &offer, &offer, resource)
    }

    /// Anyone can name another's account as a channel's payer, so another key does not show that.
    async fn is_signed(&self, _: Option<&Chain>) -> Result<bool, ChainError> {
        let channel = &self.voucher.channel;
        Ok(channel.payer_authorizer == channel.payer
            && self.voucher.signed().is_of(channel, self.transfer.network))
    }

    /// The chain shows no single voucher, and none expires.
    async fn usage(&self, _: &Chain, _: u64) -> Result<AuthorizationStatus, ChainError> {
        Ok(AuthorizationStatus::Open)
    }

    async fn obstacle(&self, chain: &Chain) -> Result<Option<Reason>, ChainError> {
        let deposit = self.deposit.as_ref().map_or(Amount::ZERO, |deposit| deposit.amount);
        token_obstacle(chain, self.transfer, deposit).await
    }

    fn saved(&self) -> Saved {
        Saved::Voucher(Box::new(self.clone()))
    }
}
