//! The geometry of the report's two plots, in percent of the plot's area.

use hdrhistogram::Histogram;
use serde_json::{Value, json};

use super::display::{date, duration, percent};
use crate::summary::Figures;

const BINS: usize = 24;

/// Answers by latency, in bins of equal ratio. Null if nothing was answered.
pub(super) fn distribution(latencies: &Histogram<u64>) -> Value {
    if latencies.is_empty() {
        return Value::Null;
    }
    let (low, high) =
        ((latencies.min().max(1) as f64 * 0.9).ln(), (latencies.max().max(1) as f64 * 1.1).ln());
    let step = (high - low) / BINS as f64;
    let edge = |bin: usize| duration((low + step * bin as f64).exp() as u64);
    let mut counts = [0; BINS];
    for bucket in latencies.iter_recorded() {
        let bin = ((bucket.value_iterated_to().max(1) as f64).ln() - low) / step;
        if let Some(count) = counts.get_mut(bin as usize) {
            *count += bucket.count_at_value();
        }
    }
    let most = counts.into_iter().max().unwrap_or(1).max(1);
    let bar = |(bin, count): (usize, u64)| json!({"height": (count * 100).div_ceil(most), "label": format!("{count} from {} to {}", edge(bin), edge(bin + 1))});
    let bars: Vec<_> = counts.into_iter().enumerate().map(bar).collect();
    json!({"bars": bars, "most": most, "ticks": ([0, BINS / 2, BINS].map(edge))})
}

/// Confidence and completion over rounds, oldest first. Null until two rounds have tested something.
pub(super) fn trend(rounds: &[Figures]) -> Value {
    let rounds: Vec<_> = rounds.iter().filter(|round| round.nodes_tested > 0).collect();
    let [first, .., last] = rounds.as_slice() else { return Value::Null };
    let line = |share: fn(&Figures) -> f64| {
        let x = |index: usize| index as f64 * 100.0 / (rounds.len() - 1) as f64;
        let point = |(index, round): (usize, &&Figures)| {
            format!("{:.1},{:.1}", x(index), 100.0 - share(round) * 100.0)
        };
        rounds.iter().enumerate().map(point).collect::<Vec<_>>().join(" ")
    };
    json!({
        "confidence": line(|round| round.confidence),
        "completion": line(|round| round.signals.completion_rate),
        "ticks": [date(first.issued_at), date(last.issued_at)],
        "label": format!("Confidence went from {} to {}", percent(first.confidence), percent(last.confidence)),
        "rounds": rounds.len(),
    })
}
