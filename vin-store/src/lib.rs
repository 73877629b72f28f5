//! Durable storage for a VIN node, on sled or PostgreSQL.

mod store;

pub use store::{Commit, Entry, Expect, Store, StoreError, Table, Write};
