//! From a generated text to the signed reply.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use vin_core::{Nonce, Output, Provenance, Receipt, ReceiptDraft, SecretKey, manifest};
use vin_x402::Settlement;

use crate::tee::Tee;

/// A generation that waits for its payment. It is stored, and may be signed after a restart or by another replica.
///
/// Nothing in it depends on the key, which a node in a CVM may draw afresh at each boot.
#[derive(Serialize, Deserialize)]
pub(crate) struct Draft {
    pub(crate) schema: DraftSchema,
    pub(crate) clean_text: String,
    pub(crate) manifest: bool,
    pub(crate) nonce: Nonce,
    pub(crate) receipt: ReceiptDraft,
    pub(crate) provenance: Provenance,
    /// The backend's members of `proof_bundle`.
    pub(crate) proof: Map<String, Value>,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum DraftSchema {
    #[serde(rename = "vin.draft.v0")]
    V0,
}

impl Draft {
    pub(crate) fn decode(bytes: &[u8]) -> Result<Self, String> {
        serde_json::from_slice(bytes)
            .map_err(|_| "a stored draft is not of a format that this release reads".to_owned())
    }
}

#[derive(Serialize)]
struct Reply {
    output: Output,
    receipt: Receipt,
    proof_bundle: Map<String, Value>,
}

pub(crate) struct Issuer {
    pub(crate) key: SecretKey,
    pub(crate) tee: Option<Arc<Tee>>,
    pub(crate) validity: Duration,
}

impl Issuer {
    /// The reply of `/v1/generate`. The attestation report is large and the same for many, so it is added on the way out.
    pub(crate) fn issue(
        &self,
        draft: Draft,
        settlement: Option<&Settlement>,
    ) -> Result<Vec<u8>, String> {
        let Draft { clean_text, nonce, mut receipt, provenance, proof: mut proof_bundle, .. } =
            draft;
        let (output, encypher) = if draft.manifest {
            let output = manifest::attach(clean_text, &nonce, &self.key);
            receipt = receipt.delivered_as(&output.text);
            let (offset, length) =
                (output.clean_text.len(), output.text.len() - output.clean_text.len());
            let details = json!({"wrapper": "c2pa-text", "payload": "vin.manifest.v0", "offset": offset, "length": length});
            (output, json!({"enabled": true, "details": details}))
        } else {
            (Output::plain(clean_text), json!({"enabled": false}))
        };
        if let Some(settlement) = settlement {
            let details = json!(settlement);
            receipt = receipt.paid("x402", &format!("{:#x}", settlement.transaction), &details);
            proof_bundle.insert("payment".to_owned(), details);
        }
        if let Some(tee) = &self.tee {
            let (report_hash, measurement) = tee.current();
            receipt = receipt.attested("dstack", report_hash, &measurement);
        }
        let now = vin_support::now();
        let receipt = receipt.sign(&self.key, now, now + self.validity.as_secs());
        proof_bundle.insert("provenance".to_owned(), provenance.sign(&receipt, &self.key));
        proof_bundle.insert("encypher".to_owned(), encypher);
        proof_bundle.insert("attestation_report".to_owned(), Value::Null);
        let mut reply = Vec::with_capacity(2048 + output.text.len() * 2);
        serde_json::to_writer(&mut reply, &Reply { output, receipt, proof_bundle })
            .map_err(|error| error.to_string())?;
        Ok(reply)
    }
}
