//! `posw.result_proof.v0`: one node's result, and the path from it to the root that a score signs.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Score, merkle};
use crate::json::{canonical, whole};
use crate::schema::{Fields, SchemaError};
use crate::{Digest, Failure};

/// A well-formed proof. Holding one says nothing about its path or its score's signature.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct ResultProof {
    schema: &'static str,
    result: Value,
    index: u64,
    path: Vec<Digest>,
    score: Score,
}

impl ResultProof {
    /// The value of a proof's `schema`.
    pub const SCHEMA: &str = "posw.result_proof.v0";
    /// The reason code for a result that the score does not cover.
    pub const NOT_INCLUDED: &str = "result_not_included";

    /// The proof of one of a round's results, if there is one at `index`.
    pub fn new(score: Score, results: &[Value], index: usize) -> Option<Self> {
        let result = results.get(index)?.clone();
        let path = merkle::path(&results.iter().map(Self::leaf).collect::<Vec<_>>(), index);
        Some(Self { schema: Self::SCHEMA, result, index: index as u64, path, score })
    }

    /// A result's hash in the tree.
    pub fn leaf(result: &Value) -> Digest {
        merkle::leaf(&canonical(result))
    }

    /// Checks the shape of a proof.
    pub fn from_value(json: &Value) -> Result<Self, SchemaError> {
        let fields = Fields::with_schema("proof", json, Self::SCHEMA)?;
        let result = fields.required("result")?;
        Fields::of("proof.result", result)?;
        let path = Vec::deserialize(fields.required("path")?);
        Ok(Self {
            schema: Self::SCHEMA,
            result: result.clone(),
            index: fields.whole_number("index")?,
            path: path.map_err(|_| fields.wrong("path", "must be an array of SHA-256 hashes"))?,
            score: Score::from_value(fields.required("score")?.clone())?,
        })
    }

    /// The node's entry in the round's `nodes.json`.
    pub fn result(&self) -> &Value {
        &self.result
    }

    /// The score that it claims to be part of.
    pub fn score(&self) -> &Score {
        &self.score
    }

    /// Whether the result is a leaf of the score's `results_root`.
    pub fn check_inclusion(&self) -> Result<(), Failure> {
        let score = self.score.as_json();
        let root = score.get("results_root").and_then(|root| Digest::deserialize(root).ok());
        let size = score.get("results_count").and_then(whole::of);
        let reached = size.and_then(|size| {
            merkle::follow(Self::leaf(&self.result), self.index, size, &self.path)
        });
        Failure::unless(root.is_some() && reached == root, Self::NOT_INCLUDED, || {
            "the result was changed, or is not one of those that the score signs".to_owned()
        })
    }
}
