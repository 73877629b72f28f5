//! `vin proxy`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tokio::net::{TcpListener, TcpSocket};
use vin_buyer::payment_flags::payer;
use vin_cli_support::output::{self, remark};
use vin_reference::Spec;
use vin_support::cli::duration;
use vin_x402::Scheme;

use super::choosing::{ChoiceFlags, OF_NODES};
use crate::Client;
use crate::choice::{CallSize, Directory};
use crate::proxy::{AccessToken, ActiveCalls, Auditor, Bundles, Proxy, Retries};

const DAILY_BUDGET: &str = "1";
/// An agent may open hundreds of connections at once.
const BACKLOG: u32 = 1_024;
/// A paid call has two connections and up to two locks.
const OPEN_FILES: u64 = 10_000;

#[derive(clap::Args)]
#[command(
    after_help = "The payer's key is VIN_PAYER_KEY (hex). Clients send VIN_PROXY_TOKEN as their API key, or else \
                        the token that is printed at the start. Each may also be a file, as NAME_FILE."
)]
pub(super) struct Args {
    /// Where to serve; it must be a loopback address
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:3404")]
    listen: SocketAddr,
    /// Where each call's bundle is saved [default: bundles in --state-dir]
    #[arg(long, value_name = "DIR")]
    bundles: Option<PathBuf>,
    /// Delete bundles, which hold prompts, at this age, such as 30d [default: never]
    #[arg(long, value_name = "TIME", value_parser = duration)]
    keep_bundles: Option<Duration>,
    /// Stream no text before its receipt is verified; tool calls always wait
    #[arg(long)]
    hold_text: bool,
    /// Encrypt every call to its node's key, and pass over a node that offers none
    #[arg(long)]
    encrypt: bool,
    /// How long a node has for its answer, and in a stream for the next word
    #[arg(long, value_name = "TIME", default_value = "3m", value_parser = duration)]
    wait: Duration,
    /// Audit a sample of the answers on this llama.cpp or vLLM server, or on the embedded engine, and drop a node
    /// that does not match. Options: ,weights=FILE|SHA256 and ,margin=N
    #[arg(long, value_name = "[MODEL=]URL|local")]
    reference: Vec<Spec>,
    #[command(flatten)]
    choice: ChoiceFlags,
}

pub(super) async fn run(args: Args) -> Result<ExitCode> {
    let Args { listen, bundles, keep_bundles, hold_text, encrypt, wait, reference, mut choice } =
        args;
    ensure!(
        listen.ip().is_loopback(),
        "--listen must be a loopback address, such as 127.0.0.1:3404, since whoever reaches the proxy can try to spend your wallet"
    );
    ensure!(!wait.is_zero(), "--wait must be above zero");
    let budget = choice.payment.daily_budget.get_or_insert_with(|| DAILY_BUDGET.to_owned()).clone();
    let journal = choice.journal.open()?;
    let state_dir = journal.state_dir();
    let (directory, guarded) = choice.directory(state_dir, payer()?.is_some())?;
    choice.judging.require.retain(|name| !OF_NODES.contains(&name.as_str()));
    choice.judging.check_attainable(vin_policies::CHAT)?;
    let client = Client::new()?
        .with_transport(guarded)
        .with_verifier(choice.judging.verifier_for_purchase()?)
        .with_journal(journal.clone())
        .with_patience(wait);
    let mut client = choice.payment.apply(client)?;
    client.needs_encryption = encrypt;
    let folder = bundles.unwrap_or_else(|| state_dir.join("bundles"));
    let bundles = Bundles::open(folder.clone(), keep_bundles)
        .with_context(|| format!("cannot save bundles in {}; see --bundles", folder.display()))?;
    let listener =
        bind(listen).with_context(|| format!("cannot listen on {listen}; see --listen"))?;
    let (auditor, samples) = Auditor::open(reference).await?;
    vin_support::files::allow_open(OPEN_FILES);

    directory.refresh(Duration::ZERO).await.iter().for_each(output::warning);
    describe_nodes(&directory, &client.schemes);
    let proxy = Proxy {
        chain: choice.payment.chain()?,
        token: AccessToken::load(state_dir)?,
        retries: Retries::at(state_dir),
        active_calls: ActiveCalls::default(),
        holds_text: hold_text,
        client,
        journal,
        directory,
        bundles,
        samples,
    };
    output::line(&banner(&proxy, listener.local_addr()?, &budget))?;
    match proxy.run(listener, auditor).await {}
}

fn bind(address: SocketAddr) -> std::io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    #[cfg(unix)]
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

fn describe_nodes(directory: &Directory, schemes: &[Scheme]) {
    let models = directory.models();
    let mut is_dearer_than_needed = false;
    for model in &models {
        let candidates = directory.candidates(model, CallSize::TYPICAL, |_, _| true);
        let usable: Vec<_> = candidates.iter().filter(|it| it.exclusion.is_none()).collect();
        let why =
            candidates.iter().find_map(|it| it.exclusion.as_ref()).filter(|_| usable.is_empty());
        let why = why.map(|why| format!(": {why}")).unwrap_or_default();
        remark(&format!(
            "{model}: {} of {} nodes can be used{why}",
            usable.len(),
            candidates.len()
        ));
        let mut prices = usable.iter().filter_map(|it| it.offer.price());
        is_dearer_than_needed |=
            prices.any(|price| !price.tariff.is_flat() && price.schemes.len() > 1);
    }
    if models.is_empty() {
        output::warning("no node is up so far; each call looks again");
    }
    if is_dearer_than_needed && schemes == [Scheme::Exact] {
        remark(
            "note: exact pays for all of max_tokens; --pay-scheme exact,upto,batch-settlement pays for the tokens used",
        );
    }
}

fn banner(proxy: &Proxy, address: SocketAddr, budget: &str) -> String {
    let token = &proxy.token.shown;
    let pays = match &proxy.client.payer {
        Some((payer, _)) => format!("{} pays, at most {budget} a day", payer.address()),
        None => "Only free nodes are used, since VIN_PAYER_KEY is not set".to_owned(),
    };
    format!(
        "The proxy listens at http://{address}\n\
         {pays}. Bundles go to {}\n\n\
         export OPENAI_BASE_URL=http://{address}/v1 OPENAI_API_KEY={token}\n\
         export ANTHROPIC_BASE_URL=http://{address} ANTHROPIC_API_KEY={token}\n",
        proxy.bundles.folder.display()
    )
}
