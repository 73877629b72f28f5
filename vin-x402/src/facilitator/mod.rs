//! The facilitator: the service that checks authorizations and puts them on the chain.

mod credentials;
mod reply;

use std::fmt;
use std::time::Duration;

use alloy_primitives::{Address, B256};
use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_TYPE, LOCATION};
use http::{HeaderValue, Method};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use serde_json::{Value, json};
use url::{Position, Url};
use vin_support::http::{describe, read_body};
use vin_support::text::excerpt;

pub use self::credentials::Credentials;
use self::reply::VerifyReply;
pub(crate) use self::reply::{Failure, SettleReply};
use crate::endpoint::{http_client, service_url};
use crate::permit2::GAS_SPONSORING;
use crate::reason::Reason;
use crate::wire::{Offer, to_json};
use crate::{InvalidValue, Network, Resource, Scheme};

const MAX_REPLY_BYTES: usize = 256 << 10;
const SUPPORTED_TIMEOUT: Duration = Duration::from_secs(10);

/// A client of one facilitator. It speaks version 2, whichever version the buyer used.
#[derive(Clone)]
pub struct Facilitator {
    http: reqwest::Client,
    credentials: Credentials,
    supported: Url,
    verify: Url,
    settle: Url,
}

/// Why a facilitator gave no usable answer. The text holds no credential, and not the URL given.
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
    /// It settles `exact` on this network, but not this scheme.
    #[error("the facilitator does not settle `{0}` on {1}; choose another, or drop that scheme")]
    UnsupportedScheme(Scheme, Network),
    /// It redirects to this URL. No redirect is followed, since the call carries credentials.
    #[error("the facilitator has moved; give {0} as its URL")]
    Moved(String),
}

/// What `upto` needs to know of a facilitator.
#[derive(Clone, Copy)]
pub(crate) struct Spender {
    /// The one account that can settle a permit.
    pub(crate) address: Address,
    pub(crate) takes_approvals: bool,
}

#[derive(Deserialize)]
struct Supported {
    kinds: Vec<Value>,
    #[serde(default)]
    extensions: Value,
}

enum CallError {
    Moved(String),
    Failed(Failure),
}

impl Facilitator {
    /// The facilitator whose routes are under `url`.
    pub fn new(url: &str, credentials: Credentials) -> Result<Self, InvalidValue> {
        let base = service_url(url, "facilitator")?;
        let [supported, verify, settle] = ["supported", "verify", "settle"].map(|route| {
            let mut url = base.clone();
            url.set_path(&format!("{}/{route}", base.path().trim_end_matches('/')));
            url
        });
        Ok(Self { http: http_client()?, credentials, supported, verify, settle })
    }

    /// Asks `/supported` whether it settles `exact` payments on this network.
    pub async fn check(&self, network: Network) -> Result<(), FacilitatorError> {
        self.check_schemes(network, &[Scheme::Exact]).await
    }

    /// As [`Self::check`], for each of these schemes.
    pub async fn check_schemes(
        &self,
        network: Network,
        schemes: &[Scheme],
    ) -> Result<(), FacilitatorError> {
        let supported: Supported = self.call(&self.supported, None, SUPPORTED_TIMEOUT).await?;
        schemes.iter().try_for_each(|scheme| match scheme {
            Scheme::Upto => supported.spender(network).map(drop),
            _ => supported.kind(*scheme, network).map(drop),
        })
    }

    pub(crate) async fn spender(&self, network: Network) -> Result<Spender, FacilitatorError> {
        let supported: Supported = self.call(&self.supported, None, SUPPORTED_TIMEOUT).await?;
        supported.spender(network)
    }

    pub(crate) async fn verify(&self, request: Bytes, timeout: Duration) -> Result<(), Failure> {
        self.call::<VerifyReply>(&self.verify, Some(request), timeout).await?.meaning()
    }

    /// The transaction that paid, by the facilitator's word.
    pub(crate) async fn settle(&self, request: Bytes, timeout: Duration) -> Result<B256, Failure> {
        self.call::<SettleReply>(&self.settle, Some(request), timeout).await?.meaning()
    }

    async fn call<T: DeserializeOwned>(
        &self,
        url: &Url,
        body: Option<Bytes>,
        timeout: Duration,
    ) -> Result<T, CallError> {
        let failed = |reason, detail: String| CallError::Failed(Failure::new(reason, detail));
        let method = if body.is_some() { Method::POST } else { Method::GET };
        let authorization = self.credentials.header(&method, url, vin_support::now());
        let authorization =
            authorization.map_err(|error| failed(Reason::UNAUTHORIZED, error.to_string()))?;
        let mut request = self.http.request(method, url.clone()).timeout(timeout);
        if let Some(header) = authorization {
            request = request.header(AUTHORIZATION, header);
        }
        if let Some(body) = body {
            let json = HeaderValue::from_static("application/json");
            request = request.header(CONTENT_TYPE, json).body(body);
        }
        let response = request.send().await.map_err(|error| {
            let reason = if error.is_connect() { Reason::UNREACHABLE } else { Reason::NO_ANSWER };
            failed(reason, describe(&error))
        })?;
        let status = response.status();
        let location = response.headers().get(LOCATION).filter(|_| status.is_redirection());
        if let Some(base) = location.and_then(|location| new_base(url, location)) {
            return Err(CallError::Moved(base));
        }
        let body = read_body(response, MAX_REPLY_BYTES).await;
        let body = body.map_err(|error| failed(Reason::NO_ANSWER, error.to_string()))?;
        // Refusals come under many statuses, so the body decides.
        serde_json::from_slice(&body)
            .map_err(|_| CallError::Failed(Failure::foreign(status, &body)))
    }
}

