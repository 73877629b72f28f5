//! The node's settings. Each part of the node declares its own.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use vin_support::cli::duration;

use crate::window::MAX_VALIDITY;
use crate::{backend, http, payment, server, storage, tee};

#[derive(Debug, clap::Args)]
#[group(skip)]
pub(crate) struct Options {
    /// A TOML file whose keys are these flags
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// A folder of policy files, served beside the built-in ones
    #[arg(long, value_name = "DIR")]
    pub(crate) policies: Option<PathBuf>,
    /// The signing key, made on first start; replicas share one [default: node.key in the data folder]
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// Start although the store was used with another key, to change the node's identity
    #[arg(long)]
    pub(crate) allow_new_key: bool,
    /// How long a receipt is valid and its request_id stays taken, at most 24h
    #[arg(long, value_name = "TIME", default_value = "24h", value_parser = window)]
    pub(crate) window: Duration,
    /// How many receipts of other signers /v1/verify remembers at once
    #[arg(long, value_name = "N", default_value_t = 100_000)]
    pub(crate) max_foreign_receipts: u64,
    /// A trust file, with which /v1/verify checks attestation reports
    #[arg(long, value_name = "FILE")]
    pub(crate) trust: Option<PathBuf>,
    /// How logs are written to standard error
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    pub(crate) log_format: LogFormat,
    /// error, warn, info or debug
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    pub(crate) log_level: tracing::Level,
    #[command(flatten, next_help_heading = "Storage")]
    pub(crate) storage: storage::Options,
    #[command(flatten, next_help_heading = "Listening")]
    pub(crate) server: server::Options,
    #[command(flatten, next_help_heading = "HTTP")]
    pub(crate) http: http::Options,
    #[command(flatten, next_help_heading = "Backend")]
    pub(crate) backend: backend::Options,
    #[command(flatten, next_help_heading = "Payment")]
    pub(crate) payment: payment::Options,
    #[command(flatten, next_help_heading = "Attestation")]
    pub(crate) tee: tee::Options,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub(crate) enum LogFormat {
    Text,
    Json,
}

impl Options {
    /// How long after its issue a receipt may still be valid or handed out.
    pub(crate) fn longest_retention(&self) -> Duration {
        self.window.max(self.payment.reply_retention)
    }

    /// Whether a key file or its passphrase was given.
    pub(crate) fn names_a_key_file(&self) -> bool {
        self.key_file.is_some() || !matches!(secret("VIN_KEY_PASSPHRASE"), Ok(None))
    }

    pub(crate) fn key_file(&self) -> anyhow::Result<PathBuf> {
        self.key_file.clone().map_or_else(|| Ok(self.storage.data_dir()?.join("node.key")), Ok)
    }
}

fn window(text: &str) -> Result<Duration, String> {
    let window = duration(text)?;
    (1..=MAX_VALIDITY)
        .contains(&window.as_secs())
        .then_some(window)
        .ok_or_else(|| "write from 1s to 24h".to_owned())
}

/// A duration that must not be zero.
pub(crate) fn period(text: &str) -> Result<Duration, String> {
    Some(duration(text)?)
        .filter(|period| !period.is_zero())
        .ok_or_else(|| "it must be above zero".to_owned())
}

/// An http or https URL, without its final slash.
pub(crate) fn base_url(text: &str) -> Result<String, String> {
    let url =
        url::Url::parse(text.trim()).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    match url {
        Some(url) if url.query().is_none() && url.fragment().is_none() => {
            Ok(url.as_str().trim_end_matches('/').to_owned())
        }
        _ => Err("write http:// or https://, a host and an optional path".to_owned()),
    }
}

/// A secret from the environment, or from the file that `NAME_FILE` names.
pub(crate) fn secret(name: &str) -> anyhow::Result<Option<String>> {
    vin_support::secrets::read(name).with_context(|| format!("{name}_FILE"))
}
