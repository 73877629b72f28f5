//! Taking a request in: the rate limit, then a body of bounded size in bounded time.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;

use axum::body::Body;
use axum::extract::{ConnectInfo, Query, Request};
use axum::http::header::CONTENT_LENGTH;
use axum::http::{HeaderMap, HeaderValue, StatusCode, Uri};
use bytes::{Bytes, BytesMut};
use http_body_util::BodyExt;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use vin_core::json::JsonError;
use vin_x402::{Amount, Gate, Payment, Resource};

use super::api::Api;
use super::resources::Resources;
use crate::error::ApiError;

/// Beyond this a body draws on the room that all large bodies share, and its values are counted.
const LARGE_BYTES: usize = 1 << 20;
/// How many bodies of the largest size may be held at once.
const LARGEST_AT_ONCE: usize = 16;
/// A value of two bytes takes about a hundred once it is parsed.
const MAX_VALUES: usize = 1_000_000;

/// Counted in bytes.
pub(super) fn body_room(max_body: usize) -> Arc<Semaphore> {
    Arc::new(Semaphore::new(max_body.saturating_mul(LARGEST_AT_ONCE).min(Semaphore::MAX_PERMITS)))
}

/// A large body's share of that room. Keep it for as long as what was parsed from the body.
pub(super) type BodyPermits = Vec<OwnedSemaphorePermit>;

/// A request whose body has arrived.
pub(super) struct Received {
    pub(super) peer: IpAddr,
    pub(super) headers: HeaderMap,
    pub(super) body: Bytes,
    pub(super) room: BodyPermits,
}

/// A request to generate, not yet parsed.
pub(super) struct GenerateRequest {
    pub(super) peer: IpAddr,
    pub(super) headers: HeaderMap,
    /// What it would buy.
    pub(super) resource: Resource,
    pub(super) body: Bytes,
    pub(super) room: BodyPermits,
}

impl Api {
    /// An unpaid empty request gets the price, where any other bad request gets 400.
    pub(super) fn take_order(
        &self,
        Received { peer, mut headers, body, room }: Received,
        choose: impl FnOnce(&Resources) -> &Resource,
        route: &str,
    ) -> Result<GenerateRequest, ApiError> {
        let resources = self.resources.of(&self.node.offering(), &self.options.name);
        let mut resource = choose(&resources).clone();
        if let Some(gate) = &self.node.gate {
            resource = resource.at(&self.url(&headers, route));
            if is_probe(&body) && !Payment::is_present(&headers) {
                return Err(self.least_quote(gate, &resource));
            }
        }
        // As they come, they keep the connection's whole read buffer for as long as the generation
        // takes.
        for value in headers.values_mut() {
            *value = HeaderValue::from_bytes(value.as_bytes()).map_err(ApiError::invalid)?;
        }
        Ok(GenerateRequest { peer, headers, resource, body, room })
    }

    /// The 402 for a caller who names no request, such as a directory.
    pub(super) fn least_quote(&self, gate: &Gate, resource: &Resource) -> ApiError {
        let least = self.node.offering().catalogue.least_quote();
        gate.quote(resource, least.map_or(gate.config().price, Amount::from_units)).into()
    }

    pub(super) async fn take(&self, request: Request) -> Result<Received, ApiError> {
        let (head, body) = request.into_parts();
        let peer = head.extensions.get::<ConnectInfo<SocketAddr>>();
        let peer = peer.map_or(Ipv4Addr::UNSPECIFIED.into(), |ConnectInfo(peer)| peer.ip());
        let peer = self.limiter.admit(peer, &head.headers)?;
        let declared = head.headers.get(CONTENT_LENGTH);
        let declared = declared.and_then(|length| length.to_str().ok()?.parse().ok()).unwrap_or(0);
        self.check_size(declared)?;
        let limit = self.site.request_timeout;
        let (body, room) =
            tokio::time::timeout(limit, self.read(body, declared)).await.map_err(|_| {
                let message = format!("the body did not arrive within {limit:?}");
                ApiError::new(StatusCode::REQUEST_TIMEOUT, "request_timeout", message)
            })??;
        Ok(Received { peer, headers: head.headers, body, room })
    }

    async fn read(
        &self,
        mut body: Body,
        declared: usize,
    ) -> Result<(Bytes, BodyPermits), ApiError> {
        let mut bytes = BytesMut::new();
        let mut room = Vec::new();
        while let Some(frame) = body.frame().await {
            let frame = frame.map_err(|_| ApiError::invalid("the body broke off"))?;
            let Ok(data) = frame.into_data() else { continue };
            if data.len() == declared && bytes.is_empty() {
                return Ok((data, room));
            }
            let size = bytes.len() + data.len();
            self.check_size(size)?;
            // Taken as the bytes arrive, so that announcing a large body holds nothing.
            while size > (room.len() + 1) * LARGE_BYTES {
                room.push(self.take_room()?);
            }
            bytes.reserve(declared.min(LARGE_BYTES / 8).saturating_sub(bytes.len()));
            bytes.extend_from_slice(&data);
        }
        Ok((bytes.freeze(), room))
    }

    fn take_room(&self) -> Result<OwnedSemaphorePermit, ApiError> {
        let full = "the node holds too many large requests; try again";
        let taken = self.body_room.clone().try_acquire_many_owned(LARGE_BYTES as u32);
        taken.map_err(|_| ApiError::unavailable("overloaded", full))
    }

    fn check_size(&self, size: usize) -> Result<(), ApiError> {
        let limit = self.options.max_body;
        if size > limit {
            return Err(too_large(format!("the body must be at most {limit} bytes")));
        }
        Ok(())
    }
}

fn too_large(message: String) -> ApiError {
    ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, "body_too_large", message)
}

/// Nearly: it counts the commas and the opening brackets outside strings.
fn count_values(json: &[u8]) -> usize {
    let mut bytes = json.iter();
    let mut is_in_string = false;
    let mut count = 0;
    while let Some(byte) = bytes.next() {
        match byte {
            b'"' => is_in_string = !is_in_string,
            b'\\' => drop(bytes.next()),
            b',' | b'[' | b'{' if !is_in_string => count += 1,
            _ => {}
        }
    }
    count
}

/// Work on a large body would hold up every stream that shares its thread.
pub(super) fn off_the_async_threads<T>(body: &[u8], work: impl FnOnce() -> T) -> T {
    if body.len() > LARGE_BYTES { tokio::task::block_in_place(work) } else { work() }
}

/// People post files as they saved them, so a byte-order mark or UTF-16 is decoded first.
pub(super) fn parse(
    body: &[u8],
    parser: fn(&[u8]) -> Result<Value, JsonError>,
) -> Result<Value, JsonError> {
    let parse = |json: &[u8]| match json.len() > LARGE_BYTES && count_values(json) > MAX_VALUES {
        true => Err(JsonError::Refused(format!("the body has more than {MAX_VALUES} JSON values"))),
        false => parser(json),
    };
    match body {
        [b'{', second, ..] if *second != 0 => parse(body),
        _ => parse(vin_support::files::decode(body).map_err(JsonError::Syntax)?.as_bytes()),
    }
}

/// Whether a body is what directories send to learn a route's price.
fn is_probe(body: &[u8]) -> bool {
    body.iter().filter(|byte| !byte.is_ascii_whitespace()).eq(b"{}") || body.trim_ascii().is_empty()
}

pub(super) fn query<T: DeserializeOwned>(uri: &Uri) -> Result<T, ApiError> {
    Query::try_from_uri(uri)
        .map(|query| query.0)
        .map_err(|error| ApiError::invalid(error.body_text()))
}
