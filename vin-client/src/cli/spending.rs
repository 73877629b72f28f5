//! `vin spending`: the spending record's totals.

use std::collections::{BTreeMap, BTreeSet};
use std::process::ExitCode;

use anyhow::Context;
use serde::Serialize;
use vin_buyer::channels::SavedChannel;
use vin_buyer::payment_flags::payer;
use vin_buyer::spending::{Entry, State, date};
use vin_cli_support::output::{self, remark};
use vin_support::text::excerpt;
use vin_x402::{Address, Amount, Chain, ChainError, Network, Token};

use super::delivery::JournalFlags;

#[derive(clap::Args)]
pub(super) struct Args {
    /// A JSON-RPC endpoint, for the wallet's balance and to free what expired unused
    #[arg(long, value_name = "URL")]
    rpc_url: Option<String>,
    /// Print the totals as JSON, in the token's smallest units
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    journal: JournalFlags,
}

/// All that was paid in one token.
#[derive(Default, Serialize)]
struct Report {
    /// Against a daily budget.
    counted_now: Amount,
    total: Sum,
    /// What channels hold beyond their charges.
    in_channels: Amount,
    by_day: BTreeMap<String, Sum>,
    by_node: BTreeMap<String, Sum>,
    by_model: BTreeMap<String, Sum>,
    /// Each is null unless the chain gave it.
    balances: BTreeMap<Address, Option<Amount>>,
}

#[derive(Serialize)]
struct InToken<'a> {
    network: Network,
    asset: Address,
    #[serde(flatten)]
    report: &'a Report,
}

#[derive(Clone, Copy, Default, Serialize)]
struct Sum {
    /// Those that were charged.
    calls: u64,
    spent: Amount,
    at_risk: Amount,
}

pub(super) async fn run(Args { rpc_url, json, journal }: Args) -> anyhow::Result<ExitCode> {
    let journal = journal.open()?;
    let spending = &journal.spending;
    let chain = rpc_url.as_deref().map(Chain::new).transpose().context("--rpc-url")?;
    let mut reports = BTreeMap::<(Network, Address), Report>::new();
    let mut problems = BTreeSet::new();
    if let Some(chain) = &chain {
        problems.extend(spending.reconcile(chain).await?.map(|error| error.to_string()));
    }
    spending.for_each(|entry| {
        reports.entry((entry.transfer.network, entry.transfer.asset)).or_default().add(&entry);
    })?;
    for SavedChannel { channel, .. } in journal.channels().list(None)? {
        let report = reports.entry((channel.network, channel.config.token)).or_default();
        report.in_channels = report.in_channels.saturating_add(channel.left());
    }
    if let Some((chain, payer)) = chain.as_ref().zip(payer()?) {
        for usdc in [Network::BASE_SEPOLIA, Network::BASE].into_iter().filter_map(Token::usdc) {
            if chain.check(usdc.network).await.is_ok() {
                reports
                    .entry((usdc.network, usdc.address))
                    .or_default()
                    .balances
                    .insert(payer.address(), None);
            }
        }
    }
    for (&(network, asset), report) in &mut reports {
        report.counted_now = spending.counted(network, asset)?;
        if let Some(chain) = &chain {
            problems.extend(
                report.read_balances(chain, network, asset).await.err().map(|it| it.to_string()),
            );
        }
    }
    problems.iter().for_each(output::warning);
    let all = reports.iter().map(|(&(network, asset), report)| InToken { network, asset, report });
    match (json, reports.is_empty()) {
        (true, _) => output::json(&Vec::from_iter(all))?,
        (false, true) => remark("nothing has been paid from this state folder"),
        (false, false) => all.into_iter().try_for_each(|it| it.print())?,
    }
    Ok(ExitCode::SUCCESS)
}

impl Report {
    fn add(&mut self, entry: &Entry) {
        self.balances.insert(entry.transfer.payer, None);
        let at_risk =
            if entry.state == State::Signed { entry.transfer.amount } else { Amount::ZERO };
        let spent = entry.spent().unwrap_or_default();
        let model = entry.model.as_deref().map_or("(not named)".to_owned(), |it| excerpt(it, 100));
        let sums = [
            &mut self.total,
            self.by_day.entry(date(entry.signed_at).to_string()).or_default(),
            self.by_node.entry(entry.url.to_string()).or_default(),
            self.by_model.entry(model).or_default(),
        ];
        for sum in sums {
            sum.calls += u64::from(spent != Amount::ZERO);
            sum.spent = sum.spent.saturating_add(spent);
            sum.at_risk = sum.at_risk.saturating_add(at_risk);
        }
    }

    async fn read_balances(
        &mut self,
        chain: &Chain,
        network: Network,
        asset: Address,
    ) -> Result<(), ChainError> {
        chain.check(network).await?;
        for (payer, balance) in &mut self.balances {
            *balance = Some(chain.balance(asset, *payer).await?);
        }
        Ok(())
    }
}

impl InToken<'_> {
    fn print(&self) -> anyhow::Result<()> {
        let Self { network, asset, report } = *self;
        let usdc = Token::usdc_at(network, asset);
        let whole =
            |amount: Amount| amount.to_decimal(usdc.as_ref().map_or(0, |usdc| usdc.decimals));
        let name =
            if usdc.is_some() { "USDC".to_owned() } else { format!("Units of the token {asset}") };
        output::line(&format!("{name} on {}\n", network.in_words()))?;
        let tables =
            [("DAY (UTC)", &report.by_day), ("NODE", &report.by_node), ("MODEL", &report.by_model)];
        for (heading, sums) in tables.into_iter().filter(|(_, sums)| !sums.is_empty()) {
            let row = |(name, sum): (&String, &Sum)| {
                [name.clone(), sum.calls.to_string(), whole(sum.spent), whole(sum.at_risk)]
            };
            output::table(
                [heading, "CALLS", "SPENT", "AT RISK"],
                &Vec::from_iter(sums.iter().map(row)),
            )?;
            output::line("")?;
        }
        let [spent, at_risk, counted] =
            [report.total.spent, report.total.at_risk, report.counted_now].map(whole);
        output::line(&format!(
            "In all {spent} is spent and {at_risk} at risk. {counted} counts against the daily budget now."
        ))?;
        if report.in_channels != Amount::ZERO {
            let left = whole(report.in_channels);
            output::line(&format!(
                "Channels hold {left} in deposits; `vin channels refund` takes that back."
            ))?;
        }
        let known =
            report.balances.iter().filter_map(|(payer, balance)| Some((payer, (*balance)?)));
        known.into_iter().try_for_each(|(payer, balance)| {
            output::line(&format!("The wallet {payer} holds {}.", whole(balance)))
        })
    }
}
