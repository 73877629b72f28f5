//! ERC-8004 registration files: fetching a stranger's, and reading what it says of a node.

use std::time::Duration;

use data_url::DataUrl;
use reqwest::StatusCode;
use serde_json::Value;
use url::Url;
use vin_core::NodeKey;
use vin_support::guard::check_url;
use vin_support::http::{self, BodyError};
use vin_support::text::excerpt;
use vin_x402::{ChainError, Registry};

use super::guard::Guard;
use crate::BaseUrl;

const WELL_KNOWN: &str = "/.well-known/agent-registration.json";
const MAX_FILE_BYTES: usize = 256 << 10;
pub(super) const MAX_URL_BYTES: usize = 512;
const TIMEOUT: Duration = Duration::from_secs(5);

/// Why a listing was not confirmed.
#[derive(Debug, thiserror::Error)]
pub(super) enum Unconfirmed {
    /// Its owner has taken it back.
    #[error("it was withdrawn")]
    Withdrawn,
    /// The listing or the node's answer rules it out.
    #[error("{0}")]
    Denied(String),
    /// The server may only be down.
    #[error("{0}")]
    Silent(String),
    /// The listing itself could not be read.
    #[error(transparent)]
    Unread(#[from] ChainError),
}

pub(super) struct Fetcher {
    http: reqwest::Client,
    guard: Guard,
}

/// Anyone may have written it, unless it came from the node that it names.
pub(super) struct RegistrationFile {
    json: Value,
    from: Url,
}

/// A file that a node serves about itself.
pub(super) struct OwnRegistration {
    pub(super) url: BaseUrl,
    pub(super) key: NodeKey,
    /// Whether the key has signed for this URL.
    pub(super) is_signed: bool,
    json: Value,
}

impl Unconfirmed {
    pub(super) fn denied(cause: impl ToString) -> Self {
        Self::Denied(cause.to_string())
    }
}

impl Fetcher {
    pub(super) fn new(guard: Guard) -> anyhow::Result<Self> {
        // Each host is asked once in a while, so a kept connection would only hold a socket.
        let client = guard.restrict(http::client()).pool_max_idle_per_host(0);
        Ok(Self { http: client.timeout(TIMEOUT).build()?, guard })
    }

    /// The own file of the node that the file at an agent's URI names.
    pub(super) async fn follow(&self, uri: &str) -> Result<OwnRegistration, Unconfirmed> {
        let uri = Url::parse(uri).map_err(|_| Unconfirmed::denied("it has no valid URI"))?;
        let file = match uri.scheme() {
            "http" | "https" => self.fetch(uri).await?,
            "data" => RegistrationFile::parse(&inline(&uri)?, uri)?,
            scheme => {
                let scheme = excerpt(scheme, 20);
                return Err(Unconfirmed::Denied(format!(
                    "its URI is {scheme}:, not https: or data:"
                )));
            }
        };
        let url = file.node_url()?;
        if file.from == url.route(WELL_KNOWN) { file.own(url) } else { self.ask(url).await }
    }

    pub(super) async fn ask(&self, node: BaseUrl) -> Result<OwnRegistration, Unconfirmed> {
        self.fetch(node.route(WELL_KNOWN)).await?.own(node)
    }

