//! What differs between x402's schemes. A sale knows its payment only through [`Payable`].

mod exact;
mod upto;
mod voucher;

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use self::exact::Exact;
use self::upto::Upto;
pub(crate) use self::voucher::{Drawn, offer as voucher_offer};
use crate::payment::Payload;
use crate::reason::Reason;
use crate::wire::{Extra, Offer};
use crate::{
    Address, Amount, B256, Chain, ChainError, Payment, Resource, Scheme, Token, Transfer, Usage,
    Voucher,
};

/// What a seller asks for one call.
#[derive(Clone, Copy)]
pub(crate) struct Price<'a> {
    pub(crate) token: &'a Token,
    pub(crate) pay_to: Address,
    /// In a metered scheme, the ceiling.
    pub(crate) amount: Amount,
}

/// What a seller asks of a channel.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct ChannelTerms {
    pub(crate) authorizer: Address,
    pub(crate) withdraw_delay: u32,
}

/// How a payment differs from the offer.
#[derive(Debug, PartialEq)]
pub(crate) struct Mismatch {
    /// As the x402 specification names it.
    pub(crate) code: &'static str,
    pub(crate) message: String,
}

/// One signed payment that matched an offer. It holds the terms of its own day, so that it can be
/// settled after the price or the token has changed.
#[async_trait]
pub(crate) trait Payable: Send + Sync {
    fn scheme(&self) -> Scheme;

    /// What it allows, or what it is charged once that is known.
    fn transfer(&self) -> Transfer;

    /// The Unix seconds in which it can be settled.
    fn validity(&self) -> Range<u64>;

    /// Whether a header carries this very payment.
    fn is_in(&self, header: &Payment) -> bool;

    /// The same payment for work that used this much. No charge exceeds the ceiling.
    fn charged(self: Arc<Self>, used: Amount) -> Arc<dyn Payable>;

    /// The name of something that it draws on, and that no second open sale may.
    fn exclusive(&self) -> Option<B256> {
        None
    }

    fn voucher(&self) -> Option<Voucher> {
        None
    }

    /// The body of `/verify` and `/settle`, for an offer that asked to sign for `offered` seconds.
    fn request(&self, resource: &Resource, offered: u64) -> Bytes;

    /// Whether the payer signed it. Only the chain can say that of a smart wallet.
    async fn is_signed(&self, chain: Option<&Chain>) -> Result<bool, ChainError>;

    /// What has become of it since the Unix second `since`, when it was unused.
    async fn usage(&self, chain: &Chain, since: u64) -> Result<Usage, ChainError>;

    /// What the chain shows that would keep any facilitator from settling it now.
    async fn obstacle(&self, chain: &Chain) -> Result<Option<Reason>, ChainError>;

    /// Its part of a stored sale.
    fn saved(&self) -> Saved;
}

/// A payment's members of a stored sale. Each scheme has one that the others lack.
#[derive(Serialize, Deserialize)]
#[serde(untagged)]
pub(crate) enum Saved {
    Exact(Box<Exact>),
    Upto(Box<Upto>),
    Voucher(Box<Drawn>),
}

impl Saved {
    pub(crate) fn restore(self) -> Arc<dyn Payable> {
        match self {
            Self::Exact(exact) => Arc::new(*exact),
            Self::Upto(upto) => Arc::new(*upto),
            Self::Voucher(drawn) => Arc::new(*drawn),
        }
    }
}

/// The way to pay this price in `exact`, with a signature that lives for `seconds`.
pub(crate) fn exact_offer(price: Price<'_>, seconds: u64) -> Offer {
    offer(Scheme::Exact, price, seconds, Extra::default())
}

/// The same in `upto`, which only this account of the facilitator's can settle.
pub(crate) fn upto_offer(price: Price<'_>, seconds: u64, facilitator: Address) -> Offer {
    let extra = Extra {
        asset_transfer_method: Some(Scheme::Upto.transfer_method().to_owned()),
        facilitator_address: Some(facilitator.to_string()),
        ..Extra::default()
    };
    offer(Scheme::Upto, price, seconds, extra)
}

fn offer(scheme: Scheme, price: Price<'_>, seconds: u64, extra: Extra) -> Offer {
    let Price { token, pay_to, amount } = price;
    let extra =
        Extra { name: Some(token.name.clone()), version: Some(token.version.clone()), ..extra };
    Offer {
        scheme: scheme.to_string(),
        network: token.network.to_string(),
        amount,
        asset: token.address.to_string(),
        pay_to: pay_to.to_string(),
        max_timeout_seconds: seconds,
        extra: Some(extra),
    }
}

/// The payment in a header, if it takes up one of those offers.
pub(crate) fn accept(
    header: &Payment,
    price: Price<'_>,
    channels: Option<ChannelTerms>,
) -> Result<Arc<dyn Payable>, Mismatch> {
    let token = price.token;
    if header.network != Some(token.network) {
        return mismatch("invalid_network", format!("pay on {}", token.network));
    }
    let (asset, payee) = match &header.payload {
        Payload::Exact(signed) => (token.address, signed.authorization.to),
        Payload::Upto(signed, _) => (signed.permit.permitted.token, signed.permit.witness.to),
        Payload::Channel(payload) => (payload.channel.token, payload.channel.receiver),
    };
    let names_another = |named: &String| named.parse() != Ok(token.address);
    if asset != token.address || header.asset.as_ref().is_some_and(names_another) {
        let message = format!("pay in the token at {}", token.address);
        return mismatch("invalid_payment_requirements", message);
    }
    if payee != price.pay_to {
        return mismatch(Reason::WRONG_PAYEE.code, format!("pay to {}", price.pay_to));
    }
    Ok(match &header.payload {
        Payload::Exact(signed) => Arc::new(Exact::accept(signed, price)?),
        Payload::Upto(signed, approval) => {
            Arc::new(Upto::accept(signed, approval.as_deref(), price)?)
        }
        Payload::Channel(payload) => Arc::new(Drawn::accept(payload, price, channels)?),
    })
}

fn mismatch<T>(code: &'static str, message: impl Into<String>) -> Result<T, Mismatch> {
    Err(Mismatch { code, message: message.into() })
}

/// The name and version in a token's EIP-712 domain.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Domain(String, String);

impl Domain {
    fn of(token: &Token) -> Self {
        Self(token.name.clone(), token.version.clone())
    }

    /// Without its decimals, which neither an offer nor a signature holds.
    fn token(&self, transfer: &Transfer) -> Token {
        Token::new(transfer.network, transfer.asset, &self.0, &self.1, 0)
    }
}

/// What keeps the token itself from moving this much of the payer's to the payee.
async fn token_obstacle(
    chain: &Chain,
    Transfer { asset, payer, pay_to, .. }: Transfer,
    amount: Amount,
) -> Result<Option<Reason>, ChainError> {
    Ok(if chain.balance(asset, payer).await? < amount {
        Some(Reason::NO_FUNDS)
    } else if chain.blocks(asset, pay_to).await? {
        Some(Reason::PAYEE_BLOCKED)
    } else if chain.blocks(asset, payer).await? {
        Some(Reason::PAYER_BLOCKED)
    } else {
        None
    })
}
