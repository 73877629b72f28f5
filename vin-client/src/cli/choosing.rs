//! The flags that say where nodes come from, which `vin proxy` and `vin nodes` share.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use vin_buyer::discovery::{DiscoverFlags, Guard, Listed};
use vin_core::{NodeKey, link};

use super::delivery::JournalFlags;
use super::judging::JudgingFlags;
use super::paying::PaymentFlags;
use crate::choice::{ChoiceStore, Demands, Directory, Sources};
use crate::transport::Transport;

/// The checks that choose among nodes here. Any other that is required is made on each reply.
pub(super) const OF_NODES: [&str; 2] = [link::MODEL, link::SIGNER];

#[derive(clap::Args)]
pub(super) struct ChoiceFlags {
    /// Nodes, each as URL, or as URL,KEY to pin its key
    #[arg(value_name = "URL")]
    urls: Vec<String>,
    /// A list of nodes, as a challenger's: one URL a line, CSV or JSON. It is read again every minute
    #[arg(long, value_name = "FILE", help_heading = "Nodes")]
    nodes: Option<PathBuf>,
    /// A challenger's server, or a round's folder here or on the web
    #[arg(
        long,
        value_name = "URL|DIR",
        value_delimiter = ',',
        requires = "orchestrator_key",
        help_heading = "Nodes"
    )]
    scores: Vec<String>,
    /// A key that may sign those scores
    #[arg(
        long,
        value_name = "KEY",
        value_delimiter = ',',
        allow_hyphen_values = true,
        help_heading = "Nodes"
    )]
    orchestrator_key: Vec<NodeKey>,
    #[command(flatten, next_help_heading = "Nodes")]
    discover: DiscoverFlags,
    /// Let scores and listings lead to plain http and private addresses
    #[arg(long, help_heading = "Nodes")]
    allow_private_network: bool,
    #[command(flatten, next_help_heading = "Checks")]
    pub(super) judging: JudgingFlags,
    #[command(flatten, next_help_heading = "Payment")]
    pub(super) payment: PaymentFlags,
    #[command(flatten)]
    pub(super) journal: JournalFlags,
}

impl ChoiceFlags {
    /// With the transport for strangers' URLs. Nothing is sent yet.
    pub(super) fn directory(
        &self,
        state_dir: &Path,
        can_pay: bool,
    ) -> Result<(Directory, Transport)> {
        let sources = self.sources(state_dir)?;
        let guarded = sources.guarded.clone();
        Ok((
            Directory::new(sources, self.demands(can_pay)?, ChoiceStore::open(state_dir)?),
            guarded,
        ))
    }

    fn sources(&self, state_dir: &Path) -> Result<Sources> {
        let has_source = !(self.urls.is_empty()
            && self.nodes.is_none()
            && self.scores.is_empty()
            && self.discover.is_empty());
        ensure!(
            has_source,
            "no node to buy from; give URLs, --nodes FILE, --scores URL or --discover SOURCE"
        );
        // Parsed here rather than by clap, which would quote a URL with a password in it.
        let mut given = self.urls.iter().map(|url| url.parse()).collect::<Result<Vec<Listed>>>()?;
        if let Some(key) = self.judging.node_key {
            let is_for_urls =
                self.nodes.is_none() && self.scores.is_empty() && self.discover.is_empty();
            ensure!(
                is_for_urls,
                "--node-key pins only nodes that are given as URLs; a list has its own keys"
            );
            for node in &mut given {
                ensure!(
                    *node.node_pubkey.get_or_insert(key) == key,
                    "{} is given with two keys",
                    node.url
                );
            }
        }
        let scores = self.scores.iter().map(|source| source.parse()).collect::<Result<_>>();
        let guard = Guard::new(self.allow_private_network);
        let discovery = (!self.discover.is_empty())
            .then(|| self.discover.open(state_dir, self.payment.rpc_url.as_deref(), guard));
        Ok(Sources::new(given, self.nodes.clone(), guard)?
            .with_scores(scores.context("--scores")?, self.orchestrator_key.clone())
            .with_discovery(discovery.transpose()?))
    }

    fn demands(&self, can_pay: bool) -> Result<Demands> {
        let requires = |check: &str| self.judging.require.iter().any(|name| name == check);
        ensure!(
            !requires(link::MODEL) || !self.scores.is_empty(),
            "--require model needs --scores"
        );
        Ok(Demands {
            limits: self.payment.limits()?,
            schemes: self.payment.tokens.pay_scheme.clone(),
            can_pay,
            needs_model_check: requires(link::MODEL),
            needs_known_key: requires(link::SIGNER),
            needs_provider: self.judging.require.iter().any(|name| name.starts_with("provider")),
            needs_payment: requires(link::PAYMENT) || requires(link::CHARGE),
            trust: self.judging.trust()?.filter(|_| requires(link::ATTESTATION)),
        })
    }
}
