//! What the end-to-end tests and the benchmark share: the real binaries as processes, rigs and test doubles.

pub mod chain;
pub mod cocore;
pub mod dstack;
pub mod facilitator;
pub mod pds;
pub mod postgres;
pub mod swarm;
