//! Pay a VIN node, generate and verify: the library and the `vin` command.

#[doc(hidden)]
pub mod cli;
mod node_url;
#[doc(hidden)]
pub mod publishing;
pub mod transport;

pub use node_url::{NodeUrl, NodeUrlError};
