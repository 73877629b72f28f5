//! Signing an offer.

use std::fmt;

use alloy_primitives::{Address, B256};
use k256::ecdsa::SigningKey;
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::{Value, json};
use zeroize::Zeroizing;

use crate::eip3009::{Authorization, Signed, Time, address_of};
use crate::wire::{self, EXACT, PAYMENT_SIGNATURE, Version, X_PAYMENT};
use crate::{InvalidValue, Quote, Token, Transfer};

const FORMAT: u32 = 1;

/// A key that pays. It signs only a [`Quote`], which only a [`Policy`](crate::Policy) makes.
#[derive(Clone)]
pub struct Payer {
    key: SigningKey,
    address: Address,
}

/// A signed authorization with the header that carries it.
///
/// Save it before sending it, and send the same one on every retry. Whoever holds it can make the transfer until
/// `valid_before`, so count it as spent until the [`Chain`](crate::Chain) shows otherwise.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SignedPayment {
    #[serde(deserialize_with = "known_format")]
    format: u32,
    /// `payment-signature`, or `x-payment` for version 1.
    pub header_name: String,
    /// The header's value.
    pub header_value: String,
    /// What it allows.
    #[serde(flatten)]
    pub transfer: Transfer,
    /// When it was signed, in Unix seconds.
    pub signed_at: u64,
    /// The first second at which it is void.
    pub valid_before: u64,
}

/// The system gave no random bytes for the nonce.
#[derive(Clone, Debug, thiserror::Error)]
#[error("cannot draw a payment nonce: {0}")]
pub struct SignError(getrandom::Error);

impl Payer {
    /// A secp256k1 private key as 64 hex digits, with or without `0x`.
    pub fn from_hex(secret: &str) -> Result<Self, InvalidValue> {
        let invalid = || {
            InvalidValue(
                "the payer's key must be a secp256k1 private key as 64 hex digits".to_owned(),
            )
        };
        let mut bytes = Zeroizing::new([0; 32]);
        hex::decode_to_slice(secret.trim().trim_start_matches("0x"), bytes.as_mut_slice())
            .map_err(|_| invalid())?;
        let key = SigningKey::from_slice(bytes.as_slice()).map_err(|_| invalid())?;
        Ok(Self { address: address_of(key.verifying_key()), key })
    }

    /// The account that pays.
    pub fn address(&self) -> Address {
        self.address
    }

    /// Signs a quote under a fresh random nonce. `now` is Unix seconds.
    pub fn sign(&self, quote: &Quote, now: u64) -> Result<SignedPayment, SignError> {
        let mut nonce = B256::ZERO;
        getrandom::fill(nonce.as_mut_slice()).map_err(SignError)?;
        let valid_before = now.saturating_add(quote.valid_for);
        let authorization = Authorization {
            from: self.address,
            to: quote.pay_to,
            value: quote.amount,
            valid_after: Time::at(0),
            valid_before: Time::at(valid_before),
            nonce,
        };
        let (header_name, envelope) = envelope(quote, &self.authorize(authorization, &quote.token));
        Ok(SignedPayment {
            format: FORMAT,
            header_name,
            header_value: wire::encode(&envelope),
            transfer: authorization.transfer(&quote.token),
            signed_at: now,
            valid_before,
        })
    }

    pub(crate) fn authorize(&self, authorization: Authorization, token: &Token) -> Signed {
        let (signature, recovery) =
            self.key.sign_prehash_recoverable(authorization.digest(token).as_slice());
        let signature = signature.to_bytes().into_iter().chain([27 + recovery.to_byte()]).collect();
        Signed { signature, authorization }
    }
}

fn envelope(quote: &Quote, signed: &Signed) -> (String, Value) {
    if quote.version == Version::V1 {
        let network = quote.offer.get("network");
        return (
            X_PAYMENT.to_string(),
            json!({ "x402Version": 1, "scheme": EXACT, "network": network, "payload": signed }),
        );
    }
    // A seller that requires a payment identifier gets the nonce, which is already unique to this payment.
    let mut extensions = quote.extensions.clone();
    if let Some(Value::Object(info)) =
        extensions.as_mut().and_then(|all| all.pointer_mut("/payment-identifier/info"))
        && info.get("required") == Some(&Value::Bool(true))
    {
        info.insert("id".to_owned(), json!(signed.authorization.nonce));
    }
    let always =
        [("x402Version", json!(2)), ("accepted", quote.offer.clone()), ("payload", json!(signed))];
    let echoed = [("resource", quote.resource.clone()), ("extensions", extensions)];
    let fields = always
        .into_iter()
        .chain(echoed.into_iter().filter_map(|(name, value)| Some((name, value?))));
    (PAYMENT_SIGNATURE.to_string(), fields.collect())
}

fn known_format<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u32, D::Error> {
    match u32::deserialize(deserializer)? {
        FORMAT => Ok(FORMAT),
        other => Err(serde::de::Error::custom(format!(
            "a saved payment of format {other} needs a newer release"
        ))),
    }
}

impl fmt::Debug for Payer {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Payer").field("address", &self.address).finish_non_exhaustive()
    }
}

impl fmt::Debug for SignedPayment {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("SignedPayment")
            .field("transfer", &self.transfer)
            .finish_non_exhaustive()
    }
}
