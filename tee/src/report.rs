//! The report: everything that a verifier needs from a CVM, as one JSON document.

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use sha2::{Digest, Sha256};
use vin_support::text::excerpt;

use crate::Collateral;
use crate::quote::{self, QuoteError, VerifiedQuote};

const SCHEMA: &str = "vin.dstack_report.v0";

/// Genuine reports are 30 to 80 KB.
pub(crate) const MAX_REPORT_BYTES: usize = 1 << 20;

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
    /// The host's word on the VM's shape, as JSON text. A false one only makes `dstack-mr` give other registers.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) vm_config: Option<String>,
    /// Only in answer to an [`encryption_nonce`](crate::encryption_nonce).
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) encryption_key: Option<HexKey>,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub(crate) struct HexKey(#[serde(with = "hex")] pub(crate) [u8; 32]);

/// Why some bytes are not a report.
#[derive(Clone, Debug, thiserror::Error)]
#[error("this is not a {SCHEMA} report: {0}")]
pub struct ReportError(String);

impl Report {
    pub(crate) fn new(quote: Vec<u8>, event_log: Box<RawValue>, app_compose: String) -> Self {
        Self(Fields {
            schema: SCHEMA.to_owned(),
            quote,
            event_log,
            app_compose,
            collateral: None,
            vm_config: None,
            encryption_key: None,
        })
    }

    /// Reads a report's bytes.
    ///
    /// # Errors
    /// If they are over 1 MiB, are not the JSON of a report, or name another schema.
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

    /// The first Unix second at which its collateral and its certificates had all been issued.
    ///
    /// `None` without collateral, or if a date of the collateral cannot be read.
    pub fn valid_from(&self) -> Option<u64> {
        let collateral = self.collateral()?;
        let certified = quote::certified_at(&self.0.quote, collateral).unwrap_or_default();
        Some(collateral.validity()?.start.max(certified))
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

    pub(crate) fn verify_quote(&self, at: u64) -> Result<VerifiedQuote, QuoteError> {
        quote::verify(&self.0.quote, self.collateral(), at)
    }

    pub(crate) fn compose_hash(&self) -> [u8; 32] {
        Sha256::digest(&self.0.app_compose).into()
    }
}
