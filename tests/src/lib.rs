//! What the end-to-end tests and the benchmark share: the real binaries as processes, rigs and test doubles.

pub mod bench;
pub mod binaries;
pub mod chain;
pub mod chat;
pub mod cocore;
pub mod dstack;
pub mod facilitator;
pub mod ledger;
pub mod llama;
pub mod metered;
pub mod node;
pub mod pds;
pub mod postgres;
pub mod proxy;
pub mod registry;
pub mod relay;
pub mod served;
pub mod stored;
pub mod swarm;
pub mod upstream;
pub mod vllm;
mod waiting;

pub use waiting::eventually;
