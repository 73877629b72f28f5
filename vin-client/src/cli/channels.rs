//! `vin channels`.

use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use serde_json::{Value, json};
use vin_buyer::channels::{HeldChannel, SavedChannel};
use vin_buyer::payment_flags::payer;
use vin_cli_support::output::{self, remark};
use vin_support::now;
use vin_support::text::excerpt;
use vin_x402::{Amount, Chain, ChainError, Escrowed, Payer, PaymentPolicy, Scheme};

use super::delivery::{FAILED, JournalFlags};
use crate::transport::{Answer, Transport};
use crate::{Journal, NodeUrl};

/// A refund waits for its transaction.
const PATIENCE: Duration = Duration::from_secs(210);
const NOTHING_LEFT: &str = "invalid_batch_settlement_evm_refund_no_balance";

#[derive(clap::Args)]
#[command(mut_args(|flag: clap::Arg| flag.global(true)))]
pub(super) struct Args {
    #[command(subcommand)]
    command: Option<Command>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Take each channel's balance from this JSON-RPC endpoint
    #[arg(long, value_name = "URL")]
    rpc_url: Option<String>,
    #[command(flatten)]
    journal: JournalFlags,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Ask the nodes for what is left. It needs VIN_PAYER_KEY, and no gas
    Refund {
        /// Which channels, by the start of their ids [default: all that hold something]
        #[arg(value_name = "ID")]
        ids: Vec<String>,
    },
    /// Print the two transactions that take a deposit back from a node that has gone
    Withdraw {
        /// The channel, by the start of its id
        id: String,
    },
}

/// A channel, with what the chain shows of it if that was asked.
struct ChannelRow {
    saved: SavedChannel,
    shown: Option<Escrowed>,
}

pub(super) async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let journal = args.journal.open()?;
    let chain = args.rpc_url.as_deref().map(Chain::new).transpose().context("--rpc-url")?;
    let mut all = Vec::new();
    for saved in journal.channels().list(None)? {
        all.push(match &chain {
            Some(chain) => recount(&journal, chain, saved).await?,
            None => ChannelRow { saved, shown: None },
        });
    }
    match &args.command {
        None if args.json => {
            output::json(&all.iter().map(|it| as_json(&journal, it)).collect::<Value>())?
        }
        None if all.is_empty() => remark("there is no channel"),
        None => all.iter().try_for_each(|row| output::line(&describe(&journal, row)))?,
        Some(Command::Withdraw { id }) => withdrawal(find(&all, id)?, args.json)?,
        Some(Command::Refund { ids }) => {
            return refund_each(&journal, chain.as_ref(), &all, ids, args.json).await;
        }
    }
    Ok(ExitCode::SUCCESS)
}

async fn recount(
    journal: &Journal,
    chain: &Chain,
    mut saved: SavedChannel,
) -> anyhow::Result<ChannelRow> {
    let held = journal.channels().try_hold(&saved)?;
    let asked_at = now();
    let shown = match chain.escrowed(saved.channel.network, saved.channel.id()).await {
        Err(error @ ChainError::WrongChain { .. }) => {
            remark(&format!("{} is not recounted: {error}", saved.channel.id()));
            return Ok(ChannelRow { saved, shown: None });
        }
        shown => shown?,
    };
    let Some(mut held) = held else {
        saved.channel.recount(&shown, asked_at);
        return Ok(ChannelRow { saved, shown: Some(shown) });
    };
    held.saved.channel.recount(&shown, asked_at);
    held.save()?;
    Ok(ChannelRow { saved: held.saved, shown: Some(shown) })
}

fn find<'a>(all: &'a [ChannelRow], id: &str) -> anyhow::Result<&'a ChannelRow> {
    let start = id.trim().trim_start_matches("0x").to_lowercase();
    let is_named = |it: &&ChannelRow| format!("{:x}", it.saved.channel.id()).starts_with(&start);
    let found: Vec<_> = all.iter().filter(is_named).collect();
    match found.as_slice() {
        [only] if !start.is_empty() => Ok(only),
        [] => bail!("no channel's id starts with {:?}; `vin channels` lists them", excerpt(id, 80)),
        _ => bail!("{:?} names no one channel; write more of its id", excerpt(id, 80)),
    }
}

