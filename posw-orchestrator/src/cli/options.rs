//! The flags that `round` and `serve` share.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use clap::value_parser;
use vin_buyer::channels::Channels;
use vin_buyer::discovery::{DiscoverFlags, Discovery, Guard};
use vin_buyer::payment_flags::{TokenFlags, payer};
use vin_cli_support::publishing::PublishArgs;
use vin_core::SecretKey;
use vin_reference::Spec;
use vin_support::files::{display_name, read_text};
use vin_tee::Trust;
use vin_x402::{Amount, Chain};

use crate::challenge::{Task, Tier};
use crate::history::History;
use crate::money::PaymentConfig;
use crate::plan::RoundTemplate;
use crate::publish_queue::PublishQueue;
use crate::rules::Attestation;
use crate::run::Orchestrator;

const DEFAULT_DAILY_BUDGET: &str = "10";

#[derive(clap::Args)]
pub(super) struct RoundOptions {
    /// Nodes to challenge: a URL on each line, with the node's key after it to pin it; or a
    /// published round
    #[arg(long, value_name = "FILE|URL")]
    pub(super) nodes: Option<PathBuf>,
    #[command(flatten)]
    pub(super) discover: DiscoverFlags,
    /// Your own posw.round.v0, in place of generated tasks
    #[arg(long, value_name = "FILE")]
    round: Option<PathBuf>,
    /// Generated tasks for each node
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = value_parser!(u16).range(1..))]
    tasks: u16,
    /// How hard they are
    #[arg(long, default_value = "basic")]
    tier: Tier,
    /// After its tasks, send each node this many more at once (2 to 1000), and report its throughput
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(2..=1_000))]
    burst: Option<u16>,
    /// Check which model runs on the nodes that offer this one, on llama.cpp, on vLLM or on the
    /// embedded engine. Options: ,weights=FILE|SHA256 and ,margin=N
    #[arg(long, value_name = "[MODEL=]URL|local")]
    reference: Vec<Spec>,
    /// How long a node has for each answer
    #[arg(long, value_name = "SECS", default_value = "30", value_parser = positive_duration)]
    timeout: Duration,
    /// Nodes to speak to at once, as far as the open-file limit allows
    #[arg(long, value_name = "N", default_value_t = 128, value_parser = value_parser!(u16).range(1..))]
    concurrency: u16,
    /// How long a score is valid
    #[arg(long, value_name = "TIME", default_value = "1h", value_parser = positive_duration)]
    valid_for: Duration,
    /// Rounds to keep in the data folder; older ones are deleted
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = value_parser!(u32).range(1..))]
    keep: u32,
    #[command(flatten)]
    pub(super) data: DataDir,
    #[command(flatten)]
    attestation: AttestationOptions,
    /// Publish each score to your PDS
    #[arg(long, help_heading = "AT Protocol")]
    publish: bool,
    #[command(flatten)]
    publishing: PublishArgs,
    #[command(flatten)]
    money: MoneyOptions,
}

#[derive(clap::Args)]
pub(super) struct DataDir {
    /// Where the key, the rounds and the spending record are kept [default: posw in your data folder]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
}

#[derive(clap::Args)]
pub(super) struct AttestationOptions {
    /// The measurements to trust; attestation reports are checked against them
    #[arg(long, value_name = "FILE")]
    trust: Option<PathBuf>,
    /// Count only receipts from a trusted runtime
    #[arg(long)]
    require_attestation: bool,
}

#[derive(clap::Args)]
#[command(
    next_help_heading = "Money (in USDC, or the currency of --pay-token; the key comes from VIN_PAYER_KEY)"
)]
struct MoneyOptions {
    /// The most to pay in one round
    #[arg(long, value_name = "AMOUNT", default_value = "0")]
    budget: String,
    /// The most to pay for one call
    #[arg(long, value_name = "AMOUNT", default_value = "0.01")]
    max_price: String,
    /// The most to pay in any 24 hours from this data folder [default: 10, or --budget if that is more]
    #[arg(long, value_name = "AMOUNT")]
    daily_budget: Option<String>,
    /// A JSON-RPC endpoint, to learn whether the wallet can pay and which authorizations were used, and
    /// to read a registry
    #[arg(long, value_name = "URL")]
    rpc_url: Option<String>,
    #[command(flatten)]
    tokens: TokenFlags,
}

impl RoundOptions {
    pub(super) fn template(&self) -> Result<RoundTemplate> {
        match &self.round {
            Some(path) => RoundTemplate::read(path),
            None => Ok(RoundTemplate::of_tasks(Task::of_tier(self.tier, self.tasks.into()))),
        }
    }

