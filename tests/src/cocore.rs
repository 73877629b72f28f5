//! A stand-in for co/core: its chat API, with a provider that signs real P-256 records and publishes them.

mod double;
mod exchange;
mod job;
mod repos;
// A link to the signer of vin-cocore's own tests.
pub mod signer;

pub use self::double::{ANSWER, API_KEY, Act, Cocore, MODEL};
pub use self::repos::{Owner, PdsFault};
