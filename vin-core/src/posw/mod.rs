//! Proof-of-Swarm wire types.

pub mod merkle;
mod proof;
mod round;
mod score;

pub use proof::ResultProof;
pub use round::Round;
pub use score::Score;
