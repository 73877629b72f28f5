//! The node in a dstack CVM: its key, and the reports that bind it.

mod options;
mod reports;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow};
use axum::http::StatusCode;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use bytes::Bytes;
use governor::DefaultDirectRateLimiter;
use governor::clock::Clock;
use serde_json::{Value, json};
use vin_core::{Digest, NodeKey, SecretKey};
use vin_ehbp::PublicKey;
use vin_store::Store;
use vin_tee::{Agent, Report, report_data};

use self::options::KeySource;
pub(crate) use self::options::Options;
use self::reports::{Renewal, Reports};
use crate::error::ApiError;

/// Changing this would change the key of every deployed node.
const KEY_PATH: &str = "vin/node/receipt-key/v0";

/// The query of `/v1/attestation`.
#[derive(Debug, serde::Deserialize)]
pub(crate) struct Query {
    nonce: Option<String>,
    hash: Option<String>,
}

/// The report that receipts name would not pass a buyer's verifier.
#[derive(Debug, thiserror::Error)]
#[error("the node's attestation report fails ({failed_check})")]
pub(crate) struct InvalidReport {
    failed_check: String,
}

pub(crate) struct Tee {
    cvm: Cvm,
    measurement: String,
    reports: Arc<Reports>,
    allow_invalid_report: bool,
    /// One limit for all callers: the agent makes quotes one at a time.
    fresh_quotes: DefaultDirectRateLimiter,
}

struct Cvm {
    agent: Agent,
    node_key: NodeKey,
    app_compose: String,
}

impl Cvm {
    /// Gets the key and the first report.
    async fn enter(agent: Agent, source: KeySource) -> anyhow::Result<(Self, SecretKey, Report)> {
        let app_compose = agent.app_compose().await.context(
            "--tee dstack needs the guest agent; mount its socket into the container, or name it with --dstack-socket",
        )?;
        let key = match source {
            KeySource::Derived => SecretKey::from_seed(&*agent.key(KEY_PATH).await?),
            KeySource::Fresh => SecretKey::generate()?,
        };
        let node_key = key.public();
        let report = agent.report(&report_data(node_key.as_bytes(), None), &app_compose).await?;
        Ok((Self { agent, node_key, app_compose }, key, report))
    }
}

/// For `vin-node register`: the key that the node has at every start. `None` outside a CVM.
pub(crate) async fn lasting_key(options: &Options) -> anyhow::Result<Option<NodeKey>> {
    let Some(agent) = options.agent()? else { return Ok(None) };
    anyhow::ensure!(
        matches!(options.key_source(), KeySource::Derived),
        "a listing names one key, and --tee-key fresh makes a new one at each start"
    );
    Ok(Some(Cvm::enter(agent, KeySource::Derived).await?.0.node_key))
}

/// For `vin-node check`: tries each dependency without changing anything. Empty outside a CVM.
pub(crate) async fn check(options: &Options) -> Vec<(&'static str, anyhow::Result<String>)> {
    let entered = match options.agent() {
        Ok(None) => return Vec::new(),
        Ok(Some(agent)) => Cvm::enter(agent, options.key_source()).await,
        Err(error) => Err(error),
    };
    let (Cvm { node_key, .. }, _, report) = match entered {
        Ok(entered) => entered,
        Err(error) => return vec![("agent", Err(error))],
    };
    let key = match options.key_source() {
        KeySource::Derived => format!("key {node_key}"),
        KeySource::Fresh => "a new key at each start".to_owned(),
    };
    let agent = format!("{key}, measurement {}", report.claimed_measurement());
    let verified = async {
        let pccs = options
            .pccs
            .as_ref()
            .context("without --pccs-url, reports carry no collateral and do not verify")?;
        let collateral = pccs.fetch(&report).await?;
        let fault = reports::fault(&report.with_collateral(Some(collateral)), node_key);
        fault.map_or_else(
            || Ok("it passes every check that needs no trust file".to_owned()),
            |fault| Err(anyhow!(fault)),
        )
    };
    vec![("agent", Ok(agent)), ("report", verified.await)]
}

