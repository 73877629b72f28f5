//! What the verifier reads: a file of `vin cocore verify`, or a bundle's `proof_bundle.cocore`.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use vin_atproto::{Did, DidDocument, Record};

/// A provider's records, with the text that they commit to. All of it is untrusted until verified.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Evidence {
    #[serde(default)]
    schema: Schema,
    /// The records, as `com.atproto.repo.getRecord` returns them.
    pub records: Records,
    /// The text that `inputCommitment` covers: [`ChatRequest::input`](crate::ChatRequest::input).
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub input: Option<String>,
    /// The provider's answer, untrimmed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub output: Option<String>,
    /// The model's reasoning.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reasoning: Option<String>,
    /// DID documents by DID. They are the word of whoever wrote the evidence, so they can fail a check but not pass it.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub did_documents: BTreeMap<Did, DidDocument>,
    /// The reply of `com.atproto.sync.getRecord` for the attestation: a CAR file, in base64.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub attestation_proof: Option<String>,
    /// The attestation that the countersignature names, where the provider has renewed it since.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub countersigned_attestation: Option<Record>,
    /// The sealed reply that `outputCipherCommitment` covers, in base64.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub output_cipher: Option<String>,
    /// The provider's `{attestationCid, ephemeralPubKey, nonce, signature}`, which `sessionKeyCommitment` covers.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub session_key: Option<Value>,
}

/// Every version of the format that this build reads. A file without one is the first.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) enum Schema {
    #[default]
    #[serde(rename = "vin.cocore_evidence.v0")]
    V0,
}

/// A receipt and the records around it.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Records {
    /// The provider's signed statement of the work.
    pub receipt: Record,
    /// The requester's terms.
    pub job: Record,
    /// The provider's signing key and machine.
    pub attestation: Record,
    /// The requester's consent to be charged.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub authorization: Option<Record>,
    /// The provider's listing of the machine.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub provider: Option<Record>,
    /// The exchange's account of the charge.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub settlement: Option<Record>,
    /// The exchange's fee schedule, as the settlement names it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub exchange_policy: Option<Record>,
}

impl Evidence {
    /// Reads evidence from JSON. The error names the field at fault.
    pub fn from_json(json: &Value) -> Result<Self, String> {
        serde_path_to_error::deserialize(json)
            .map_err(|error| vin_support::text::excerpt(&error.to_string(), 300))
    }

    /// The receipt's `completedAt` in Unix seconds: the time at which to judge records that have been kept.
    pub fn completed_at(&self) -> Option<u64> {
        let time: jiff::Timestamp =
            self.records.receipt.value.get("completedAt")?.as_str()?.parse().ok()?;
        time.as_second().try_into().ok()
    }

    pub(crate) fn new(records: Records) -> Self {
        let (schema, did_documents) = Default::default();
        Self {
            schema,
            records,
            input: None,
            output: None,
            reasoning: None,
            did_documents,
            attestation_proof: None,
            countersigned_attestation: None,
            output_cipher: None,
            session_key: None,
        }
    }
}
