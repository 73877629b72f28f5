//! The node's settings. Each part of the node declares its own.

use std::path::PathBuf;
use std::time::Duration;

use vin_support::cli::duration;

use crate::window::MAX_VALIDITY;
use crate::{catalogue, http, identity, payment, server, storage, tee};

#[derive(Debug, clap::Args)]
#[group(skip)]
pub(super) struct Options {
    /// A TOML file whose keys are these flags, and whose [[models]] each have a backend of their own
    #[allow(rustdoc::broken_intra_doc_links, reason = "this is the text of --help")]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// A folder of policy files, served beside the built-in ones, which such a file can cap or turn off
    #[arg(long, value_name = "DIR")]
    pub(super) policies: Option<PathBuf>,
    #[command(flatten)]
    pub(super) identity: identity::Options,
    /// How long a receipt is valid and its request_id stays taken, at most 24h
    #[arg(long, value_name = "TIME", default_value = "24h", value_parser = window)]
    pub(super) window: Duration,
    /// How many receipts of other signers /v1/verify remembers at once
    #[arg(long, value_name = "N", default_value_t = 100_000)]
    pub(super) max_foreign_receipts: u64,
    /// A trust file, with which /v1/verify checks attestation reports
    #[arg(long, value_name = "FILE")]
    pub(super) trust: Option<PathBuf>,
    /// How logs are written to standard error
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    pub(super) log_format: LogFormat,
    /// error, warn, info or debug
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    pub(super) log_level: tracing::Level,
    #[command(flatten, next_help_heading = "Storage")]
    pub(super) storage: storage::Options,
    #[command(flatten, next_help_heading = "Listening")]
    pub(super) server: server::Options,
    #[command(flatten, next_help_heading = "HTTP")]
    pub(super) http: http::Options,
    #[command(flatten, next_help_heading = "Backend")]
    pub(super) catalogue: catalogue::Options,
    #[command(flatten, next_help_heading = "Payment")]
    pub(super) payment: payment::Options,
    #[command(flatten, next_help_heading = "Attestation")]
    pub(super) tee: tee::Options,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub(super) enum LogFormat {
    Text,
    Json,
}

impl Options {
    /// How long after its issue a receipt may still be valid or handed out.
    pub(super) fn longest_retention(&self) -> Duration {
        self.window.max(self.payment.reply_retention)
    }

    /// The backends to start: that of the flags, and one for each `[[models]]` of the file.
    pub(super) fn rows(&self) -> anyhow::Result<Vec<catalogue::Row>> {
        let mut rows = self.unpriced_rows()?;
        for row in &mut rows {
            row.tariff = self.payment.tariff(&row.prices).map_err(|error| match &row.id {
                Some(id) => error.context(format!("the model {id:?}")),
                None => error,
            })?;
        }
        Ok(rows)
    }

    pub(super) fn unpriced_rows(&self) -> anyhow::Result<Vec<catalogue::Row>> {
        self.catalogue.rows(self.config.as_deref())
    }
}

fn window(text: &str) -> anyhow::Result<Duration> {
    let window = duration(text).map_err(anyhow::Error::msg)?;
    anyhow::ensure!((1..=MAX_VALIDITY).contains(&window.as_secs()), "write from 1s to 24h");
    Ok(window)
}
