//! The facilitator: the service that checks authorizations and puts them on the chain.

use std::fmt;
use std::time::Duration;

use alloy_primitives::B256;
use axum::http::header::{AUTHORIZATION, CONTENT_TYPE};
use axum::http::{HeaderValue, Method, StatusCode};
use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use serde_json::value::RawValue;
use url::Url;
use vin_support::http::{describe, read_body};

use crate::eip3009::Signed;
use crate::wire::{EXACT, Offer, to_json};
use crate::{Credentials, InvalidValue, Network, Resource};

const MAX_REPLY_BYTES: usize = 256 << 10;
const SUPPORTED_TIMEOUT: Duration = Duration::from_secs(10);

/// Parts of the reason codes, in any facilitator's spelling, that are given before anything is broadcast.
const REFUSALS: [&str; 15] = [
    "insufficient",
    "signature",
    "mismatch",
    "valid_before",
    "valid_after",
    "expired",
    "early",
    "_kyt",
    "scheme",
    "invalid_network",
    "invalid_payload",
    "invalid_payment_amount",
    "invalid_payment_requirements",
    "invalid_transaction_state",
    "invalid_x402_version",
];

/// A client of one facilitator. It speaks version 2, whichever version the buyer used.
#[derive(Clone)]
pub struct Facilitator {
    http: reqwest::Client,
    credentials: Credentials,
    supported: Url,
    verify: Url,
    settle: Url,
}

/// Why a facilitator gave no usable answer. The text holds no credential and no URL.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum FacilitatorError {
    /// The call did not get in, so it had no effect.
    #[error("the facilitator did not take the call: {0}")]
    NotReached(String),
    /// The call may have had its effect.
    #[error("the facilitator gave no usable answer: {0}")]
    NoAnswer(String),
    /// It works, but not for this network.
    #[error(
        "the facilitator does not settle x402 v2 `exact` payments on {0}; choose another facilitator or network"
    )]
    Unsupported(Network),
}

#[derive(Clone)]
pub(crate) enum Verified {
    Valid,
    Invalid(String),
}

