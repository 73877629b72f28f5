//! Durable storage for a VIN node, on sled or PostgreSQL.
//!
//! ```no_run
//! use vin_store::{Commit, Expect, SledStore, Store, Table, Write};
//!
//! # async fn example(now: u64) -> Result<(), vin_store::StoreError> {
//! const NONCES: Table = Table::new("nonces");
//!
//! let store = SledStore::open("data/store".as_ref())?;
//! let claim = Write::put(NONCES, "a nonce", "").until(now + 600).expecting(Expect::Absent);
//! match store.commit(vec![claim], now).await? {
//!     Commit::Applied => println!("first use, and on disk"),
//!     Commit::Conflict(_) => println!("a replay"),
//! }
//! # Ok(())
//! # }
//! ```
//!
//! The feature `sled` (on by default) gives `SledStore`, for one process. The feature `postgres` gives
//! `PostgresStore`, for replicas.

#[cfg(feature = "sled")]
mod embedded;
#[cfg(feature = "postgres")]
mod postgres;
mod store;

#[cfg(feature = "sled")]
pub use embedded::SledStore;
#[cfg(feature = "postgres")]
pub use postgres::PostgresStore;
pub use store::{Commit, Entry, Expect, Store, StoreError, Table, Write};
