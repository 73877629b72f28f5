//! Proof-of-Swarm wire types.

pub mod merkle;
mod proof;
mod round;
mod score;

pub use proof::ResultProof;
pub use round::Round;
pub use score::Score;

/// Whether a document names a Proof-of-Swarm schema. Nothing else about it is checked.
pub fn is_named_by(document: &serde_json::Value) -> bool {
    crate::schema::text_at(document, "schema").starts_with("posw.")
}
