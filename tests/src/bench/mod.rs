//! The benchmark. Every figure is set beside a baseline from the same run.

mod buyer;
mod doubles;
mod floor;
pub mod ledger;
mod load;
pub mod measure;
pub mod memory;
pub mod model;
pub mod overload;
pub mod paid;
pub mod proxy;
pub mod relay;
mod row;
mod scale;
pub mod swarm;
pub mod verify;
pub mod vouchers;

pub use self::row::Row;
pub use self::scale::Scale;