/// What one call of `/settle` tells.
#[derive(Debug, PartialEq)]
pub(crate) enum Settled {
    Paid(B256),
    /// This call moved nothing, and the same authorization will not do better.
    Refused(String),
    /// This call moved nothing; a later one may.
    NotSent(String),
    /// Money may have moved, or may yet.
    Unknown(String, Option<B256>),
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct VerifyReply {
    is_valid: bool,
    invalid_reason: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct SettleReply {
    success: bool,
    transaction: Option<String>,
    error_reason: Option<String>,
}

impl Facilitator {
    /// The facilitator whose routes are under `url`.
    pub fn new(url: &str, credentials: Credentials) -> Result<Self, InvalidValue> {
        let base = crate::service_url(url, "facilitator")?;
        let [supported, verify, settle] = ["supported", "verify", "settle"].map(|route| {
            let mut url = base.clone();
            url.set_path(&format!("{}/{route}", base.path().trim_end_matches('/')));
            url
        });
        Ok(Self { http: crate::http_client()?, credentials, supported, verify, settle })
    }

    /// Asks `/supported` whether it settles `exact` payments on this network.
    pub async fn check(&self, network: Network) -> Result<(), FacilitatorError> {
        #[derive(Deserialize)]
        struct Supported {
            kinds: Vec<Value>,
        }
        let supported: Supported = self.call(&self.supported, None, SUPPORTED_TIMEOUT).await?;
        let wanted = [
            ("x402Version", Value::from(2)),
            ("scheme", EXACT.into()),
            ("network", network.to_string().into()),
        ];
        let matches =
            |kind: &Value| wanted.iter().all(|(name, value)| kind.get(name) == Some(value));
        if supported.kinds.iter().any(matches) {
            Ok(())
        } else {
            Err(FacilitatorError::Unsupported(network))
        }
    }

    pub(crate) async fn verify(
        &self,
        request: Bytes,
        timeout: Duration,
    ) -> Result<Verified, FacilitatorError> {
        let reply: VerifyReply = self.call(&self.verify, Some(request), timeout).await?;
        match code(reply.invalid_reason) {
            _ if reply.is_valid => Ok(Verified::Valid),
            Some(reason) if reason.starts_with("unexpected") => {
                Err(FacilitatorError::NoAnswer(reason))
            }
            reason => Ok(Verified::Invalid(reason.unwrap_or_else(|| "invalid_payment".to_owned()))),
        }
    }

    pub(crate) async fn settle(&self, request: Bytes, timeout: Duration) -> Settled {
        match self.call::<SettleReply>(&self.settle, Some(request), timeout).await {
            Ok(reply) => reply.meaning(),
            Err(error @ FacilitatorError::NotReached(_)) => Settled::NotSent(error.to_string()),
            Err(error) => Settled::Unknown(error.to_string(), None),
        }
    }

    async fn call<T: DeserializeOwned>(
        &self,
        url: &Url,
        body: Option<Bytes>,
        timeout: Duration,
    ) -> Result<T, FacilitatorError> {
        use FacilitatorError::{NoAnswer, NotReached};
        let method = if body.is_some() { Method::POST } else { Method::GET };
        let authorization = self.credentials.header(&method, url, vin_support::now());
        let mut request = self.http.request(method, url.clone()).timeout(timeout);
        if let Some(header) = authorization.map_err(|error| NotReached(error.to_string()))? {
            request = request.header(AUTHORIZATION, header);
        }
        if let Some(body) = body {
            request = request
                .header(CONTENT_TYPE, HeaderValue::from_static("application/json"))
                .body(body);
        }
        let failed = |error: reqwest::Error| if error.is_connect() { NotReached } else { NoAnswer }(describe(&error));
        let response = request.send().await.map_err(failed)?;
        let status = response.status();
        let body = read_body(response, MAX_REPLY_BYTES)
            .await
            .map_err(|error| NoAnswer(error.to_string()))?;
        // Refusals come under many statuses, so the body decides. It is never quoted: it may echo a credential.
        serde_json::from_slice(&body).map_err(|_| match status {
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => {
                NotReached(format!("{status}; check its credentials"))
            }
            StatusCode::NOT_FOUND => NotReached(format!("{status}; check its URL")),
            StatusCode::TOO_MANY_REQUESTS => NotReached(status.to_string()),
            _ => NoAnswer(format!("{status} without an x402 reply")),
        })
    }
}

impl SettleReply {
    pub(crate) fn meaning(self) -> Settled {
        let named = self.transaction.filter(|hash| !hash.is_empty());
        let hash =
            named.as_ref().and_then(|hash| hash.parse().ok()).filter(|hash: &B256| !hash.is_zero());
        match (self.success, hash, code(self.error_reason)) {
            (true, Some(hash), _) => Settled::Paid(hash),
            (true, None, _) => Settled::Unknown(
                "the facilitator reported success but no transaction".to_owned(),
                None,
            ),
            // A spent nonce is no refusal: it may be this very payment that spent it.
            (_, _, Some(reason))
                if named.is_none() && REFUSALS.iter().any(|part| reason.contains(part)) =>
            {
                Settled::Refused(reason)
            }
            (_, _, reason) => Settled::Unknown(
                reason.unwrap_or_else(|| "the facilitator failed".to_owned()),
                hash,
            ),
        }
    }
}

/// A reason, if it is a code. Some facilitators put prose there, which can hold their RPC URL or anything else.
fn code(reason: Option<String>) -> Option<String> {
    let is_code =
        |text: &String| text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
    reason.filter(|text| (1..=100).contains(&text.len())).filter(is_code)
}

/// The body of `/verify` and `/settle`. All but the signed authorization is the seller's own, never the buyer's copy.
pub(crate) fn request(signed: &Signed, offer: &Offer, resource: &Resource) -> Bytes {
    #[derive(Serialize)]
    #[serde(rename_all = "camelCase")]
    struct Request<'a> {
        x402_version: u8,
        payment_payload: Payload<'a>,
        payment_requirements: &'a Offer,
    }
    #[derive(Serialize)]
    #[serde(rename_all = "camelCase")]
    struct Payload<'a> {
        x402_version: u8,
        resource: &'a Resource,
        accepted: &'a Offer,
        payload: &'a Signed,
        extensions: &'a RawValue,
    }
    let extensions = &resource.extensions;
    let payment_payload =
        Payload { x402_version: 2, resource, accepted: offer, payload: signed, extensions };
    to_json(&Request { x402_version: 2, payment_payload, payment_requirements: offer }).into()
}

impl fmt::Debug for Facilitator {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("Facilitator")
            .field("host", &self.verify.host_str())
            .finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn failure(reason: &str, transaction: &str) -> Settled {
        SettleReply {
            success: false,
            transaction: Some(transaction.into()),
            error_reason: Some(reason.into()),
        }
        .meaning()
    }

    #[test]
    fn only_a_known_reason_with_nothing_broadcast_is_a_refusal() {
        for reason in
            ["insufficient_funds", "invalid_exact_evm_signature", "invalid_payment_expired"]
        {
            assert_eq!(failure(reason, ""), Settled::Refused(reason.into()));
            assert!(matches!(
                failure(reason, &B256::repeat_byte(1).to_string()),
                Settled::Unknown(_, Some(_))
            ));
        }
        for reason in [
            "invalid_exact_evm_nonce_already_used",
            "unexpected_settle_error",
            "settle_exact_node_failure",
        ] {
            assert_eq!(failure(reason, ""), Settled::Unknown(reason.into(), None));
        }
    }

    #[test]
    fn prose_is_neither_trusted_nor_repeated() {
        let settled = failure("insufficient funds for gas at https://rpc.example/KEY", "");
        assert_eq!(settled, Settled::Unknown("the facilitator failed".into(), None));
    }
}
