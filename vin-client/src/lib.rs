//! Pay a VIN node for a generation, and get it back verified. This crate also holds the `vin` command.
//!
//! ```no_run
//! use vin_client::{Amount, Client, Order, Payer, Policy, USDC_DECIMALS};
//!
//! # async fn run(key: &str) -> Result<(), Box<dyn std::error::Error>> {
//! let limit = Policy::usdc(Amount::from_decimal("0.01", USDC_DECIMALS)?);
//! let client = Client::new()?.with_payer(Payer::from_hex(key)?, limit);
//!
//! let generation = client.generate(Order::prompt("https://node.example".parse()?, "Name a tide.")?).await?;
//! let bundle = generation.save("bundle.json".as_ref())?;
//! println!("{}", bundle.output.clean_text);
//! # Ok(())
//! # }
//! ```
//!
//! An authorization is written to a [`Journal`] before it is sent, and stays there until the bundle is saved. After a
//! crash, placing the same [`Order`] again takes it up and signs nothing new.
//!
//! With a [`Verifier`] that has a trust file and requires `attestation`, it verifies the node's enclave before a prompt
//! or a payment leaves, and encrypts the call to it. [`Client::with_encryption`] encrypts to any node.
//!
//! It pays in `exact`, unless [`Policy::scheme`] names another. Channels are kept beside the journal.

mod bundle_file;
mod choice;
#[doc(hidden)]
pub mod cli;
mod client;
mod error;
mod generation;
mod journal;
mod listed_price;
mod node_url;
mod order;
mod placing;
mod progress;
mod proxy;
mod purchase;
mod quoting;
mod sending;
mod served_policies;
mod settlement;
mod streamed_text;
pub mod transport;
mod vetting;

pub use client::Client;
pub use error::{Error, Rejected, Unfinished};
pub use generation::Generation;
pub use journal::{Journal, JournalError, Pending};
pub use node_url::{NodeUrl, NodeUrlError};
pub use order::Order;
pub use progress::Progress;
pub use settlement::confirm_settlement;
pub use vin_buyer::channels::ChannelError;
pub use vin_buyer::spending::SpendingError;
pub use vin_core::{ActionRequest, Bundle, Check, NodeKey, Verdict};
pub use vin_tee::Trust;
pub use vin_verify::{At, Verifier};
pub use vin_x402::{Amount, Chain, Network, Payer, Policy, Scheme, Token, USDC_DECIMALS};
