//! Reading the settings again on SIGHUP. Either all that can change does, or nothing.
//!
//! Calls under way end as they began. If a reload changes the tariff but not the amount of a quote,
//! a payment for that quote gets the cheaper tariff for ten minutes.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{anyhow, bail, ensure};
use clap::{ArgMatches, Args, Command, FromArgMatches};
use tokio::sync::watch;

use super::options::Options;
use super::start;
use crate::catalogue::{self, Catalogue};
use crate::node::{Node, Offering};
use crate::payment::Prices;
use crate::server::Certificate;

/// The flags that a reload applies, beside those of the backends and the prices.
const FILES: [&str; 4] = ["policies", "trust", "tls_cert", "tls_key"];
/// Those which say what a price means, so that no price can be read without them.
const CURRENCY: [&str; 7] =
    ["pay_to", "free", "network", "asset", "asset_name", "asset_version", "asset_decimals"];

/// The command line with its file.
pub(super) struct Flags {
    pub(super) at_start: ArgMatches,
    pub(super) read: fn() -> Result<ArgMatches, clap::Error>,
}

pub(super) struct Reloader {
    pub(super) flags: Flags,
    pub(super) node: Arc<Node>,
    pub(super) certificate: watch::Sender<Option<Certificate>>,
    /// What the gate and the connections allow a generation.
    pub(super) longest_timeout: Duration,
}

/// SIGHUP, which no longer ends the process once this is made.
pub(super) struct Hangups(#[cfg(unix)] tokio::signal::unix::Signal);

impl Hangups {
    pub(super) fn catch() -> std::io::Result<Self> {
        Ok(Self(
            #[cfg(unix)]
            tokio::signal::unix::signal(tokio::signal::unix::SignalKind::hangup())?,
        ))
    }

    async fn next(&mut self) -> Option<()> {
        #[cfg(unix)]
        return self.0.recv().await;
        #[cfg(not(unix))]
        None
    }
}

impl Reloader {
    pub(super) async fn run(self, mut hangups: Hangups) {
        while hangups.next().await.is_some() {
            match self.reload().await {
                Ok(()) => tracing::info!(models = %self.node.offering().catalogue, "reloaded"),
                Err(error) => {
                    let cause = format!("{error:#}");
                    tracing::error!(cause, "the reload failed, and changed nothing");
                }
            }
        }
    }

    async fn reload(&self) -> anyhow::Result<()> {
        let flags = (self.flags.read)().map_err(in_one_line)?;
        let options = Options::from_arg_matches(&flags).map_err(in_one_line)?;
        let fixed = changed_but_fixed(&self.flags.at_start, &flags);
        if let Some(id) = fixed.iter().find(|id| CURRENCY.contains(&id.as_str())) {
            bail!("{} has changed, which needs a restart", flag_of(id));
        }
        let certificate = options.server.certificate()?;
        let was_https = self.certificate.borrow().is_some();
        ensure!(certificate.is_some() == was_https, "turning HTTPS on or off needs a restart");
        certificate.iter().try_for_each(|it| it.check_dates(jiff::Timestamp::now()))?;

        let (policies, verifier) = start::policies(&options)?;
        let earlier = self.node.offering();
        let catalogue =
            Catalogue::start(&options.catalogue, options.rows()?, Some(&earlier.catalogue)).await?;
        ensure!(
            catalogue.longest_timeout() <= self.longest_timeout,
            "a --backend-timeout above the {:?} of the start needs a restart",
            self.longest_timeout
        );

        let tariffs: Vec<_> = catalogue.tariffs().into_iter().map(|(_, tariff)| tariff).collect();
        if let Some(warning) = self.node.terms.as_ref().and_then(|it| it.price_warning(&tariffs)) {
            tracing::warn!("{warning}");
        }
        for id in fixed {
            tracing::warn!("{} has changed, and keeps its old value until a restart", flag_of(&id));
        }
        self.certificate.send_replace(certificate);
        self.node.offer(Offering { policies, verifier, catalogue });
        Ok(())
    }
}

/// The flags that differ, and that a reload does not apply.
fn changed_but_fixed(before: &ArgMatches, now: &ArgMatches) -> Vec<String> {
    let ids = |command: Command| -> Vec<String> {
        command.get_arguments().map(|flag| flag.get_id().to_string()).collect()
    };
    let applied = ids(Prices::augment_args(catalogue::Options::augment_args(Command::new(""))));
    let mut changed = ids(Options::augment_args(Command::new("")));
    changed.retain(|id| {
        let [before, now] = [before, now].map(|flags| flags.get_raw(id).into_iter().flatten());
        !before.eq(now) && !applied.contains(id) && !FILES.contains(&id.as_str())
    });
    changed
}

fn flag_of(id: &str) -> String {
    format!("--{}", id.replace('_', "-"))
}

fn in_one_line(error: clap::Error) -> anyhow::Error {
    let text = error.to_string();
    anyhow!(
        "{}",
        text.trim_start_matches("error: ").split_whitespace().collect::<Vec<_>>().join(" ")
    )
}
