//! Signing an offer.

use std::fmt;

use alloy_primitives::{Address, B256, Bytes, U256};
use serde_json::{Value, json};

use crate::channel::Depositing;
use crate::eip3009::{Authorization, Signed};
use crate::escrow::{
    ChannelConfig, ChannelPayload, Deposit, DepositAuthorization, DepositMethod, Purpose,
    SignedVoucher,
};
use crate::permit2::{
    Approval, GAS_SPONSORING, PERMIT2, PROXY, Permit, Permitted, SignedPermit, Witness,
};
use crate::policy::Method;
use crate::signed_payment::OnChannel;
use crate::signing::Key;
use crate::wire::{self, PAYMENT_SIGNATURE, Uint, Version, X_PAYMENT};
use crate::{Amount, Channel, InvalidValue, Quote, Scheme, SignedPayment, Token, Transfer};

/// A key that pays. It signs only a [`Quote`], which only a [`PaymentPolicy`](crate::PaymentPolicy) makes.
#[derive(Clone)]
pub struct Payer(Key);

/// Why nothing was signed: the system gave no random bytes, or the offer is of another scheme.
#[derive(Clone, Debug, thiserror::Error)]
#[error(transparent)]
pub struct SignError(#[from] Cause);

#[derive(Clone, Debug, thiserror::Error)]
enum Cause {
    #[error("cannot draw a payment nonce: {0}")]
    Random(getrandom::Error),
    #[error("a batch-settlement offer is paid by a voucher, on a channel with its terms")]
    Channel,
    #[error("only an upto payment of this payer takes an approval")]
    NoPermit,
}

impl Payer {
    /// A secp256k1 private key as 64 hex digits, with or without `0x`.
    pub fn from_hex(secret: &str) -> Result<Self, InvalidValue> {
        let invalid = "the payer's key must be a secp256k1 private key as 64 hex digits";
        Key::from_hex(secret).map(Self).ok_or_else(|| InvalidValue(invalid.to_owned()))
    }

    /// The account that pays.
    pub fn address(&self) -> Address {
        self.0.address
    }

    /// Signs an `exact` or an `upto` quote under a fresh random nonce. `now` is Unix seconds.
    pub fn sign(&self, quote: &Quote, now: u64) -> Result<SignedPayment, SignError> {
        let nonce = random()?;
        let valid_before = now.saturating_add(quote.valid_for);
        let payload = match quote.method {
            Method::Exact => {
                let authorization = Authorization {
                    from: self.address(),
                    to: quote.pay_to,
                    value: quote.amount,
                    valid_after: Uint::of(0),
                    valid_before: Uint::of(valid_before),
                    nonce,
                };
                json!(self.authorize(authorization, &quote.token))
            }
            Method::Permit { facilitator } => {
                let permit = Permit {
                    from: self.address(),
                    permitted: Permitted { token: quote.token.address, amount: quote.amount },
                    spender: PROXY,
                    nonce: Uint(nonce.into()),
                    deadline: Uint::of(valid_before.saturating_sub(1)),
                    witness: Witness { to: quote.pay_to, facilitator, valid_after: Uint::of(0) },
                };
                let signature = self.0.sign(permit.digest(quote.token.network)).into();
                json!(SignedPermit { signature, permit })
            }
            Method::Channel { .. } => return Err(Cause::Channel.into()),
        };
        Ok(self.payment(quote, payload, nonce, now))
    }

    /// Adds to an `upto` payment the approval that lets Permit2 take its ceiling, without gas.
    ///
    /// `nonce` is the token's, from [`Chain::approval_nonce`](crate::Chain::approval_nonce). The
    /// permit stays the same, so the payment can still be charged only once.
    pub fn approve(
        &self,
        payment: &mut SignedPayment,
        token: &Token,
        nonce: u64,
    ) -> Result<(), SignError> {
        let Transfer { network, asset, amount, payer, .. } = payment.transfer;
        let is_ours = (payment.scheme, network, asset, payer)
            == (Scheme::Upto, token.network, token.address, self.address());
        let envelope = wire::decode(payment.header_value.as_bytes()).filter(|_| is_ours);
        let envelope = envelope.and_then(|json| serde_json::from_slice(&json).ok());
        let mut envelope: serde_json::Map<String, Value> = envelope.ok_or(Cause::NoPermit)?;
        let mut approval = Approval {
            from: payer,
            asset,
            spender: PERMIT2,
            amount: Uint(U256::from(amount.units())),
            nonce: Uint::of(nonce),
            deadline: Uint::of(payment.valid_before),
            signature: Bytes::new(),
            version: "1".to_owned(),
        };
        approval.signature = self.0.sign(approval.digest(token)).into();
        let mut extensions = members(envelope.get("extensions"));
        let mut extension = members(extensions.get(GAS_SPONSORING));
        let mut info = members(extension.get("info"));
        info.extend(members(Some(&json!(approval))));
        extension.insert("info".to_owned(), info.into());
        extensions.insert(GAS_SPONSORING.to_owned(), extension.into());
        envelope.insert("extensions".to_owned(), extensions.into());
        payment.header_value = wire::encode(&envelope);
        Ok(())
    }

    /// A new, empty channel with the terms of a `batch-settlement` quote.
    pub fn open(&self, quote: &Quote) -> Result<Channel, SignError> {
        let Method::Channel { authorizer, withdraw_delay, .. } = quote.method else {
            return Err(Cause::Channel.into());
        };
        let config = ChannelConfig {
            payer: self.address(),
            payer_authorizer: self.address(),
            receiver: quote.pay_to,
            receiver_authorizer: authorizer,
            token: quote.token.address,
            withdraw_delay,
            salt: random()?,
        };
        Ok(Channel::empty(quote.token.network, config))
    }

    /// Signs a voucher for the channel's total plus the quote, with a deposit unless that is zero.
    /// The deposit is added to the channel's balance.
    pub fn sign_voucher(
        &self,
        quote: &Quote,
        channel: &mut Channel,
        deposit: Amount,
        now: u64,
    ) -> Result<SignedPayment, SignError> {
        let max = channel.total.saturating_add(quote.amount);
        let mut payload = self.voucher(quote, channel, max, Purpose::Voucher)?;
        let needed = quote.amount.saturating_sub(channel.left());
        channel.depositing =
            (deposit != Amount::ZERO).then_some(Depositing { amount: deposit, needed });
        if deposit != Amount::ZERO {
            let valid_before = now.saturating_add(quote.valid_for);
            let eip3009 = DepositAuthorization {
                valid_after: Uint::of(0),
                valid_before: Uint::of(valid_before),
                salt: random()?,
                signature: Bytes::new(),
            };
            let mut signed = Deposit { amount: deposit, authorization: DepositMethod { eip3009 } };
            let signature = self.0.sign(signed.digest(&channel.config, &quote.token));
            signed.authorization.eip3009.signature = signature.into();
            payload.purpose = Purpose::Deposit;
            payload.deposit = Some(signed);
            channel.balance = channel.balance.saturating_add(deposit);
            channel.deposits_end = channel.deposits_end.max(valid_before);
        }
        let payment = self.payment(quote, json!(payload), payload.voucher.nonce(), now);
        let on = OnChannel { id: payload.voucher.channel_id, total: channel.total };
        Ok(SignedPayment { channel: Some(on), ..payment })
    }

    /// Asks for all that is left on a channel. Send it by GET to the URL whose 402 gave the quote.
    pub fn sign_refund(
        &self,
        quote: &Quote,
        channel: &Channel,
        now: u64,
    ) -> Result<SignedPayment, SignError> {
        let payload = self.voucher(quote, channel, channel.total, Purpose::Refund)?;
        let mut payment = self.payment(quote, json!(payload), payload.voucher.nonce(), now);
        payment.transfer.amount = Amount::ZERO;
        Ok(payment)
    }

    /// Its signature is new each time, so a seller can tell it from a copy of an earlier voucher.
    fn voucher(
        &self,
        quote: &Quote,
        channel: &Channel,
        max: Amount,
        purpose: Purpose,
    ) -> Result<ChannelPayload, SignError> {
        let is_usable = match purpose {
            // A seller still refunds a channel whose terms it has stopped offering.
            Purpose::Refund => quote.scheme() == Scheme::BatchSettlement,
            Purpose::Deposit | Purpose::Voucher => channel.takes(quote),
        };
        if !is_usable || channel.config.payer_authorizer != self.address() {
            return Err(Cause::Channel.into());
        }
        let channel_id = channel.id();
        let digest = SignedVoucher::digest(channel_id, max, channel.network);
        let signature = self.0.sign_anew(digest).map_err(Cause::Random)?;
        let voucher = SignedVoucher { channel_id, max, signature };
        Ok(ChannelPayload {
            purpose,
            channel: channel.config,
            voucher,
            deposit: None,
            amount: None,
        })
    }

    pub(crate) fn authorize(&self, authorization: Authorization, token: &Token) -> Signed {
        Signed { signature: self.0.sign(authorization.digest(token)).into(), authorization }
    }

    fn payment(&self, quote: &Quote, payload: Value, nonce: B256, now: u64) -> SignedPayment {
        let (header_name, envelope) = envelope(quote, payload, nonce);
        let transfer = Transfer {
            network: quote.token.network,
            asset: quote.token.address,
            pay_to: quote.pay_to,
            amount: quote.amount,
            payer: self.address(),
            nonce,
        };
        SignedPayment {
            format: if quote.scheme().is_exact() { 1 } else { 2 },
            header_name,
            header_value: wire::encode(&envelope),
            transfer,
            signed_at: now,
            valid_before: now.saturating_add(quote.valid_for),
            scheme: quote.scheme(),
            channel: None,
        }
    }
}

fn random() -> Result<B256, Cause> {
    let mut bytes = B256::ZERO;
    getrandom::fill(bytes.as_mut_slice()).map_err(Cause::Random)?;
    Ok(bytes)
}

fn members(object: Option<&Value>) -> serde_json::Map<String, Value> {
    object.and_then(Value::as_object).cloned().unwrap_or_default()
}

fn envelope(quote: &Quote, payload: Value, nonce: B256) -> (String, Value) {
    if quote.version == Version::V1 {
        let network = quote.offer.get("network");
        let scheme = quote.scheme();
        return (
            X_PAYMENT.to_string(),
            json!({ "x402Version": 1, "scheme": scheme, "network": network, "payload": payload }),
        );
    }
    // A seller that requires a payment identifier gets the nonce, which is already unique to this payment.
    let mut extensions = quote.extensions.clone();
    if let Some(Value::Object(info)) =
        extensions.as_mut().and_then(|all| all.pointer_mut("/payment-identifier/info"))
        && info.get("required") == Some(&Value::Bool(true))
    {
        info.insert("id".to_owned(), json!(nonce));
    }
    let always =
        [("x402Version", json!(2)), ("accepted", quote.offer.clone()), ("payload", payload)];
    let echoed = [("resource", quote.resource.clone()), ("extensions", extensions)];
    let fields = always
        .into_iter()
        .chain(echoed.into_iter().filter_map(|(name, value)| Some((name, value?))));
    (PAYMENT_SIGNATURE.to_string(), fields.collect())
}

impl fmt::Debug for Payer {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Payer").field("address", &self.address()).finish_non_exhaustive()
    }
}
