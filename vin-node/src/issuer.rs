//! From a generated text to the signed reply.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use vin_chat::write_json;
use vin_core::{
    ActionRequest, Nonce, Output, Provenance, Receipt, ReceiptDraft, SecretKey, manifest,
};
use vin_x402::Settlement;

use crate::request_ids::Recorded;
use crate::tee::Tee;

/// A generation that waits for its payment. It is stored, and may be signed after a restart or by
/// another replica.
///
/// Nothing in it depends on the key, which a node in a CVM may draw afresh at each boot.
#[derive(Serialize, Deserialize)]
pub(crate) struct Draft {
    pub(crate) schema: DraftSchema,
    pub(crate) clean_text: String,
    /// `output.text`, for a message that is more than its text.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) text: Option<String>,
    pub(crate) manifest: bool,
    pub(crate) nonce: Nonce,
    pub(crate) receipt: ReceiptDraft,
    pub(crate) provenance: Provenance,
    /// What buyers call the model, for the ledger.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) sold_as: Option<String>,
    /// The generation's members of `proof_bundle`.
    pub(crate) proof: Map<String, Value>,
}

/// Version 0 lacks `text` and the provenance's finish. A release that knows only that one must not
/// sign a draft without them, so the version differs.
#[derive(Serialize, Deserialize)]
pub(crate) enum DraftSchema {
    #[serde(rename = "vin.draft.v1", alias = "vin.draft.v0")]
    V1,
}

/// A draft for which nothing is owed any more. Only such a one is signed.
pub(crate) struct Settled<'a> {
    draft: Draft,
    settlement: Option<&'a Settlement>,
}

/// A stored draft that cannot be parsed. The ledger shows only the message, since the source may
/// quote the generated text.
#[derive(Debug, thiserror::Error)]
#[error("a stored draft is not of a format that this release reads")]
pub(crate) struct UnreadableDraft(#[from] serde_json::Error);

impl<'a> Settled<'a> {
    /// `draft` is as the gate stored it.
    pub(crate) fn paid(draft: &[u8], settlement: &'a Settlement) -> Result<Self, UnreadableDraft> {
        Ok(Self { draft: serde_json::from_slice(draft)?, settlement: Some(settlement) })
    }

    /// A free call settles nothing, but its id must be taken for good.
    pub(crate) fn free(draft: Draft, _id: Recorded) -> Self {
        Self { draft, settlement: None }
    }
}

/// A bundle without its request: the reply of `/v1/generate`.
#[derive(Deserialize)]
pub(crate) struct Issued {
    pub(crate) output: Output,
    pub(crate) receipt: Receipt,
    pub(crate) proof_bundle: Map<String, Value>,
}

impl Issued {
    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(2048 + self.output.text.len() * 2);
        self.write(None, &mut bytes);
        bytes
    }

    /// Appends its JSON, which with the request is a bundle.
    pub(crate) fn write(&self, request: Option<&ActionRequest>, out: &mut Vec<u8>) {
        out.push(b'{');
        if let Some(request) = request {
            out.extend_from_slice(br#""request":"#);
            write_json(out, request.as_json());
            out.push(b',');
        }
        out.extend_from_slice(br#""output":"#);
        let _a_vec_takes_any_text = serde_json::to_writer(&mut *out, &self.output);
        out.extend_from_slice(br#","receipt":"#);
        write_json(out, self.receipt.as_json());
        out.extend_from_slice(br#","proof_bundle":"#);
        let _and_any_json = serde_json::to_writer(&mut *out, &self.proof_bundle);
        out.push(b'}');
    }
}

pub(crate) struct Issuer {
    pub(crate) key: SecretKey,
    pub(crate) tee: Option<Arc<Tee>>,
    pub(crate) validity: Duration,
}

impl Issuer {
    /// The attestation report is large and the same for many, so it is added on the way out.
    pub(crate) fn issue(&self, Settled { draft, settlement }: Settled<'_>) -> Issued {
        let Draft {
            clean_text, text, nonce, mut receipt, provenance, proof: mut proof_bundle, ..
        } = draft;
        let (output, encypher) = if draft.manifest {
            let output = manifest::attach(clean_text, &nonce, &self.key);
            receipt = receipt.delivered_as(&output.text);
            let (offset, length) =
                (output.clean_text.len(), output.text.len() - output.clean_text.len());
            let details = json!({"wrapper": "c2pa-text", "payload": "vin.manifest.v0", "offset": offset, "length": length});
            (output, json!({"enabled": true, "details": details}))
        } else {
            let mut output = Output::plain(clean_text);
            output.text = text.unwrap_or(output.text);
            (output, json!({"enabled": false}))
        };
        if let Some(settlement) = settlement {
            let details = json!(settlement);
            receipt = receipt.paid("x402", &format!("{:#x}", settlement.reference()), &details);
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
        Issued { output, receipt, proof_bundle }
    }
}