impl Supported {
    fn kind(&self, scheme: Scheme, network: Network) -> Result<&Value, FacilitatorError> {
        let wanted = [
            ("x402Version", Value::from(2)),
            ("scheme", scheme.as_str().into()),
            ("network", network.to_string().into()),
        ];
        let matches =
            |kind: &&Value| wanted.iter().all(|(name, value)| kind.get(name) == Some(value));
        self.kinds.iter().find(matches).ok_or(match scheme {
            Scheme::Exact => FacilitatorError::Unsupported(network),
            _ => FacilitatorError::UnsupportedScheme(scheme, network),
        })
    }

    fn spender(&self, network: Network) -> Result<Spender, FacilitatorError> {
        let address = self.kind(Scheme::Upto, network)?.pointer("/extra/facilitatorAddress");
        let address = address.and_then(|address| address.as_str()?.parse().ok());
        let mut extensions = self.extensions.as_array().into_iter().flatten();
        Ok(Spender {
            address: address.ok_or(FacilitatorError::UnsupportedScheme(Scheme::Upto, network))?,
            takes_approvals: extensions.any(|name| name == GAS_SPONSORING),
        })
    }
}

/// The URL to configure, if a redirect leads to the same route elsewhere. Any key in its query or
/// before its host is left out.
fn new_base(asked: &Url, location: &HeaderValue) -> Option<String> {
    let target = asked.join(location.to_str().ok()?).ok()?;
    let route = asked.path_segments()?.next_back()?;
    let place = target[Position::BeforeHost..Position::AfterPath].trim_end_matches('/');
    let base = place.strip_suffix(route)?.strip_suffix('/')?;
    Some(excerpt(&format!("{}://{base}", target.scheme()), 300))
}

impl From<CallError> for FacilitatorError {
    fn from(error: CallError) -> Self {
        match error {
            CallError::Moved(url) => Self::Moved(url),
            CallError::Failed(failure) if failure.leaves_doubt() => Self::NoAnswer(failure.detail),
            CallError::Failed(failure) => Self::NotReached(failure.detail),
        }
    }
}

impl From<CallError> for Failure {
    fn from(error: CallError) -> Self {
        match error {
            CallError::Moved(url) => Self::new(Reason::WRONG_URL, FacilitatorError::Moved(url)),
            CallError::Failed(failure) => failure,
        }
    }
}

/// The body of `/verify` and `/settle`. All but the payload is the seller's own, never the buyer's
/// copy. `required` differs from `accepted` where less than the ceiling is settled.
pub(crate) fn request(
    payload: &impl Serialize,
    accepted: &Offer,
    required: &Offer,
    resource: &Resource,
) -> Bytes {
    #[derive(Serialize)]
    #[serde(rename_all = "camelCase")]
    struct Request<'a, P> {
        x402_version: u8,
        payment_payload: Payload<'a, P>,
        payment_requirements: &'a Offer,
    }
    #[derive(Serialize)]
    #[serde(rename_all = "camelCase")]
    struct Payload<'a, P> {
        x402_version: u8,
        resource: &'a Resource,
        accepted: &'a Offer,
        payload: &'a P,
        extensions: &'a RawValue,
    }
    let extensions = &resource.extensions;
    let payment_payload = Payload { x402_version: 2, resource, accepted, payload, extensions };
    to_json(&Request { x402_version: 2, payment_payload, payment_requirements: required }).into()
}

/// The body of `/settle` for a claim, a payout or a refund, which buy no resource.
pub(crate) fn own_request(payload: &Value, offer: &Offer) -> Bytes {
    let payment = json!({ "x402Version": 2, "accepted": offer, "payload": payload });
    to_json(&json!({ "x402Version": 2, "paymentPayload": payment, "paymentRequirements": offer }))
        .into()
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

    #[test]
    fn a_redirect_names_the_url_to_give_and_no_key() {
        let asked = "https://old.example/x402/supported?key=SECRET".parse().unwrap();
        for (location, expected) in [
            ("/v2/x402/supported?key=SECRET", Some("https://old.example/v2/x402")),
            ("https://me:SECRET@new.example:8443/supported/", Some("https://new.example:8443")),
            ("/maintenance", None),
            ("/unsupported", None),
        ] {
            let base = new_base(&asked, &HeaderValue::from_static(location));
            assert_eq!(base.as_deref(), expected);
        }
    }
}
