//! `posw.score.v0`: an orchestrator's signed summary of a round.

use serde_json::{Map, Value};

use crate::schema::{Fields, SchemaError, as_received, text_at};
use crate::{Failure, NodeKey, SecretKey, reason, signed};

/// A well-formed score, as received. Holding one says nothing about its signature.
#[derive(Clone, Debug, PartialEq)]
pub struct Score {
    json: Value,
    orchestrator_key: NodeKey,
    valid_until: u64,
}

as_received!(Score);

impl Score {
    /// The value of a score's `schema`.
    pub const SCHEMA: &str = "posw.score.v0";

    /// Adds `schema`, `orchestrator_pubkey` and `sig` to the figures.
    pub fn sign(figures: Map<String, Value>, key: &SecretKey) -> Result<Self, SchemaError> {
        let mut members = Map::from_iter([("schema".to_owned(), Self::SCHEMA.into())]);
        members.extend(figures);
        members.insert("orchestrator_pubkey".to_owned(), key.public().into());
        Self::from_value(signed::sign(members, key))
    }

    /// Checks the shape of a score.
    pub fn from_value(json: Value) -> Result<Self, SchemaError> {
        let fields = Fields::with_schema("score", &json, Self::SCHEMA)?;
        fields.text("round_id")?;
        fields.whole_number("nodes_tested")?;
        fields.parsed::<crate::Signature>("sig")?;
        fields
            .required("confidence")?
            .as_f64()
            .ok_or_else(|| fields.wrong("confidence", "must be a number"))?;
        Fields::of("score.signals", fields.required("signals")?)?;
        let (orchestrator_key, valid_until) =
            (fields.parsed("orchestrator_pubkey")?, fields.whole_number("valid_until")?);
        Ok(Self { json, orchestrator_key, valid_until })
    }

    /// The round that it sums up.
    pub fn round_id(&self) -> &str {
        text_at(&self.json, "round_id")
    }

    /// The key that the score names as its signer.
    pub fn orchestrator_key(&self) -> NodeKey {
        self.orchestrator_key
    }

    /// The last second at which it is valid.
    pub fn valid_until(&self) -> u64 {
        self.valid_until
    }

    /// Whether the key that it names signed every other member.
    pub fn check_signature(&self) -> Result<(), Failure> {
        Failure::unless(
            signed::is_signed_by(&self.json, &self.orchestrator_key),
            reason::SIGNATURE_INVALID,
            || {
                format!(
                    "the score was changed after signing, or was not signed by {}",
                    self.orchestrator_key
                )
            },
        )
    }

    /// Whether it is valid at `now`, in Unix seconds.
    pub fn check_time(&self, now: u64) -> Result<(), Failure> {
        Failure::unless(now <= self.valid_until, reason::EXPIRED, || {
            format!("the score expired {} s ago, at {}", now - self.valid_until, self.valid_until)
        })
    }
}