fn is_kept(journal: &Journal, saved: &SavedChannel) -> bool {
    saved.purchase.as_deref().is_some_and(|purchase| journal.has(purchase))
}

fn state(journal: &Journal, ChannelRow { saved, shown }: &ChannelRow) -> &'static str {
    match shown {
        Some(shown) if shown.withdrawing_since != 0 => "withdrawing",
        None if saved.channel.is_withdrawing => "withdrawing",
        _ if saved.is_disputed => "disputed",
        _ if is_kept(journal, saved) => "in_use",
        _ if saved.channel.locked() == Amount::ZERO => "empty",
        _ => "open",
    }
}

fn describe(journal: &Journal, row: &ChannelRow) -> String {
    let ChannelRow { saved, shown } = row;
    let (channel, token) = (&saved.channel, saved.token());
    let [left, spent, doubt] = [channel.left(), channel.total, channel.unconfirmed]
        .map(|it| it.to_decimal(token.decimals));
    let mut lines = format!(
        "{}  {}\n  {}: {left} {} left on {}, {spent} spent",
        channel.id(),
        saved.node,
        state(journal, row).replace('_', " "),
        excerpt(&token.name, 40),
        channel.network
    );
    if channel.unconfirmed != Amount::ZERO {
        let why = match shown {
            Some(_) => "until the last deposit that was signed has expired",
            None => "until --rpc-url has shown that it is not there",
        };
        lines += &format!("\n  {doubt} more counts against --max-deposit, {why}");
    }
    lines
}

fn as_json(journal: &Journal, row: &ChannelRow) -> Value {
    let ChannelRow { saved, shown } = row;
    let channel = &saved.channel;
    let shown = shown.map(
        |it| json!({"balance": it.balance, "claimed": it.claimed, "withdrawing": it.withdrawing}),
    );
    json!({
        "id": channel.id(), "node": saved.node, "state": state(journal, row),
        "network": channel.network, "config": channel.config, "left": channel.left(),
        "spent": channel.total, "unconfirmed": channel.unconfirmed, "on_chain": shown,
    })
}

fn withdrawal(ChannelRow { saved, shown }: &ChannelRow, as_json: bool) -> anyhow::Result<()> {
    let channel = &saved.channel;
    // What the node has earned and not claimed is left in the channel for it.
    let amount = channel.left();
    let doubt = if shown.is_none() { ", by the node's word; --rpc-url asks the chain" } else { "" };
    ensure!(amount != Amount::ZERO, "nothing is left on that channel{doubt}");
    let [begin, finish] = channel.withdrawal(amount);
    let (from, delay) = (channel.config.payer, channel.config.withdraw_delay);
    if as_json {
        return output::json(&json!({
            "network": channel.network, "from": from, "amount": amount, "delay_seconds": delay,
            "transactions": [begin, finish],
        }));
    }
    match shown.map(|shown| shown.withdrawing_since) {
        None => remark("the amount is by your own receipts; --rpc-url checks it against the chain"),
        Some(0) => {}
        Some(since) => {
            let left = since.saturating_add(delay.into()).saturating_sub(now());
            remark(&format!("the first has been sent already; the second can follow in {left} s"));
        }
    }
    let token = saved.token();
    output::line(&format!(
        "To withdraw {} {}, send these from {from} on {}. Each needs gas.\n\n\
         1. Now:\n   to    {}\n   data  {}\n\n\
         2. {delay} seconds or more after the first:\n   to    {}\n   data  {}",
        amount.to_decimal(token.decimals),
        excerpt(&token.name, 40),
        channel.network,
        begin.to,
        begin.data,
        finish.to,
        finish.data
    ))
}

