//! A round's outcome, for a terminal.

use vin_cli_support::output::{BAD, GOOD, UNSURE};
use vin_core::Check;
use vin_support::text::excerpt;

use crate::cause::Cause;
use crate::node_result::NodeResult;
use crate::report::{Cells, duration, percent};
use crate::summary::{Figures, Summary};
use crate::tally::Reason;

/// Of more results than twice this, only so many from each end are shown.
const ROWS_AT_EACH_END: usize = 25;
/// A longer cell moves the rest of its own row only.
const WIDEST: usize = 60;
const MODEL_CHARS: usize = 32;

/// Each heading, and whether its column is set to the right.
const COLUMNS: [(&str, bool); 12] = [
    ("rank", true),
    ("node", false),
    ("passed", true),
    ("confidence", true),
    ("median", true),
    ("first token", true),
    ("tokens/s", true),
    ("burst", true),
    ("price", true),
    ("model", false),
    ("model check", false),
    ("group", false),
];

const WHOSE_WORD: &str = "unchecked   times and prices are this orchestrator's word; \
                          token counts, and models without a check, are the nodes'";

type Row = [Option<String>; COLUMNS.len()];

pub(super) fn render(Summary { figures, results, .. }: &Summary) -> String {
    let hidden = ROWS_AT_EACH_END..results.len().saturating_sub(ROWS_AT_EACH_END);
    let shown = results.iter().enumerate().filter(|(index, _)| !hidden.contains(index));
    let rows: Vec<_> =
        shown.map(|(_, result)| (row(result, figures.spending.decimals), notes(result))).collect();
    // A column with nothing in it is left out.
    let widths: [Option<usize>; COLUMNS.len()] = std::array::from_fn(|column| {
        let cells = rows.iter().filter_map(|(row, _)| row.get(column)?.as_ref());
        cells.map(|cell| cell.chars().count().min(WIDEST)).max()
    });
    let headings = COLUMNS.map(|(heading, _)| Some(heading.to_owned()));
    let mut lines = vec![line(&headings, &widths, "")];
    for (index, (row, notes)) in rows.iter().enumerate() {
        if index == hidden.start && !hidden.is_empty() {
            lines.push(format!("{:>4}  {} more in nodes.json", "…", hidden.len()));
        }
        lines.push(line(row, &widths, notes));
    }
    format!("{}\n\n{}\n{WHOSE_WORD}", lines.join("\n"), totals(figures))
}

fn row(result: &NodeResult, decimals: u8) -> Row {
    let cells = Cells::of(result, decimals);
    let varies = if cells.model_varies { "(varies) " } else { "" };
    [
        result.rank.map(|rank| rank.to_string()),
        Some(result.url.to_string()),
        result.rank.map(|_| format!("{}/{}", result.counts.passed, result.counts.sent)),
        result.rank.map(|_| percent(result.confidence)),
        result.latency_p50_us.map(duration),
        cells.first_token,
        cells.tokens_per_second,
        cells.burst,
        cells.price,
        cells.model.map(|model| format!("{varies}{}", excerpt(&model, MODEL_CHARS))),
        cells.model_check.map(str::to_owned),
        cells.group,
    ]
}

fn line(row: &Row, widths: &[Option<usize>], notes: &str) -> String {
    let mut line = String::new();
    for ((cell, width), (heading, is_right)) in row.iter().zip(widths).zip(COLUMNS) {
        let Some(width) = width.map(|width| width.max(heading.len())) else { continue };
        let cell = cell.as_deref().unwrap_or("-");
        line += &if is_right { format!("{cell:>width$}  ") } else { format!("{cell:<width$}  ") };
    }
    (line + notes).trim_end().to_owned()
}

fn notes(result: &NodeResult) -> String {
    let of_tasks = result.reasons().map(|reason| note("", reason));
    let of_burst = result.burst_reasons().map(|reason| note("burst: ", reason));
    let detail = result.profile.as_ref().and_then(|profile| profile.model_detail.as_ref());
    let of_model = match result.model_check() {
        Check::Pass => None,
        Check::NotChecked => detail.map(|it| format!("{UNSURE}model not checked{UNSURE:#} ({it})")),
        Check::Fail => detail.map(|it| format!("{BAD}{it}{BAD:#}")),
    };
    match (
        &result.same_as,
        of_model.into_iter().chain(of_tasks).chain(of_burst).collect::<Vec<_>>(),
    ) {
        (Some(url), _) => format!("{UNSURE}same key as{UNSURE:#} {url}"),
        (None, notes) if notes.is_empty() => format!("{GOOD}ok{GOOD:#}"),
        (None, notes) => notes.join(", "),
    }
}

fn note(part: &str, (cause, Reason { count, detail }): (&Cause, &Reason)) -> String {
    let (style, state) = if cause.is_untested() { (UNSURE, "untested: ") } else { (BAD, "") };
    let detail = match detail.is_empty() {
        true => String::new(),
        false => format!(" ({})", excerpt(detail, 90)),
    };
    format!("{style}{part}{state}{count} × {}{style:#}{detail}", cause.code())
}

/// A figure with nothing behind it is signed as 0, and must not be shown as measured.
fn totals(figures: &Figures) -> String {
    let Figures { nodes_tested, nodes_untested, challenges, signals, spending, .. } = figures;
    let rates = [
        (challenges.sent, signals.completion_rate, "answered"),
        (challenges.completed, signals.receipt_valid_rate, "valid receipts"),
        (challenges.answers_graded, signals.answer_correct_rate, "correct"),
    ];
    let measured = rates
        .iter()
        .filter(|(of, ..)| *of > 0)
        .map(|(_, rate, name)| format!("{} {name}", percent(*rate)));
    let ungraded = (challenges.answers_graded == 0).then(|| "none graded".to_owned());
    let rates = measured.chain(ungraded).collect::<Vec<_>>().join(", ");
    let confidence = match challenges.sent {
        0 => "not measured: no node was tested".to_owned(),
        sent => format!(
            "{}: {} of {sent} passed ({rates})",
            percent(figures.confidence),
            challenges.passed
        ),
    };
    let (p50, p90, p99) = (signals.latency_p50_ms, signals.latency_p90_ms, signals.latency_p99_ms);
    let latency = match challenges.completed {
        0 => "not measured: nothing was answered".to_owned(),
        _ => format!("p50 {p50} ms, p90 {p90} ms, p99 {p99} ms"),
    };
    let [spent, at_risk] =
        [spending.spent, spending.at_risk].map(|amount| amount.to_decimal(spending.decimals));
    format!(
        "nodes       {nodes_tested} tested, {nodes_untested} untested\n\
         confidence  {confidence}\n\
         latency     {latency}\n\
         money       {spent} spent, {at_risk} at risk, on {}",
        spending.network
    )
}
