//! `exact`: one EIP-3009 authorization for the whole price.

use std::ops::Range;

use alloy_primitives::{Bytes, U256};
use async_trait::async_trait;
use serde::{Deserialize, Serialize};

use super::{Mismatch, Price, Saved, Scheme};
use crate::chain::is_wrapped;
use crate::eip3009::{Authorization, Signed, Time};
use crate::reason::Reason;
use crate::wire::{EXACT, Extra, Offer};
use crate::{Chain, ChainError, Payment, Resource, Token, Transfer, Usage, facilitator};

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Exact {
    transfer: Transfer,
    /// The name and version in the token's EIP-712 domain.
    domain: (String, String),
    valid_after: Time,
    valid_before: Time,
    signature: Bytes,
}

pub(super) fn offer(Price { token, pay_to, amount }: Price<'_>, seconds: u64) -> Offer {
    let extra = Extra {
        name: Some(token.name.clone()),
        version: Some(token.version.clone()),
        asset_transfer_method: None,
    };
    Offer {
        scheme: EXACT.to_owned(),
        network: token.network.to_string(),
        amount,
        asset: token.address.to_string(),
        pay_to: pay_to.to_string(),
        max_timeout_seconds: seconds,
        extra: Some(extra),
    }
}

impl Exact {
    pub(super) fn accept(header: &Payment, price: Price<'_>) -> Result<Self, Mismatch> {
        let Price { token, pay_to, amount } = price;
        let Signed { signature, authorization } = &header.signed;
        let refuse = |code, message| Err(Mismatch { code, message });
        if header.network != Some(token.network) {
            return refuse("invalid_network", format!("pay on {}", token.network));
        }
        if header.asset.as_ref().is_some_and(|asset| asset.parse() != Ok(token.address)) {
            let message = format!("pay in the token at {}", token.address);
            return refuse("invalid_payment_requirements", message);
        }
        if authorization.to != pay_to {
            return refuse(Reason::WRONG_PAYEE.code, format!("pay to {pay_to}"));
        }
        if authorization.value != amount {
            let given = authorization.value;
            let message = format!("the price is exactly {amount} units, not {given}");
            return refuse(Reason::WRONG_AMOUNT.code, message);
        }
        Ok(Self {
            transfer: authorization.transfer(token),
            domain: (token.name.clone(), token.version.clone()),
            valid_after: authorization.valid_after,
            valid_before: authorization.valid_before,
            signature: signature.clone(),
        })
    }

    /// Without its decimals, which neither an offer nor a signature holds.
    fn token(&self) -> Token {
        let (name, version) = &self.domain;
        Token::new(self.transfer.network, self.transfer.asset, name, version, 0)
    }

    fn signed(&self) -> Signed {
        let authorization = Authorization {
            from: self.transfer.payer,
            to: self.transfer.pay_to,
            value: self.transfer.amount,
            valid_after: self.valid_after,
            valid_before: self.valid_before,
            nonce: self.transfer.nonce,
        };
        Signed { signature: self.signature.clone(), authorization }
    }
}

#[async_trait]
impl Scheme for Exact {
    fn transfer(&self) -> Transfer {
        self.transfer
    }

    fn validity(&self) -> Range<u64> {
        self.valid_after.seconds()..self.valid_before.seconds()
    }

    fn is_in(&self, header: &Payment) -> bool {
        self.signed() == header.signed
    }

    fn request(&self, resource: &Resource, offered: u64) -> bytes::Bytes {
        let Transfer { pay_to, amount, .. } = self.transfer;
        let offer = offer(Price { token: &self.token(), pay_to, amount }, offered);
        facilitator::request(&self.signed(), &offer, resource)
    }

    async fn is_signed(&self, chain: Option<&Chain>) -> Result<bool, ChainError> {
        let signed = self.signed();
        let token = self.token();
        if signed.is_by_payer(&token) {
            return Ok(true);
        }
        let Some(chain) = chain else { return Ok(false) };
        let digest = signed.authorization.digest(&token);
        chain.wallet_signed(self.transfer.payer, digest, &self.signature).await
    }

    async fn usage(&self, chain: &Chain, since: u64) -> Result<Usage, ChainError> {
        chain.usage(&self.transfer, since, self.valid_before.seconds()).await
    }

    async fn obstacle(&self, chain: &Chain) -> Result<Option<Reason>, ChainError> {
        let Transfer { asset, payer, pay_to, amount, nonce, .. } = self.transfer;
        // A wallet that this payment would deploy cannot be asked yet.
        Ok(if !self.is_signed(Some(chain)).await? && !is_wrapped(&self.signature) {
            Some(Reason::BAD_SIGNATURE)
        } else if chain.has_spent(asset, payer, nonce).await? {
            Some(Reason::SPENT)
        } else if chain.balance(asset, payer).await? < U256::from(amount.units()) {
            Some(Reason::NO_FUNDS)
        } else if chain.blocks(asset, pay_to).await? {
            Some(Reason::PAYEE_BLOCKED)
        } else if chain.blocks(asset, payer).await? {
            Some(Reason::PAYER_BLOCKED)
        } else {
            None
        })
    }

    fn saved(&self) -> Saved {
        Saved(self.clone())
    }
}