async fn refund_each(
    journal: &Journal,
    chain: Option<&Chain>,
    all: &[ChannelRow],
    ids: &[String],
    as_json: bool,
) -> anyhow::Result<ExitCode> {
    let chosen: Vec<&ChannelRow> = match ids {
        [] => all.iter().filter(|it| it.saved.channel.locked() != Amount::ZERO).collect(),
        _ => ids.iter().map(|id| find(all, id)).collect::<Result<_, _>>()?,
    };
    if chosen.is_empty() {
        remark("no channel holds anything");
    }
    let (mut results, mut code) = (Vec::new(), 0);
    for ChannelRow { saved, .. } in chosen {
        let payer =
            payer()?.context("a refund needs VIN_PAYER_KEY, the key that opened the channel")?;
        let id = saved.channel.id();
        let refunded = refund(journal, chain, saved, &payer).await;
        match refunded.with_context(|| format!("{id} is not refunded")) {
            Ok(amount) if as_json => results.push(json!({"id": id, "refunded": amount})),
            Ok(amount) => {
                let token = saved.token();
                let (amount, name) = (amount.to_decimal(token.decimals), excerpt(&token.name, 40));
                output::line(&format!("{id}  the node says that it refunded {amount} {name}"))?;
            }
            Err(error) => {
                output::error(error.as_ref());
                code = FAILED;
            }
        }
    }
    if as_json {
        output::json(&results)?;
    }
    Ok(code.into())
}

async fn refund(
    journal: &Journal,
    chain: Option<&Chain>,
    saved: &SavedChannel,
    payer: &Payer,
) -> anyhow::Result<Amount> {
    let held = journal.channels().try_hold(saved)?.context("a call is using it")?;
    ensure!(!is_kept(journal, &held.saved), "a payment on it is unfinished; see `vin pending`");
    let owner = saved.channel.config.payer;
    ensure!(owner == payer.address(), "it was opened by {owner}, and VIN_PAYER_KEY is another key");
    let amount = ask_for_refund(held, payer).await;
    let amount = amount.context("if the node has gone, see `vin channels withdraw`")?;
    if let Some(chain) = chain {
        let recounted = recount(journal, chain, saved.clone()).await?;
        ensure!(
            recounted.saved.channel.left() == Amount::ZERO,
            "the node says that it has refunded all, and the chain does not show that; look \
             again, and then see `vin channels withdraw`"
        );
    }
    Ok(amount)
}

async fn ask_for_refund(mut held: HeldChannel, payer: &Payer) -> anyhow::Result<Amount> {
    let transport = Transport::new()?;
    let node = NodeUrl::from(held.saved.node.clone());
    let challenge = match transport.refund(&node, None, PATIENCE).await? {
        Answer::PaymentRequired(challenge) => challenge,
        _ => bail!("the node no longer offers batch-settlement"),
    };
    let policy = PaymentPolicy::default().allow(held.saved.token(), Amount::from_units(u128::MAX));
    let quote = challenge.select(&policy.scheme(Scheme::BatchSettlement))?;
    let request = payer.sign_refund(&quote, &held.saved.channel, now())?;
    let amount = match transport.refund(&node, Some(&request), PATIENCE).await? {
        Answer::Reply(body) => {
            let body: Value = serde_json::from_slice(&body).unwrap_or_default();
            let amount = body.get("amount").and_then(|amount| amount.as_str()?.parse().ok());
            amount.context("the node's answer names no amount")?
        }
        Answer::PaymentRequired(refused) if refused.refusal().code == NOTHING_LEFT => Amount::ZERO,
        Answer::PaymentRequired(refused) => return Err(refused.refusal().into()),
        Answer::Later { refusal, .. } | Answer::Refused(refusal) => return Err(refusal.into()),
    };
    held.saved.channel.book_refund(amount);
    held.save()?;
    Ok(amount)
}
