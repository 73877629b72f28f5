//! A round's outcome, for a terminal.

use vin_client::cli::output::{BAD, GOOD, UNSURE};
use vin_support::text::excerpt;

use crate::report::{duration, percent};
use crate::results::NodeResult;
use crate::summary::{Figures, Summary};

/// Of more results than twice this, only so many from each end are shown.
const ROWS_AT_EACH_END: usize = 25;

pub(super) fn render(Summary { figures, results, .. }: &Summary) -> String {
    let hidden = ROWS_AT_EACH_END..results.len().saturating_sub(ROWS_AT_EACH_END);
    let shown = || results.iter().enumerate().filter(|(index, _)| !hidden.contains(index));
    let width = shown().map(|(_, result)| result.url.as_str().len()).max().unwrap_or(0).min(60);
    let row = |[rank, url, passed, confidence, median, notes]: [&str; 6]| {
        format!("{rank:>5}  {url:<width$}  {passed:>7}  {confidence:>10}  {median:>8}  {notes}")
            .trim_end()
            .to_owned()
    };
    let mut lines = vec![row(["rank", "node", "passed", "confidence", "median", ""])];
    for (index, result) in shown() {
        if index == hidden.end && !hidden.is_empty() {
            lines.push(format!("{:>5}  {} more in nodes.json", "…", hidden.len()));
        }
        let if_tested = |text: String| if result.rank.is_some() { text } else { "-".to_owned() };
        lines.push(row([
            &if_tested(result.rank.unwrap_or_default().to_string()),
            result.url.as_str(),
            &if_tested(format!("{}/{}", result.counts.passed, result.counts.sent)),
            &if_tested(percent(result.confidence)),
            &result.latency_p50_us.map_or_else(|| "-".to_owned(), duration),
            &notes(result),
        ]));
    }
    format!("{}\n\n{}", lines.join("\n"), totals(figures))
}

fn notes(result: &NodeResult) -> String {
    let detail = |text: &str| {
        if text.is_empty() { String::new() } else { format!(" ({})", excerpt(text, 90)) }
    };
    let notes = result.failures.iter().chain(&result.untested).map(|(cause, reason)| {
        let (style, prefix) = if cause.is_untested() { (UNSURE, "untested: ") } else { (BAD, "") };
        format!(
            "{style}{prefix}{} × {}{style:#}{}",
            reason.count,
            cause.code(),
            detail(&reason.detail)
        )
    });
    match (&result.same_as, notes.collect::<Vec<_>>()) {
        (Some(url), _) => format!("{UNSURE}same key as{UNSURE:#} {url}"),
        (None, notes) if notes.is_empty() => format!("{GOOD}ok{GOOD:#}"),
        (None, notes) => notes.join(", "),
    }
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
