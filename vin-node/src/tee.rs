//! The node in a dstack CVM.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde_json::Value;
use vin_core::{Digest, SecretKey};
use vin_store::Store;

use crate::error::ApiError;

#[derive(Debug, clap::Args)]
#[group(skip)]
pub(crate) struct Options {}

/// The query of `/v1/attestation`.
#[derive(Debug, serde::Deserialize)]
#[allow(dead_code)]
pub(crate) struct Query {
    nonce: Option<String>,
    hash: Option<String>,
}

pub(crate) struct Tee;

/// For `vin-node check`: tries each dependency without changing anything. Empty outside a CVM.
pub(crate) async fn check(_: &Options) -> Vec<(&'static str, anyhow::Result<String>)> {
    Vec::new()
}

impl Tee {
    /// `None` outside a CVM. A report must stay in the store for `retention` after the last receipt that names it.
    pub(crate) async fn start(
        _: &Options,
        _: Arc<dyn Store>,
        _retention: Duration,
    ) -> anyhow::Result<Option<(Arc<Self>, SecretKey)>> {
        Ok(None)
    }

    /// The hash of the report that new receipts name, and the measurement. It never waits.
    pub(crate) fn current(&self) -> (Digest, String) {
        (Digest::of(""), String::new())
    }

    /// The bytes of the current report or an earlier one.
    pub(crate) async fn report(&self, _: Digest) -> Option<Bytes> {
        None
    }

    /// The reply of `/v1/attestation`.
    pub(crate) async fn answer(&self, _: Query) -> Result<Value, ApiError> {
        Ok(Value::Null)
    }
}
