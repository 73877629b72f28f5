//! `report.html`, which is also the served leaderboard: one file, with no script and nothing to fetch.

mod cells;
mod display;
mod plots;

use std::collections::{BTreeMap, HashMap};

use anyhow::Result;
use minijinja::value::Serde;
use minijinja::{Environment, UndefinedBehavior};
use serde::{Deserialize, Serialize};
use serde_json::json;
use vin_core::NodeKey;
use vin_x402::Amount;

pub(crate) use self::cells::Cells;
use self::display::date;
pub(crate) use self::display::{duration, percent};
use crate::cause::Cause;
use crate::folder::{Folder, RESULTS};
use crate::node_result::NodeResult;
use crate::plan::Plan;
use crate::summary::{Figures, Summary};
use crate::tally::Reason;

/// The most rows in each table, and the most earlier rounds in the trend and beside a node.
const ROWS: usize = 300;
const TREND_ROUNDS: usize = 47;
const NODE_ROUNDS: usize = 9;

#[derive(Serialize)]
struct Row<'a> {
    node: &'a NodeResult,
    confidence: String,
    latency: String,
    cells: Cells,
    reasons: Vec<ReasonRow<'a>>,
    burst_reasons: Vec<ReasonRow<'a>>,
    /// Its confidence in recent rounds, oldest first.
    trend: Vec<Option<f64>>,
}

#[derive(Serialize)]
struct ReasonRow<'a> {
    code: Cause,
    failed: bool,
    meaning: &'static str,
    count: u64,
    detail: &'a str,
}

/// The part of an earlier result that a trend needs.
#[derive(Deserialize)]
struct Past {
    url: String,
    sent: u64,
    confidence: f64,
}

/// `earlier` is the rounds before this one, newest first. One that cannot be read is left out of the trend.
pub(crate) fn render(
    plan: &Plan,
    summary: &Summary,
    signer: NodeKey,
    earlier: &[Folder],
) -> Result<String> {
    let Summary { figures, results, latencies } = summary;
    let (ranked, unranked): (Vec<_>, Vec<_>) =
        results.iter().partition(|result| result.rank.is_some());
    let past: Vec<_> = earlier.iter().take(NODE_ROUNDS).rev().filter_map(confidences).collect();
    let rows = |results: &[_]| {
        let row = |result| Row::of(result, &past, figures.spending.decimals);
        results.iter().copied().take(ROWS).map(row).collect::<Vec<_>>()
    };
    let read = |folder: &Folder| Figures::deserialize(folder.score().ok()?.as_json()).ok();
    let rounds: Vec<_> =
        earlier.iter().take(TREND_ROUNDS).rev().filter_map(read).chain([figures.clone()]).collect();
    let mut totals = BTreeMap::new();
    for (cause, reason) in results.iter().flat_map(NodeResult::reasons) {
        totals.entry(*cause).or_insert(Reason { count: 0, detail: String::new() }).count +=
            reason.count;
    }
    let tokens = |amount: Amount| amount.to_decimal(figures.spending.decimals);
    let page = json!({
        "score": figures,
        "signer": signer,
        "started": date(figures.issued_at),
        "tasks": plan.tasks.len(),
        "burst": plan.rules.burst,
        "attestation_required": plan.rules.attestation.required,
        "confidence": percent(figures.confidence),
        "completion": percent(figures.signals.completion_rate),
        "valid": percent(figures.signals.receipt_valid_rate),
        "correct": percent(figures.signals.answer_correct_rate),
        "spent": tokens(figures.spending.spent),
        "at_risk": tokens(figures.spending.at_risk),
        "budget": tokens(plan.rules.money.budget),
        "ranked": rows(&ranked),
        "unranked": rows(&unranked),
        "left_out": ranked.len().saturating_sub(ROWS) + unranked.len().saturating_sub(ROWS),
        "totals": totals.iter().map(ReasonRow::of).collect::<Vec<_>>(),
        "latency": plots::distribution(latencies),
        "trend": plots::trend(&rounds),
    });
    let mut templates = Environment::new();
    templates.set_undefined_behavior(UndefinedBehavior::SemiStrict);
    // The name's ending is what turns on escaping.
    templates.add_template("report.html", include_str!("report.html"))?;
    templates.add_template("report.css", include_str!("report.css"))?;
    Ok(templates.get_template("report.html")?.render(Serde(&page))?)
}

impl<'a> Row<'a> {
    fn of(node: &'a NodeResult, past: &[HashMap<String, f64>], decimals: u8) -> Self {
        let earlier = past.iter().map(|round| round.get(node.url.as_str()).copied());
        Self {
            node,
            confidence: percent(node.confidence),
            latency: node.latency_p50_us.map_or_else(|| "–".to_owned(), duration),
            cells: Cells::of(node, decimals),
            reasons: node.reasons().map(ReasonRow::of).collect(),
            burst_reasons: node.burst_reasons().map(ReasonRow::of).collect(),
            trend: earlier.chain([Some(node.confidence)]).collect(),
        }
    }
}

impl<'a> ReasonRow<'a> {
    fn of((cause, Reason { count, detail }): (&Cause, &'a Reason)) -> Self {
        Self {
            code: *cause,
            failed: !cause.is_untested(),
            meaning: cause.meaning(),
            count: *count,
            detail,
        }
    }
}

fn confidences(folder: &Folder) -> Option<HashMap<String, f64>> {
    let results: Vec<Past> =
        serde_json::from_slice(&std::fs::read(folder.file(RESULTS)).ok()?).ok()?;
    Some(
        results
            .into_iter()
            .filter(|past| past.sent > 0)
            .map(|past| (past.url, past.confidence))
            .collect(),
    )
}
