//! The report that receipts name, the renewal of its collateral, and the reports before it.
//!
//! One quote serves the whole life of the process. Only its collateral changes, and with it the report's hash.

use std::sync::{Arc, PoisonError, RwLock, Weak};
use std::time::{Duration, Instant};

use anyhow::Context;
use bytes::Bytes;
use vin_core::{Digest, NodeKey};
use vin_store::{Store, StoreError, Table, Write};
use vin_support::now;
use vin_tee::{CheckResult, Collateral, Expected, Pccs, Report, Status, Verdict, Verifier};

use crate::window::MAX_VALIDITY;

/// Report bytes by their SHA-256.
const REPORTS: Table = Table::new("reports");
/// The longest pause between two looks at the collateral and at the stored copy.
const TICK: Duration = Duration::from_secs(60);
/// The stored copy outlives its receipts by one to two of these, in seconds, so it is written only that often.
const SLACK: u64 = 1800;

pub(super) struct Reports {
    current: RwLock<Arc<Published>>,
    store: Arc<dyn Store>,
}

pub(super) struct Published {
    pub(super) report: Report,
    pub(super) bytes: Bytes,
    pub(super) hash: Digest,
    /// The first check that it fails for a verifier with no trust file.
    pub(super) fault: Option<String>,
    stored_at: u64,
}

impl Reports {
    /// Publishes the report, with collateral if any can be had, and keeps it fresh for as long as it is held.
    pub(super) async fn start(
        report: Report,
        store: Arc<dyn Store>,
        mut renewal: Renewal,
    ) -> anyhow::Result<Arc<Self>> {
        if renewal.pccs.is_none() {
            tracing::warn!(
                "without --pccs-url, reports carry no collateral, and nobody can verify them offline"
            );
        }
        let report = renewal.renew(report).await;
        let first = renewal
            .publish(report, &*store)
            .await
            .context("cannot store the attestation report")?;
        let reports = Arc::new(Self { current: RwLock::new(first), store });
        tokio::spawn(Self::maintain(Arc::downgrade(&reports), renewal));
        Ok(reports)
    }

    pub(super) fn current(&self) -> Arc<Published> {
        self.current.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub(super) async fn find(&self, hash: Digest) -> Result<Option<Bytes>, StoreError> {
        let current = self.current();
        if current.hash == hash {
            return Ok(Some(current.bytes.clone()));
        }
        let stored = self.store.get(REPORTS, hash.as_bytes(), now()).await?;
        Ok(stored.filter(|bytes| Digest::of(bytes) == hash).map(Bytes::from))
    }

    async fn maintain(reports: Weak<Self>, mut renewal: Renewal) {
        let mut wanted = None;
        loop {
            tokio::time::sleep(renewal.every.min(TICK)).await;
            let Some(current) = reports.upgrade().map(|reports| reports.current()) else { return };
            let report =
                renewal.renew(wanted.take().unwrap_or_else(|| current.report.clone())).await;
            if report.collateral() == current.report.collateral()
                && now() < current.stored_at + SLACK
            {
                continue;
            }
            // Stored first: no receipt may name a report that a restart would lose.
            let Some(reports) = reports.upgrade() else { return };
            match renewal.publish(report.clone(), &*reports.store).await {
                Ok(next) => *reports.current.write().unwrap_or_else(PoisonError::into_inner) = next,
                Err(error) => {
                    tracing::error!(%error, "the attestation report could not be stored");
                    wanted = Some(report);
                }
            }
        }
    }
}

pub(super) struct Renewal {
    pccs: Option<Pccs>,
    every: Duration,
    retention: u64,
    node_key: NodeKey,
    fetched: Option<Instant>,
}

impl Renewal {
    pub(super) fn new(
        pccs: Option<Pccs>,
        every: Duration,
        retention: Duration,
        node_key: NodeKey,
    ) -> Self {
        Self { pccs, every, retention: retention.as_secs(), node_key, fetched: None }
    }

    /// The report with the best collateral that there is now, which may be none.
    async fn renew(&mut self, mut report: Report) -> Report {
        if report.collateral().is_some_and(|held| !self.outlasts_receipts(held, now())) {
            tracing::error!(
                "the collateral is about to expire; reports carry none until the PCCS has newer"
            );
            (report, self.fetched) = (report.with_collateral(None), None);
        }
        if self.fetched.is_some_and(|fetched| fetched.elapsed() < self.every) {
            return report;
        }
        let Some(pccs) = &self.pccs else { return report };
        let fetched = pccs.fetch(&report).await.map_err(anyhow::Error::from);
        fetched.and_then(|collateral| self.adopt(&report, collateral, now())).unwrap_or_else(
            |error| {
                tracing::warn!(%error, "the collateral could not be renewed");
                report
            },
        )
    }

