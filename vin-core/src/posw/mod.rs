//! Proof-of-Swarm wire types.

mod score;

pub use score::Score;
