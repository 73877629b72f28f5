//! A facilitator and its chain in one, in process: it keeps charges, accepts each nonce once, and fails on request.

mod calls;
mod double;
mod escrow;
pub mod market;
mod payers;
mod routes;
mod rpc;
pub(crate) mod settings;
pub mod shim;
mod state;

pub use self::double::FacilitatorDouble;
pub use self::escrow::Funds;
pub use self::payers::{payer, sign};
pub(crate) use self::settings::node_flags;
pub use self::settings::{NETWORK, PAY_TO, PAYER_KEY};
pub use self::state::{Fault, Step};