    /// The report with what a PCCS sent, unless that is worse than what it holds.
    fn adopt(
        &mut self,
        report: &Report,
        collateral: Collateral,
        at: u64,
    ) -> anyhow::Result<Report> {
        anyhow::ensure!(
            self.outlasts_receipts(&collateral, at),
            "the PCCS's collateral has expired, is about to expire or is not yet valid; check that PCCS and the clock"
        );
        let renewed = report.clone().with_collateral(Some(collateral));
        let verdict = verify(&renewed, self.node_key, at);
        if is_genuine(&verdict) {
            // Only now does the pause begin: after junk, the next tick asks again.
            self.fetched = Some(Instant::now());
        } else if is_genuine(&verify(report, self.node_key, at)) {
            // A PCCS that sends junk must not spoil a report that verifies.
            anyhow::bail!("{}", failure(&verdict).unwrap_or_default());
        }
        Ok(renewed)
    }

    /// Expired collateral makes a whole bundle invalid, while none only leaves one link unchecked.
    fn outlasts_receipts(&self, collateral: &Collateral, at: u64) -> bool {
        let last_use = at + 2 * TICK.as_secs() + self.retention.min(MAX_VALIDITY);
        collateral.validity().is_some_and(|valid| valid.start <= at && last_use < valid.end)
    }

    async fn publish(
        &self,
        report: Report,
        store: &dyn Store,
    ) -> Result<Arc<Published>, StoreError> {
        let (bytes, stored_at) = (report.to_bytes(), now());
        let hash = Digest::of(&bytes);
        let write = Write::put(REPORTS, *hash.as_bytes(), bytes.clone())
            .until(stored_at + self.retention + 2 * SLACK);
        let _unconditional = store.commit(vec![write], stored_at).await?;
        let fault = fault(&report, self.node_key);
        if let Some(fault) = &fault {
            tracing::error!(
                fault,
                "verifiers will refuse this node's attestation report, and the bundles that hold it"
            );
        }
        Ok(Arc::new(Published { report, bytes: bytes.into(), hash, fault, stored_at }))
    }
}

fn verify(report: &Report, node_key: NodeKey, at: u64) -> Verdict {
    Verifier::default().verify(&report.to_bytes(), &Expected::new(node_key.as_bytes(), at))
}

fn is_genuine(verdict: &Verdict) -> bool {
    verdict
        .checks()
        .iter()
        .any(|check| check.name == CheckResult::QUOTE && check.status == Status::Pass)
}

fn failure(verdict: &Verdict) -> Option<String> {
    let failed = verdict.obstacle().filter(|check| check.status == Status::Fail);
    failed.map(|check| format!("{}: {}", check.name, check.detail))
}

/// The first check that the report fails for a verifier with no trust file.
pub(super) fn fault(report: &Report, node_key: NodeKey) -> Option<String> {
    failure(&verify(report, node_key, now()))
}

#[cfg(test)]
mod tests {
    use std::path::PathBuf;

    use serde_json::{Value, json};

    use super::*;

    /// A time at which the sample's collateral is valid.
    const AT: u64 = 1_786_622_400;

    fn sample(name: &str) -> Vec<u8> {
        let beside = || concat!(env!("CARGO_MANIFEST_DIR"), "/../../shared/data").into();
        let vectors: PathBuf = std::env::var_os("VIN_VECTORS").map_or_else(beside, Into::into);
        std::fs::read(vectors.join("dstack/full-chain").join(name)).unwrap()
    }

    /// A renewal, a genuine quote with no collateral, its collateral, and the same with a broken signature.
    fn start() -> (Renewal, Report, Collateral, Collateral) {
        let quote = hex::encode(sample("quote.bin"));
        let bare = json!({"schema": "vin.dstack_report.v0", "quote": quote, "event_log": [], "app_compose": ""});
        let good: Value = serde_json::from_slice(&sample("collateral.json")).unwrap();
        let mut junk = good.clone();
        *junk.get_mut("tcb_info_signature").unwrap() = json!("11".repeat(64));
        let [good, junk] =
            [good, junk].map(|collateral| serde_json::from_value(collateral).unwrap());
        let renewal =
            Renewal::new(None, TICK, TICK, vin_core::SecretKey::from_seed(&[1; 32]).public());
        (renewal, Report::parse(bare.to_string().as_bytes()).unwrap(), good, junk)
    }

    #[test]
    #[ignore = "needs the vectors in $VIN_VECTORS"]
    fn junk_does_not_replace_collateral_that_verifies() {
        let (mut renewal, bare, good, junk) = start();
        let held = bare.with_collateral(Some(good.clone()));
        let error = renewal.adopt(&held, junk, AT).unwrap_err().to_string();
        assert!(error.contains("does not verify up to Intel's root"), "{error}");
        assert_eq!(renewal.adopt(&held, good.clone(), AT).unwrap().collateral(), Some(&good));
    }

    #[test]
    #[ignore = "needs the vectors in $VIN_VECTORS"]
    fn only_collateral_that_verifies_puts_off_the_next_fetch() {
        let (mut renewal, bare, good, junk) = start();
        let spoilt = renewal.adopt(&bare, junk, AT).unwrap();
        assert_eq!(renewal.fetched, None);
        renewal.adopt(&spoilt, good, AT).unwrap();
        assert!(renewal.fetched.is_some());
    }
}
