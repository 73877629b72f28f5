//! JSON calls to an inference server.

use std::time::Duration;

use reqwest::header::CONTENT_TYPE;
use reqwest::{Body, Client, RequestBuilder, StatusCode};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use url::{Host, Url};
use vin_support::http::{BodyError, client, describe, read_body};
use vin_support::text::excerpt;

use crate::ReferenceError;

/// Servers close a connection after 5 idle seconds, which would race with the next call.
const IDLE_TIME: Duration = Duration::from_secs(2);
const KEY_VARIABLE: &str = "VIN_REFERENCE_API_KEY";
/// vLLM's logprobs cover the prompt too.
const MAX_REPLY_BYTES: usize = 256 << 20;

/// A server's root, its key, and how long one call may take.
pub(crate) struct Endpoint {
    client: Client,
    root: Url,
    key: Option<String>,
}

#[derive(Deserialize)]
struct ModelList {
    data: Vec<Listed>,
}

#[derive(Deserialize)]
pub(crate) struct Listed {
    pub(crate) id: String,
    #[serde(default)]
    pub(super) owned_by: String,
}

impl Endpoint {
    pub(crate) fn new(root: Url, patience: Duration) -> Result<Self, ReferenceError> {
        let key = vin_support::secrets::read(KEY_VARIABLE);
        let key =
            key.map_err(|it| ReferenceError::Unsuitable(format!("{KEY_VARIABLE}_FILE: {it}")))?;
        let client = client().timeout(patience).pool_idle_timeout(IDLE_TIME).build();
        let client = client.map_err(|error| ReferenceError::Unsuitable(describe(&error)))?;
        Ok(Self { client, root, key })
    }

    /// What llama.cpp says of one model. Other servers refuse it.
    pub(crate) async fn props(&self, model: &str) -> Result<Value, ReferenceError> {
        self.send("props", self.client.get(self.url("props")).query(&[("model", model)])).await
    }

    /// Sends JSON to a route below the root.
    pub(crate) async fn post<T: DeserializeOwned>(
        &self,
        route: &'static str,
        body: impl Into<Body>,
    ) -> Result<T, ReferenceError> {
        let request = self.client.post(self.url(route)).header(CONTENT_TYPE, "application/json");
        self.send(route, request.body(body)).await
    }

    /// The server's only model, or else `wanted`.
    pub(crate) async fn model(&self, wanted: Option<&str>) -> Result<Listed, ReferenceError> {
        let route = "v1/models";
        let ModelList { mut data } = self.send(route, self.client.get(self.url(route))).await?;
        let place = data.iter().position(|it| data.len() == 1 || Some(it.id.as_str()) == wanted);
        let Some(place) = place else {
            let names: Vec<_> = data.iter().map(|it| it.id.as_str()).collect();
            return Err(ReferenceError::Unsuitable(format!(
                "choose one of the server's models with MODEL=URL; it lists: {}",
                excerpt(&names.join(", "), 300)
            )));
        };
        Ok(data.swap_remove(place))
    }

    pub(super) fn is_loopback(&self) -> bool {
        match self.root.host() {
            Some(Host::Ipv4(address)) => address.is_loopback(),
            Some(Host::Ipv6(address)) => address.is_loopback(),
            host => host == Some(Host::Domain("localhost")),
        }
    }

    fn url(&self, route: &str) -> String {
        format!("{}{route}", self.root)
    }

    async fn send<T: DeserializeOwned>(
        &self,
        route: &'static str,
        request: RequestBuilder,
    ) -> Result<T, ReferenceError> {
        let lost = |error: reqwest::Error| ReferenceError::Unavailable(describe(&error));
        let refused = |cause: String| ReferenceError::Refused { route, cause };
        let request = self.key.iter().fold(request, RequestBuilder::bearer_auth);
        let response = request.send().await.map_err(lost)?;
        let status = response.status();
        let body = read_body(response, MAX_REPLY_BYTES).await.map_err(|error| match error {
            BodyError::Transport(error) => lost(error),
            large => refused(large.to_string()),
        })?;
        match status {
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => Err(ReferenceError::Unsuitable(
                format!("the server answered {status}; check {KEY_VARIABLE}"),
            )),
            _ if matches!(status.as_u16(), 429 | 502..=504) => {
                Err(ReferenceError::Unavailable(status.to_string()))
            }
            _ if status.is_success() => serde_json::from_slice(&body)
                .map_err(|_| refused("its reply is not of the known form".to_owned())),
            _ => {
                Err(refused(format!("{status} {}", excerpt(&String::from_utf8_lossy(&body), 160))))
            }
        }
    }
}