    pub(super) fn reads_standard_input(&self) -> bool {
        [&self.nodes, &self.round].into_iter().flatten().any(|path| path.as_os_str() == "-")
    }

    pub(super) fn discovery(&self) -> Result<Discovery> {
        self.discover.open(&self.data.path()?, self.money.rpc_url.as_deref(), self.guard())
    }

    fn guard(&self) -> Guard {
        Guard::new(self.publishing.allows_private_network())
    }

    /// Checks every flag, and makes the key on first use. Nothing is sent yet.
    pub(super) fn open(&self) -> Result<(Orchestrator, Option<PublishQueue>)> {
        let (data_dir, attestation) = (self.data.path()?, self.attestation.read()?);
        ensure!(
            attestation.trust.is_some() || !attestation.required,
            "--require-attestation needs --trust FILE"
        );
        let payments = self.money.payments(&data_dir)?;
        let publish_queue =
            self.publish.then(|| PublishQueue::open(&data_dir, &self.publishing)).transpose()?;
        let orchestrator = Orchestrator {
            key: self.data.key()?,
            history: History { root: data_dir.join("rounds"), keep: self.keep as usize },
            payments,
            attestation,
            guard: self.guard(),
            timeout: self.timeout,
            concurrency: self.concurrency.into(),
            burst: self.burst,
            references: self.reference.clone(),
            valid_for: self.valid_for,
        };
        Ok((orchestrator, publish_queue))
    }
}

impl DataDir {
    fn path(&self) -> Result<PathBuf> {
        let path = self.data_dir.clone().or_else(|| Some(dirs::data_local_dir()?.join("posw")));
        path.context("this user has no home folder to keep a key in; pass --data-dir DIR")
    }

    pub(super) fn key(&self) -> Result<SecretKey> {
        let passphrase = vin_support::secrets::read("VIN_KEY_PASSPHRASE")?;
        Ok(SecretKey::load_or_create(
            &self.path()?.join("orchestrator.key"),
            passphrase.as_deref(),
        )?)
    }
}

impl AttestationOptions {
    pub(super) fn read(&self) -> Result<Attestation> {
        let read = |path: &Path| {
            let text = read_text(path)?;
            Trust::parse(&text)
                .map(|_| text)
                .map_err(|error| anyhow!("{} {error}", display_name(path)))
        };
        Ok(Attestation {
            required: self.require_attestation,
            trust: self.trust.as_deref().map(read).transpose()?,
        })
    }
}

impl MoneyOptions {
    /// A budget is kept in one token, the first that the flags allow.
    fn payments(&self, data_dir: &Path) -> Result<PaymentConfig> {
        let token = self.tokens.tokens().into_iter().next().context("no token to pay in")?;
        let amount = |flag: &'static str, text: &str| {
            Amount::from_decimal(text, token.decimals).context(flag)
        };
        let budget = amount("--budget", &self.budget)?;
        let no_key = "--budget needs a key to pay with; set VIN_PAYER_KEY or VIN_PAYER_KEY_FILE";
        Ok(PaymentConfig {
            max_price: amount("--max-price", &self.max_price)?,
            policy: self.tokens.policy(&self.max_price)?,
            daily_budget: match &self.daily_budget {
                Some(text) => amount("--daily-budget", text)?,
                None => amount("--daily-budget", DEFAULT_DAILY_BUDGET)?.max(budget),
            },
            payer: if budget == Amount::ZERO { None } else { Some(payer()?.context(no_key)?) },
            chain: self.rpc_url.as_deref().map(Chain::new).transpose()?,
            folder: data_dir.join("spending"),
            channels: Channels::at(data_dir),
            max_deposit: self.tokens.max_deposit()?,
            budget,
            token,
        })
    }
}

/// The help of `TokenFlags` is written for a buyer that allows several tokens at once.
pub(super) fn one_token(flag: clap::Arg) -> clap::Arg {
    flag.help("Pay in USDC on this network: base or base-sepolia [default: base-sepolia]")
}

/// The help of `PublishArgs` is written for a command that discovers nothing.
pub(super) fn also_for_nodes(flag: clap::Arg) -> clap::Arg {
    flag.help("Let discovered nodes and DID documents lead to plain http and private addresses")
}

pub(super) fn positive_duration(text: &str) -> Result<Duration> {
    let time = vin_support::cli::duration(text).map_err(anyhow::Error::msg)?;
    ensure!(!time.is_zero(), "it must be above zero");
    Ok(time)
}
