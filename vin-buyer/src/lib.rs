//! What every buyer keeps, be it `vin-client` or the orchestrator: its payment channels, its spending
//! record, and the nodes that it has found.
//!
//! This crate is internal to the project and is not a stable interface. The exceptions are
//! [`ChannelError`](channels::ChannelError) and [`SpendingError`](spending::SpendingError), which
//! `vin-client` re-exports.
//!
//! ```no_run
//! use vin_buyer::BaseUrl;
//! use vin_buyer::channels::Channels;
//!
//! let node: BaseUrl = "https://node.example".parse()?;
//! for saved in Channels::at("state".as_ref()).list(Some(&node))? {
//!     println!("{} units are left", saved.channel.left());
//! }
//! # anyhow::Ok(())
//! ```

mod base_url;
pub mod channels;
pub mod discovery;
pub mod payment_flags;
mod read_cache;
pub mod spending;
pub mod state_files;

pub use base_url::{BaseUrl, BaseUrlError};
