//! A signed answer on its way out.

use axum::http::{HeaderName, HeaderValue};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use bytes::Bytes;
use vin_x402::Sold;

use crate::error::ApiError;
use crate::issuer::Issued;
use crate::tee::Tee;

pub(crate) struct Reply {
    body: Body,
    pub(crate) payment_response: Option<(HeaderName, HeaderValue)>,
}

enum Body {
    Issued(Box<Issued>),
    /// As the gate keeps it.
    Stored(Bytes),
}

impl Reply {
    pub(super) fn free(issued: Issued) -> Self {
        Self { body: Body::Issued(Box::new(issued)), payment_response: None }
    }

    pub(super) fn sold(sold: Sold) -> Self {
        Self { body: Body::Stored(sold.reply), payment_response: Some(sold.header) }
    }

    /// With `tee`, it gains the attestation report that its receipt names.
    pub(crate) async fn into_issued(self, tee: Option<&Tee>) -> Result<Issued, ApiError> {
        let mut issued: Issued = match self.body {
            Body::Issued(issued) => *issued,
            Body::Stored(bytes) => serde_json::from_slice(&bytes)
                .map_err(|_| ApiError::generation_failed("a stored reply is damaged"))?,
        };
        let hash = issued.receipt.attestation("report_hash").and_then(|hash| hash.parse().ok());
        if let Some((tee, hash)) = tee.zip(hash)
            && let Some(report) = tee.report(hash).await
        {
            let report = URL_SAFE_NO_PAD.encode(report).into();
            issued.proof_bundle.insert("attestation_report".to_owned(), report);
        }
        Ok(issued)
    }

    /// The same as JSON.
    pub(crate) async fn into_bytes(self, tee: Option<&Tee>) -> Result<Bytes, ApiError> {
        if let (Body::Stored(bytes), None) = (&self.body, tee) {
            return Ok(bytes.clone());
        }
        Ok(self.into_issued(tee).await?.to_bytes().into())
    }
}
