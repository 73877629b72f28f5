//! `vin nodes`: the proxy's choice, as a table.

use std::process::ExitCode;
use std::time::Duration;

use serde_json::{Value, json};
use vin_cli_support::output::{self, remark};
use vin_core::Check;
use vin_support::now;
use vin_x402::Amount;

use super::choosing::{ChoiceFlags, OF_NODES};
use crate::choice::{CallSize, Candidate, Node, Terms};

const HEADINGS: [&str; 8] =
    ["MODEL", "NODE", "SHARE", "MODEL CHECK", "CONFIDENCE", "A CALL", "1M IN / OUT", ""];

#[derive(clap::Args)]
#[command(after_help = "Exit code: 0 some node can be used, 1 none can, 2 an error.")]
pub(super) struct Args {
    /// Show only this model's offers
    #[arg(long, value_name = "ID")]
    model: Option<String>,
    /// Print the list as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    choice: ChoiceFlags,
}

pub(super) async fn run(Args { model, json, mut choice }: Args) -> anyhow::Result<ExitCode> {
    let (directory, _) = choice.directory(choice.journal.open()?.state_dir(), true)?;
    choice.judging.require.retain(|name| !OF_NODES.contains(&name.as_str()));
    choice.judging.verifier_for_purchase()?;
    directory.refresh(Duration::ZERO).await.iter().for_each(output::warning);
    let mut all = Vec::new();
    for offered in
        directory.models().iter().filter(|it| model.as_ref().is_none_or(|model| model == *it))
    {
        let mut candidates = directory.candidates(offered, CallSize::TYPICAL, |_, _| true);
        candidates.sort_by(|a, b| {
            b.share.total_cmp(&a.share).then(a.exclusion.is_some().cmp(&b.exclusion.is_some()))
        });
        all.extend(candidates);
    }
    let nodes = directory.nodes();
    let silent = nodes.iter().filter(|node| node.offers.is_empty()).map(|node| &**node);
    if json {
        output::json(
            &all.iter().map(as_json).chain(silent.map(silent_as_json)).collect::<Value>(),
        )?;
    } else {
        let rows: Vec<_> = all.iter().map(row).chain(silent.map(silent_row)).collect();
        match rows.is_empty() {
            true => remark(
                &model
                    .map_or("no node was found".to_owned(), |it| format!("no node offers {it:?}")),
            ),
            false => output::table(HEADINGS, &rows)?,
        }
    }
    Ok(u8::from(all.iter().all(|it| it.exclusion.is_some())).into())
}

fn row(candidate: &Candidate) -> [String; 8] {
    let Candidate { node, offer, exclusion, share, .. } = candidate;
    let [call, tokens] = match &offer.terms {
        Terms::Free => ["free".to_owned(), String::new()],
        Terms::Paid(price) => {
            let whole = |units| Amount::from_units(units).to_decimal(price.token.decimals);
            let tariff = price.tariff;
            let tokens = format!("{} / {}", whole(tariff.input_price), whole(tariff.output_price));
            [whole(tariff.price), if tariff.is_flat() { String::new() } else { tokens }]
        }
        Terms::Unpayable(_) => Default::default(),
    };
    let check = match candidate.model_check(now()) {
        Check::Pass => "pass",
        Check::Fail => "FAIL",
        Check::NotChecked => "not checked",
    };
    let note = match exclusion {
        Some(why) => why.to_string(),
        None if *share == 0.0 => "used only if those that match fail".to_owned(),
        None => String::new(),
    };
    [
        offer.model.clone(),
        node.url.to_string(),
        if exclusion.is_some() { "-".to_owned() } else { percent(*share) },
        check.to_owned(),
        offer.rating(now()).map(|rating| percent(rating.confidence)).unwrap_or_default(),
        call,
        tokens,
        note,
    ]
}

fn silent_row(node: &Node) -> [String; 8] {
    let [blank, dash] = ["", "-"].map(str::to_owned);
    let problem = node.problem.as_ref().map(ToString::to_string).unwrap_or_default();
    [
        dash.clone(),
        node.url.to_string(),
        dash,
        blank.clone(),
        blank.clone(),
        blank.clone(),
        blank,
        problem,
    ]
}

fn as_json(candidate: &Candidate) -> Value {
    let Candidate { node, offer, exclusion, share, .. } = candidate;
    json!({
        "model": offer.model, "url": node.url, "node_pubkey": node.key, "share": share,
        "model_check": candidate.model_check(now()),
        "confidence": offer.rating(now()).map(|rating| rating.confidence),
        "price": offer.entry.get("price"), "excluded": exclusion.as_ref().map(ToString::to_string),
    })
}

fn silent_as_json(node: &Node) -> Value {
    json!({
        "model": null, "url": node.url, "node_pubkey": node.key, "share": 0.0, "model_check": Check::NotChecked,
        "confidence": null, "price": null, "excluded": node.problem.as_ref().map(ToString::to_string),
    })
}

fn percent(share: f64) -> String {
    format!("{:.0}%", share * 100.0)
}