impl Tee {
    /// `None` outside a CVM. A report stays in the store for `retention` after the last receipt that names it.
    pub(crate) async fn start(
        options: &Options,
        store: Arc<dyn Store>,
        retention: Duration,
    ) -> anyhow::Result<Option<(Arc<Self>, SecretKey)>> {
        let Some(agent) = options.agent()? else { return Ok(None) };
        let (cvm, key, report) = Cvm::enter(agent, options.key_source()).await?;
        let measurement = report.claimed_measurement();
        let renewal =
            Renewal::new(options.pccs.clone(), options.collateral_refresh, retention, cvm.node_key);
        let reports = Reports::start(report, store, renewal).await?;
        let fresh_quotes = DefaultDirectRateLimiter::direct(options.quota());
        let allow_invalid_report = options.allow_invalid_report;
        Ok(Some((
            Arc::new(Self { cvm, measurement, reports, allow_invalid_report, fresh_quotes }),
            key,
        )))
    }

    /// The hash of the report that new receipts name, and the measurement. It never waits.
    pub(crate) fn current(&self) -> (Digest, String) {
        (self.reports.current().hash, self.measurement.clone())
    }

    /// Refuses while a buyer would pay for a bundle that its own verifier rejects.
    pub(crate) fn check_fit_to_sell(&self) -> Result<(), InvalidReport> {
        match &self.reports.current().fault {
            Some(fault) if !self.allow_invalid_report => {
                Err(InvalidReport { failed_check: fault.clone() })
            }
            _ => Ok(()),
        }
    }

    /// The bytes of the current report or an earlier one.
    pub(crate) async fn report(&self, hash: Digest) -> Option<Bytes> {
        // A paid reply must go out even so. Its receipt still names the report.
        self.reports
            .find(hash)
            .await
            .inspect_err(|error| tracing::warn!(%error, "a report was left out"))
            .ok()?
    }

    /// The reply of `/v1/attestation`.
    pub(crate) async fn answer(
        &self,
        query: Query,
        encryption_key: PublicKey,
    ) -> Result<Value, ApiError> {
        let (measurement, bytes) = match (query.nonce, query.hash) {
            (None, None) => (self.measurement.clone(), self.reports.current().bytes.clone()),
            (Some(nonce), None) => {
                let nonce = bytes_of("nonce", &nonce)?;
                (self.measurement.clone(), self.fresh(&nonce, encryption_key).await?)
            }
            (None, Some(hash)) => {
                self.earlier(Digest::from_bytes(bytes_of("hash", &hash)?)).await?
            }
            (Some(_), Some(_)) => return Err(ApiError::invalid("give nonce or hash, not both")),
        };
        Ok(
            json!({"type": "dstack", "measurement": measurement, "report": URL_SAFE_NO_PAD.encode(bytes)}),
        )
    }

    async fn fresh(&self, nonce: &[u8; 32], encryption_key: PublicKey) -> Result<Bytes, ApiError> {
        self.fresh_quotes.check().map_err(|later| {
            let wait = later.wait_time_from(self.fresh_quotes.clock().now());
            ApiError::rate_limited(
                "too many fresh quotes; the report without a nonce is always there",
                wait,
            )
        })?;
        let Cvm { agent, node_key, app_compose } = &self.cvm;
        let report =
            agent.fresh_report(node_key.as_bytes(), encryption_key.as_bytes(), nonce, app_compose);
        let report = report.await.map_err(|error| {
            tracing::warn!(%error, "no fresh quote");
            ApiError::unavailable(
                "attestation_unavailable",
                "the guest agent gave no quote; try again later",
            )
        })?;
        Ok(report
            .with_collateral(self.reports.current().report.collateral().cloned())
            .to_bytes()
            .into())
    }

    /// It may be from before an upgrade, so its measurement is its own.
    async fn earlier(&self, hash: Digest) -> Result<(String, Bytes), ApiError> {
        let found = self.reports.find(hash).await?;
        let found = found
            .and_then(|bytes| Some((Report::parse(&bytes).ok()?.claimed_measurement(), bytes)));
        found.ok_or_else(|| {
            let message =
                "no report has this hash; one is kept only while receipts that name it are valid";
            ApiError::new(StatusCode::NOT_FOUND, "not_found", message)
        })
    }
}

fn bytes_of(name: &str, text: &str) -> Result<[u8; 32], ApiError> {
    hex::FromHex::from_hex(text)
        .map_err(|_| ApiError::invalid(format!("{name} must be 32 bytes as 64 hex digits")))
}
