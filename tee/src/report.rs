//! The report: everything that a verifier needs from a CVM, as one JSON document.

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use sha2::{Digest, Sha256};
use vin_support::text::excerpt;

use crate::Collateral;

const SCHEMA: &str = "vin.dstack_report.v0";

/// Genuine reports are 30 to 80 KB.
pub(crate) const MAX_REPORT_BYTES: usize = 1 << 20;

/// The 64 bytes that bind a node key, and a caller's nonce if there is one, into a quote.
pub fn report_data(node_key: &[u8; 32], nonce: Option<&[u8; 32]>) -> [u8; 64] {
    let mut data = [0; 64];
    let (key_half, nonce_half) = data.split_at_mut(32);
    key_half.copy_from_slice(
        &Sha256::new_with_prefix("vin.attestation.v0").chain_update(node_key).finalize(),
    );
    nonce_half.copy_from_slice(nonce.unwrap_or(&[0; 32]));
    data
}

/// A quote with its event log, the measured `app-compose.json` and Intel's collateral. Nothing in it is checked yet.
#[derive(Clone, Debug)]
pub struct Report(pub(crate) Fields);

#[derive(Clone, Debug, Deserialize, Serialize)]
pub(crate) struct Fields {
    schema: String,
    #[serde(with = "hex")]
    pub(crate) quote: Vec<u8>,
    /// Kept as the agent wrote it, so that a node passes on fields that only a newer verifier knows.
    pub(crate) event_log: Box<RawValue>,
    pub(crate) app_compose: String,
    pub(crate) collateral: Option<Collateral>,
}

/// Why some bytes are not a report.
#[derive(Clone, Debug, thiserror::Error)]
#[error("this is not a {SCHEMA} report: {0}")]
pub struct ReportError(String);

impl Report {
    pub(crate) fn new(quote: Vec<u8>, event_log: Box<RawValue>, app_compose: String) -> Self {
        Self(Fields { schema: SCHEMA.to_owned(), quote, event_log, app_compose, collateral: None })
    }

    /// Reads a report's bytes.
    pub fn parse(bytes: &[u8]) -> Result<Self, ReportError> {
        #[derive(Deserialize)]
        #[serde(expecting = "a JSON object")]
        struct Version {
            schema: String,
        }
        if bytes.len() > MAX_REPORT_BYTES {
            return Err(ReportError(format!("it is larger than {MAX_REPORT_BYTES} bytes")));
        }
        let malformed = |error: serde_json::Error| ReportError(excerpt(&error.to_string(), 200));
        let Version { schema } = serde_json::from_slice(bytes).map_err(malformed)?;
        if schema != SCHEMA {
            return Err(ReportError(format!("its schema is {:?}", excerpt(&schema, 60))));
        }
        serde_json::from_slice(bytes).map(Self).map_err(malformed)
    }

    /// The bytes that a node serves, and whose SHA-256 is a receipt's `report_hash`.
    pub fn to_bytes(&self) -> Vec<u8> {
        // Strings and JSON that has been parsed already: this cannot fail.
        serde_json::to_vec(&self.0).unwrap_or_default()
    }

    /// Its collateral, if it has any.
    pub fn collateral(&self) -> Option<&Collateral> {
        self.0.collateral.as_ref()
    }

    /// The same report with other collateral, or none.
    #[must_use]
    pub fn with_collateral(self, collateral: Option<Collateral>) -> Self {
        Self(Fields { collateral, ..self.0 })
    }

    /// The compose hash in hex, as the report claims it. [`Verdict::measurement`](crate::Verdict::measurement) has
    /// the verified one.
    pub fn claimed_measurement(&self) -> String {
        hex::encode(self.compose_hash())
    }

    pub(crate) fn compose_hash(&self) -> [u8; 32] {
        Sha256::digest(&self.0.app_compose).into()
    }
}
