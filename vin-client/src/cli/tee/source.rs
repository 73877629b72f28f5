//! Finding the report in whatever the user has: a file in one of several shapes, or a node.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD_INDIFFERENT as BASE64URL;
use serde_json::Value;
use vin_cli_support::input::read_json;
use vin_core::{Bundle, NodeKey, Nonce};
use vin_support::http;
use vin_support::text::excerpt;
use vin_tee::{Report, ReportError};

use crate::NodeUrl;
use crate::transport::Transport;

const TIMEOUT: Duration = Duration::from_secs(60);
const MAX_REPLY_BYTES: usize = 2 << 20;

pub(super) enum Source {
    File(PathBuf),
    Node(NodeUrl),
}

pub(super) struct Found {
    pub(super) report: Report,
    /// What the reply or receipt around the report claims.
    pub(super) measurement: Option<String>,
    pub(super) in_bundle: bool,
}

/// Why some JSON holds no report that can be checked.
#[derive(Debug, thiserror::Error)]
pub(super) enum NoReport {
    /// Two readers could take it for two things, as with a duplicate key.
    #[error("{0}")]
    AmbiguousJson(String),
    #[error("the node is not attested: it offers no report")]
    NotAttested,
    #[error("the report is not base64url")]
    NotBase64,
    #[error("the report was left out; get it from /v1/attestation?hash=REPORT_HASH")]
    LeftOut,
    #[error("only dstack reports can be checked, not {0:?}")]
    OtherType(String),
    #[error("{0}")]
    Unreadable(ReportError),
}

impl Source {
    pub(super) fn new(argument: &Path) -> anyhow::Result<Self> {
        Ok(match argument.to_str().filter(|text| text.contains("://")) {
            Some(url) => Self::Node(NodeUrl::typed(url)?),
            None if is_bare_address(argument) => {
                bail!("{0} has no scheme; write https://{0}", argument.display())
            }
            None => Self::File(argument.to_owned()),
        })
    }

    /// The inner error is JSON that holds no report.
    pub(super) async fn load(
        &self,
        nonce: Option<[u8; 32]>,
    ) -> anyhow::Result<Result<Found, NoReport>> {
        let json = match self {
            Self::Node(url) => {
                Ok(fetch(url, nonce).await.with_context(|| format!("no report from {url}"))?)
            }
            Self::File(path) => read_json(path)?.map_err(|verdict| {
                let detail = verdict.failure().map(|failure| failure.detail.clone());
                NoReport::AmbiguousJson(detail.unwrap_or_default())
            }),
        };
        Ok(json.and_then(|json| find(&json)))
    }
}

/// `HOST:PORT`, where no file has that name.
fn is_bare_address(argument: &Path) -> bool {
    let port = argument.to_str().and_then(|text| text.rsplit_once(':')?.1.parse::<u16>().ok());
    port.is_some() && !argument.exists()
}

fn find(json: &Value) -> Result<Found, NoReport> {
    let json = json.get(Bundle::CHAT_FIELD).unwrap_or(json);
    let (claim, encoded) = match json.get("receipt") {
        Some(receipt) => {
            (receipt.get("attestation"), json.pointer("/proof_bundle/attestation_report"))
        }
        None if json.get("type").is_some() => (Some(json), json.get("report")),
        None => return parse(json.to_string().as_bytes()),
    };
    let claimed = |key: &str| claim?.get(key)?.as_str();
    match (claimed("type"), encoded.and_then(Value::as_str)) {
        (None | Some("none"), _) => Err(NoReport::NotAttested),
        (Some("dstack"), Some(encoded)) => {
            let found = parse(&BASE64URL.decode(encoded).or(Err(NoReport::NotBase64))?)?;
            let measurement = claimed("measurement").map(str::to_owned);
            Ok(Found { measurement, in_bundle: json.get("receipt").is_some(), ..found })
        }
        (Some("dstack"), None) => Err(NoReport::LeftOut),
        (Some(other), _) => Err(NoReport::OtherType(excerpt(other, 40))),
    }
}

fn parse(bytes: &[u8]) -> Result<Found, NoReport> {
    let report = Report::parse(bytes).map_err(NoReport::Unreadable)?;
    Ok(Found { report, measurement: None, in_bundle: false })
}

async fn fetch(node: &NodeUrl, nonce: Option<[u8; 32]>) -> anyhow::Result<Value> {
    let mut url = node.route("/v1/attestation");
    url.set_query(nonce.map(|nonce| format!("nonce={}", hex::encode(nonce))).as_deref());
    let request = http::client().timeout(TIMEOUT).build()?.get(url);
    let response = request.send().await.map_err(|error| anyhow!(http::describe(&error)))?;
    let status = response.status();
    let body = http::read_body(response, MAX_REPLY_BYTES).await?;
    if !status.is_success() {
        bail!("it answered {status}: {}", excerpt(&String::from_utf8_lossy(&body), 300));
    }
    Ok(vin_core::json::parse(&body)?)
}

pub(super) async fn stated_key(node: &NodeUrl) -> anyhow::Result<NodeKey> {
    Ok(Transport::new()?
        .health(node, TIMEOUT)
        .await
        .with_context(|| format!("no key from {node}"))?
        .node_key)
}

/// As a buyer's, so that the quote binds the encryption key too.
pub(super) fn random_nonce() -> anyhow::Result<[u8; 32]> {
    Ok(vin_tee::encryption_nonce(Nonce::random()?.as_bytes()))
}
