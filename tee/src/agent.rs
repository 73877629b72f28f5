//! The dstack guest agent: JSON over HTTP/1.1 on a Unix socket.
//!
//! The unversioned paths are the only ones that 0.5 and 0.6 share, and `/v1` would derive other keys.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::{Request, StatusCode, header};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;
use serde_json::{Value, json};
use vin_support::text::{excerpt, with_causes};
use zeroize::Zeroizing;

use crate::Report;
use crate::binding::{asks_for_encryption_key, binding};
use crate::report::{HexKey, MAX_REPORT_BYTES};

type Cause = Box<dyn Error + Send + Sync>;

/// A client of one guest agent. It does not retry.
#[derive(Clone, Debug)]
pub struct Agent {
    socket: PathBuf,
    deadline: Duration,
}

/// A call that the agent did not answer, or answered badly.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{method} failed at the dstack guest agent on {}: {cause}", socket.display())]
pub struct AgentError {
    socket: PathBuf,
    method: &'static str,
    cause: String,
}

impl Agent {
    /// The agent on `socket`, which has `deadline` to answer each call.
    pub fn new(socket: impl Into<PathBuf>, deadline: Duration) -> Self {
        Self { socket: socket.into(), deadline }
    }

    /// The app's Ed25519 seed for `path`. The same app gets the same seed each time.
    pub async fn key(&self, path: &str) -> Result<Zeroizing<[u8; 32]>, AgentError> {
        #[derive(Deserialize)]
        struct Reply {
            key: String,
        }
        let request = json!({"path": path, "purpose": "signing", "algorithm": "ed25519"});
        let key = Zeroizing::new(self.call::<Reply>("GetKey", &request).await?.key);
        let mut seed = Zeroizing::new([0; 32]);
        hex::decode_to_slice(key.as_str(), seed.as_mut_slice())
            .map_err(|_| self.failed("GetKey", "the key is not 32 bytes of hex"))?;
        Ok(seed)
    }

    /// The exact text of the measured `app-compose.json`. It costs the agent a quote, so read it once.
    pub async fn app_compose(&self) -> Result<String, AgentError> {
        #[derive(Deserialize)]
        struct Reply {
            tcb_info: String,
        }
        #[derive(Deserialize)]
        struct TcbInfo {
            app_compose: String,
        }
        let reply: Reply = self.call("Info", &json!({})).await?;
        let info = serde_json::from_str::<TcbInfo>(&reply.tcb_info)
            .ok()
            .filter(|info| !info.app_compose.is_empty());
        Ok(info
            .ok_or_else(|| self.failed("Info", "its tcb_info holds no app_compose"))?
            .app_compose)
    }

    /// A report, still without collateral, on a new quote over [`report_data`](crate::report_data).
    pub async fn report(
        &self,
        report_data: &[u8; 64],
        app_compose: &str,
    ) -> Result<Report, AgentError> {
        #[derive(Deserialize)]
        struct Reply {
            quote: String,
            event_log: String,
            vm_config: Option<String>,
        }
        let reply: Reply =
            self.call("GetQuote", &json!({"report_data": hex::encode(report_data)})).await?;
        let quote = hex::decode(reply.quote).ok().filter(|quote| !quote.is_empty());
        let log =
            RawValue::from_string(reply.event_log).ok().filter(|log| log.get().starts_with('['));
        let mut report = Report::new(
            quote.ok_or_else(|| self.failed("GetQuote", "the quote is empty or not hex"))?,
            log.ok_or_else(|| self.failed("GetQuote", "the event log is not a JSON array"))?,
            app_compose.to_owned(),
        );
        report.0.vm_config = reply.vm_config.filter(|config| !config.is_empty());
        Ok(report)
    }

    /// As [`Self::report`], for a caller's nonce. The quote binds `node_key` and `nonce`.
    ///
    /// If the nonce is an [`encryption_nonce`](crate::encryption_nonce), the quote also binds the
    /// X25519 key `encryption_key`, and the report states that key.
    ///
    /// # Errors
    /// If the agent cannot be reached, does not answer in time, or gives no quote and event log.
    pub async fn fresh_report(
        &self,
        node_key: &[u8; 32],
        encryption_key: &[u8; 32],
        nonce: &[u8; 32],
        app_compose: &str,
    ) -> Result<Report, AgentError> {
        let bound = asks_for_encryption_key(nonce).then_some(encryption_key);
        let mut report = self.report(&binding(node_key, bound, Some(nonce)), app_compose).await?;
        report.0.encryption_key = bound.copied().map(HexKey);
        Ok(report)
    }

    async fn call<T: DeserializeOwned>(
        &self,
        method: &'static str,
        request: &Value,
    ) -> Result<T, AgentError> {
        let (status, body) =
            tokio::time::timeout(self.deadline, post(&self.socket, method, request))
                .await
                .map_err(|_| self.failed(method, &format!("no answer within {:?}", self.deadline)))?
                .map_err(|error| self.failed(method, &with_causes(&*error)))?;
        if !status.is_success() {
            let said = serde_json::from_slice::<Value>(&body).ok();
            let said = said.as_ref().and_then(|reply| reply.get("error")?.as_str());
            return Err(self.failed(
                method,
                &format!("{status}: {}", said.unwrap_or(&String::from_utf8_lossy(&body))),
            ));
        }
        // serde's message can quote the reply, which can hold a key.
        serde_json::from_slice(&body)
            .map_err(|_| self.failed(method, "the reply is not the JSON that dstack sends"))
    }

    fn failed(&self, method: &'static str, cause: &str) -> AgentError {
        AgentError { socket: self.socket.clone(), method, cause: excerpt(cause, 300) }
    }
}

async fn post(socket: &Path, method: &str, body: &Value) -> Result<(StatusCode, Bytes), Cause> {
    let request = Request::post(format!("/{method}"))
        .header(header::HOST, "dstack")
        .header(header::CONTENT_TYPE, "application/json")
        .body(Full::new(Bytes::from(body.to_string())))?;
    let stream = hyper_util::rt::TokioIo::new(connect(socket).await?);
    let (mut sender, connection) = hyper::client::conn::http1::handshake(stream).await?;
    // Dropping the set ends the connection, so a missed deadline leaves nothing behind.
    let mut driver = tokio::task::JoinSet::new();
    driver.spawn(connection);
    let (head, body) = sender.send_request(request).await?.into_parts();
    Ok((head.status, Limited::new(body, MAX_REPORT_BYTES).collect().await?.to_bytes()))
}

#[cfg(unix)]
async fn connect(socket: &Path) -> std::io::Result<tokio::net::UnixStream> {
    tokio::net::UnixStream::connect(socket).await
}

#[cfg(not(unix))]
async fn connect(_socket: &Path) -> std::io::Result<tokio::io::Empty> {
    Err(std::io::Error::other("this system has no Unix sockets"))
}
