//! The benchmark. Every figure is set beside a baseline from the same run.
//!
//! CPU time is a process's own user and system time, without the kernel's journal thread. A part
//! fails unless every status is 200, every verdict is valid, and the doubles were called once for
//! each step of each paid call. The benchmark verifies one receipt in 50 itself.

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
