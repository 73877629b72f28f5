//! `vin-node payments --summary`: earnings by day and model.

use std::collections::BTreeMap;
use std::io::{self, Write};

use serde::Serialize;
use vin_support::text::excerpt;
use vin_x402::{Address, Amount, Network};

use super::cells::amount;
use super::dates::day_of;
use super::ledger::{Sale, is_paid};

pub(super) const COLUMNS: [&str; 8] =
    ["day", "model", "sales", "input_tokens", "output_tokens", "amount", "network", "asset"];

#[derive(Default)]
pub(super) struct Summary(BTreeMap<Group, Totals>);

#[derive(PartialEq, Eq, PartialOrd, Ord, Serialize)]
struct Group {
    day: String,
    model: Option<String>,
    network: Network,
    asset: Address,
}

#[derive(Default, Serialize)]
struct Totals {
    sales: u64,
    input_tokens: u64,
    output_tokens: u64,
    amount: Amount,
}

#[derive(Serialize)]
pub(super) struct SummaryRow<'a> {
    #[serde(flatten)]
    group: &'a Group,
    #[serde(flatten)]
    totals: &'a Totals,
}

impl Summary {
    /// Counts a sale if it has been paid for.
    pub(super) fn add(&mut self, sale: Sale) {
        let Sale { entry, model, input_tokens, output_tokens } = sale;
        if !is_paid(&entry) {
            return;
        }
        let transfer = entry.transfer;
        let day = day_of(entry.created_at);
        let group = Group { day, model, network: transfer.network, asset: transfer.asset };
        self.0.entry(group).or_default().add(&Totals {
            sales: 1,
            input_tokens: input_tokens.unwrap_or(0).into(),
            output_tokens: output_tokens.unwrap_or(0).into(),
            amount: transfer.amount,
        });
    }

    pub(super) fn lines(&self) -> Vec<SummaryRow<'_>> {
        self.0.iter().map(|(group, totals)| SummaryRow { group, totals }).collect()
    }

    /// It ends with a total for each token.
    pub(super) fn table(&self, out: &mut impl Write) -> io::Result<()> {
        writeln!(
            out,
            "{:<10}  {:>9}  {:>13}  {:>13}  {:>24}  MODEL",
            "DAY", "SALES", "TOKENS IN", "TOKENS OUT", "AMOUNT"
        )?;
        let mut by_token = BTreeMap::<_, Totals>::new();
        for (group, totals) in &self.0 {
            let token = (group.network, group.asset);
            by_token.entry(token).or_default().add(totals);
            let model = excerpt(group.model.as_deref().unwrap_or("(not recorded)"), 80);
            totals.write(&group.day, token, &model, out)?;
        }
        for (token, totals) in by_token {
            totals.write("Total", token, &format!("all, on {}", token.0.in_words()), out)?;
        }
        Ok(())
    }
}

impl Totals {
    fn add(&mut self, more: &Self) {
        self.sales += more.sales;
        self.input_tokens += more.input_tokens;
        self.output_tokens += more.output_tokens;
        self.amount = self.amount.saturating_add(more.amount);
    }

    fn write(
        &self,
        day: &str,
        (network, asset): (Network, Address),
        model: &str,
        out: &mut impl Write,
    ) -> io::Result<()> {
        let Self { sales, input_tokens, output_tokens, .. } = self;
        let amount = amount(network, asset, self.amount);
        writeln!(
            out,
            "{day:<10}  {sales:>9}  {input_tokens:>13}  {output_tokens:>13}  {amount:>24}  {model}"
        )
    }
}
