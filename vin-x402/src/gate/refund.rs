//! Giving a buyer back what is left on a channel.
//!
//! The amount is set aside in the store before the refund is signed, since a signed refund can
//! land at any later time.
//!
//! A refund is asked for by a GET of a paid route that carries a `refund` voucher. Whoever has a
//! voucher for exactly the total, as on a flat price, can ask; the money goes to the payer. Between
//! two calls a channel can be refunded in part only once.

use alloy_sol_types::SolStruct;
use axum::response::{IntoResponse, Response};
use serde_json::json;
use vin_store::{Commit, Expect, Write};

use super::accounts::{Account, SignedRefund};
use super::answer::{NO_STORE, Refusal, channel_busy};
use super::claims::signed_claims;
use super::config::Batching;
use super::sale::sale_key;
use super::shared::Shared;
use super::store::{OPEN, SALES};
use crate::escrow::{ChannelConfig, ChannelPayload, abi, escrow_domain};
use crate::reason::{Reason, WRONG_CHANNEL_TERMS};
use crate::wire::{self, PAYMENT_RESPONSE};
use crate::{Amount, Chain, Resource};

impl Shared {
    pub(super) async fn refund(
        &self,
        (chain, batching): (&Chain, &Batching),
        payload: &ChannelPayload,
        resource: &Resource,
    ) -> Result<Response, Refusal> {
        let price = self.config.price;
        self.check_voucher(payload, resource, price)?;
        if payload.channel.receiver_authorizer != batching.key.address {
            let message = "this seller does not have that channel's key; withdraw from it instead";
            return Err(self.ask(resource, price, WRONG_CHANNEL_TERMS, message));
        }
        // Reading a channel stores it, and has its payee paid out at this seller's cost.
        let ChannelConfig { receiver, token, .. } = payload.channel;
        let known = self.stored_account(payload.voucher.channel_id).await;
        if (receiver, token) != (self.config.pay_to, self.config.token.address)
            && known.map_err(Refusal::store)?.is_none()
        {
            let message = "that channel has another payee or token; withdraw from it instead";
            return Err(self.ask(resource, price, Reason::WRONG_TERMS.code, message));
        }
        let record = self.read_channel(chain, payload.channel).await?;
        let account = record.account;
        self.check_asker(&account, payload, resource).await?;
        let amount = self.refundable(&account, payload.amount, resource)?;
        let nonce = account.escrowed.refund_nonce;
        let signed =
            SignedRefund { nonce, amount: amount.max(account.refunding()), total: account.total };
        let mut reserved = account;
        reserved.last_refund = Some(signed);
        let (mut writes, _) = record.replace(reserved, self.config.now());
        writes.push(Write::delete(OPEN, account.id.0).expecting(Expect::Absent));
        if self.sales.commit(writes).await.map_err(Refusal::store)? != Commit::Applied {
            return Err(channel_busy());
        }

        let refund = abi::Refund { channelId: account.id, nonce: nonce.0, amount: amount.units() };
        let consent =
            batching.key.sign(refund.eip712_signing_hash(&escrow_domain(account.network)));
        let owed = Some(account).filter(|account| account.unclaimed() != Amount::ZERO);
        let mut call = signed_claims(batching, owed.as_slice());
        let own = [
            ("type", json!("refund")),
            ("channelConfig", json!(account.config)),
            ("voucher", json!(payload.voucher)),
            ("amount", json!(amount)),
            ("refundNonce", json!(nonce)),
            ("refundAuthorizerSignature", json!(consent)),
        ];
        call.extend(own.map(|(name, value)| (name.to_owned(), value)));
        let config = account.config;
        let sent = self.submit(batching, config.receiver, config.token, call.into()).await;
        let after = self.read_channel(chain, config).await.map_or(reserved, |it| it.account);
        let transaction = sent.map_err(|failure| {
            self.note_failure("a refund failed", &failure);
            let message = "the refund may not have gone through; ask again";
            Refusal::unavailable("refund_pending", message)
        })?;
        let result = json!({
            "success": true, "transaction": transaction, "network": account.network,
            "payer": config.payer.to_string(), "amount": amount,
            "extra": { "channelState": after.state() },
        });
        let body =
            json!({ "channel_id": account.id, "amount": amount, "transaction": transaction });
        let headers = [(PAYMENT_RESPONSE, wire::encode_header(&result)), NO_STORE];
        Ok((headers, axum::Json(body)).into_response())
    }

    /// A buyer who doubts the total may sign a lower one, unless that is a copy of a spent voucher.
    /// One for the total itself may be such a copy, since stock clients sign it alike.
    async fn check_asker(
        &self,
        account: &Account,
        ChannelPayload { channel, voucher, .. }: &ChannelPayload,
        resource: &Resource,
    ) -> Result<(), Refusal> {
        let key = sale_key(channel.payer, voucher.nonce());
        let is_spent = self.sales.get(SALES, &key).await.map_err(Refusal::store)?.is_some();
        if voucher.max == account.total || voucher.max < account.total && !is_spent {
            return Ok(());
        }
        let message = format!("for a refund, sign a voucher for {} units", account.total);
        Err(self.correct(account, resource, self.config.price, &message))
    }

    fn refundable(
        &self,
        account: &Account,
        asked: Option<Amount>,
        resource: &Resource,
    ) -> Result<Amount, Refusal> {
        let left = account.escrowed.balance.saturating_sub(account.total);
        let amount = asked.map_or(left, |asked| asked.min(left));
        if amount == Amount::ZERO {
            let code = Reason::NOTHING_TO_REFUND.code;
            return Err(self.ask(resource, self.config.price, code, "there is nothing to refund"));
        }
        // Each refund is a transaction at the seller's cost.
        let has_had_one = account.refunding() == Amount::ZERO
            && account.last_refund.is_some_and(|last| last.total == account.total);
        if amount < left && has_had_one {
            let message = "a part was refunded since the last call; ask for all that is left";
            return Err(Refusal::invalid_payment(message));
        }
        Ok(amount)
    }
}
