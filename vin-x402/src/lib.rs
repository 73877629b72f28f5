//! x402 payments, versions 2 and 1, on EVM chains, in the three [`Scheme`]s.
//!
//! A seller puts work behind a `Gate`, whose page has an example. A buyer picks an offer under a
//! [`PaymentPolicy`] and signs it with a [`Payer`], as a voucher on a [`Channel`] if the scheme is
//! `batch-settlement`. Either can ask the [`Chain`] what became of an
//! authorization.
//!
//! The feature `gate`, on by default, is the seller's side. Without it, a buyer builds neither axum
//! nor a store.
//!
//! ```no_run
//! use vin_x402::{Amount, Payer, PaymentPolicy, USDC_DECIMALS};
//!
//! # async fn buy(http: reqwest::Client, url: &str, key: &str, now: u64) -> Result<(), Box<dyn std::error::Error>> {
//! let challenge = http.post(url).body("{}").send().await?;
//! let headers = challenge.headers().clone();
//! let policy = PaymentPolicy::usdc(Amount::from_decimal("0.01", USDC_DECIMALS)?);
//! let quote = policy.select(&headers, &challenge.bytes().await?)?;
//!
//! let payment = Payer::from_hex(key)?.sign(&quote, now)?;
//! // Saved first: after a crash, sending the same payment again cannot be charged twice.
//! std::fs::write("payment.json", serde_json::to_vec(&payment)?)?;
//! let reply = http.post(url).header(&payment.header_name, &payment.header_value).body("{}").send().await?;
//! # Ok(())
//! # }
//! ```

// The wire's two directions share their modules, and a buyer uses one of them.
#![cfg_attr(not(feature = "gate"), allow(dead_code))]

mod amount;
#[cfg(test)]
#[cfg(feature = "gate")]
mod captures;
mod chain;
mod channel;
mod eip3009;
mod endpoint;
mod escrow;
#[cfg(feature = "gate")]
mod facilitator;
#[cfg(feature = "gate")]
mod gate;
mod invalid;
mod payer;
mod payment;
mod permit2;
mod policy;
mod reason;
#[cfg(feature = "gate")]
mod resource;
#[cfg(feature = "gate")]
mod scheme;
mod settlement;
mod signed_payment;
mod signing;
mod token;
mod transaction;
mod transfer;
mod wire;

pub use alloy_primitives::{Address, B256};

pub use amount::Amount;
pub use chain::{AuthorizationStatus, Chain, ChainError, Escrowed, Registry, Usage};
pub use channel::{Channel, ChargeError};
pub use escrow::{ChannelConfig, Voucher};
#[cfg(feature = "gate")]
pub use facilitator::{Credentials, Facilitator, FacilitatorError};
#[cfg(feature = "gate")]
pub use gate::{
    Admission, Batching, Config, Gate, GateEvent, LedgerEntry, LedgerPage, ORDERS, Observer, Order,
    Outcome, Refusal, SaleError, Sold, Stage, State, Unclaimed, WriteOffError, ledger, unclaimed,
    write_off,
};
pub use invalid::InvalidValue;
pub use payer::{Payer, SignError};
pub use payment::{Payment, PaymentError};
pub use policy::{PaymentPolicy, Policy, Quote, SelectError};
pub use reason::is_curable;
#[cfg(feature = "gate")]
pub use resource::Resource;
pub use settlement::Settlement;
pub use signed_payment::SignedPayment;
pub use token::{Network, Token, USDC_DECIMALS, parse_address};
pub use transaction::Transaction;
pub use transfer::Transfer;
pub use wire::{
    PAYMENT_REQUIRED, PAYMENT_RESPONSE, PAYMENT_SIGNATURE, Scheme, X_PAYMENT, X_PAYMENT_RESPONSE,
};