    async fn fetch(&self, url: Url) -> Result<RegistrationFile, Unconfirmed> {
        if url.as_str().len() > MAX_URL_BYTES {
            return Err(Unconfirmed::Denied(format!(
                "its URL is longer than {MAX_URL_BYTES} bytes"
            )));
        }
        check_url(&url, self.guard.allow_private).map_err(Unconfirmed::denied)?;
        let server = url.origin().ascii_serialization();
        let silent = |error| Unconfirmed::Silent(format!("{server}: {}", http::describe(&error)));
        let response = self.http.get(url.clone()).send().await.map_err(silent)?;
        let status = response.status();
        if status != StatusCode::OK {
            let cause = format!("{server} answered {status} for the registration file");
            let may_pass = status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS;
            return Err(if may_pass {
                Unconfirmed::Silent(cause)
            } else {
                Unconfirmed::Denied(cause)
            });
        }
        match http::read_body(response, MAX_FILE_BYTES).await {
            Ok(body) => RegistrationFile::parse(&body, url),
            Err(BodyError::Transport(error)) => Err(silent(error)),
            Err(error) => Err(Unconfirmed::Denied(format!("{server}: {error}"))),
        }
    }
}

fn inline(uri: &Url) -> Result<Vec<u8>, Unconfirmed> {
    if uri.as_str().len() > MAX_FILE_BYTES {
        return Err(Unconfirmed::Denied(format!(
            "its data: URI is larger than {MAX_FILE_BYTES} bytes"
        )));
    }
    let decoded = DataUrl::process(uri.as_str()).ok().and_then(|it| it.decode_to_vec().ok());
    decoded.map(|(body, _)| body).ok_or_else(|| Unconfirmed::denied("its data: URI is broken"))
}

impl RegistrationFile {
    fn parse(body: &[u8], from: Url) -> Result<Self, Unconfirmed> {
        let json = serde_json::from_slice(body);
        Ok(Self { json: json.map_err(|_| Unconfirmed::denied("its file is not JSON"))?, from })
    }

    /// A member of the service named `VIN`. Older files say `endpoints` for `services`.
    fn service(&self, member: &str) -> Option<&str> {
        let services = self.json.get("services").or(self.json.get("endpoints"))?.as_array()?;
        let is_ours = |service: &&Value| service.get("name").is_some_and(|name| name == "VIN");
        services.iter().find(is_ours)?.get(member)?.as_str()
    }

    fn node_url(&self) -> Result<BaseUrl, Unconfirmed> {
        let endpoint = self.service("endpoint");
        let endpoint =
            endpoint.ok_or_else(|| Unconfirmed::denied("its file has no VIN service"))?;
        endpoint.parse().map_err(Unconfirmed::denied)
    }

    /// For the file that `url` serves. A mere copy of another node's file names that node.
    fn own(self, url: BaseUrl) -> Result<OwnRegistration, Unconfirmed> {
        let stated = self.node_url()?;
        if stated != url {
            return Err(Unconfirmed::Denied(format!("{url} says that it is at {stated}")));
        }
        if self.json.get("active").is_some_and(|active| active == false) {
            return Err(Unconfirmed::Denied(format!("{url} says that it is not active")));
        }
        let in_metadata = || self.json.get("metadata")?.get(Registry::NODE_KEY)?.as_str();
        let key = self.service("node_pubkey").or_else(in_metadata).and_then(|it| it.parse().ok());
        let key: NodeKey = key.ok_or_else(|| Unconfirmed::Denied(format!("{url} gives no key")))?;
        let signature = self.service("endpoint_sig").and_then(|it| it.parse().ok());
        let signed = self.service("endpoint").zip(signature);
        let is_signed = signed.is_some_and(|(endpoint, sig)| key.signed_endpoint(endpoint, &sig));
        Ok(OwnRegistration { url, key, is_signed, json: self.json })
    }
}

impl OwnRegistration {
    pub(super) fn is_registered_as(&self, registry: &Registry, id: u64) -> bool {
        let is_it = |entry: &Value| {
            let named = entry.get("agentRegistry").and_then(Value::as_str);
            let stated = entry.get("agentId");
            let stated = stated.and_then(|it| it.as_u64().or_else(|| it.as_str()?.parse().ok()));
            named.is_some_and(|it| it.eq_ignore_ascii_case(&registry.to_string()))
                && stated == Some(id)
        };
        let entries = self.json.get("registrations").and_then(Value::as_array);
        entries.is_some_and(|entries| entries.iter().any(is_it))
    }

    pub(super) fn takes_payment(&self) -> bool {
        self.json.get("x402Support").is_some_and(|takes| takes == true)
    }
}
