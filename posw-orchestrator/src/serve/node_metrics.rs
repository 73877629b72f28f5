//! The metrics that name nodes. Their number is bounded, and they are made anew after each round.

use std::cmp::Reverse;
use std::fmt;
use std::sync::{Arc, Mutex, PoisonError};

use prometheus_client::collector::Collector;
use prometheus_client::encoding::DescriptorEncoder;
use prometheus_client::metrics::MetricType;
use vin_buyer::discovery::Listed;

use crate::uptime::{Record, State};

/// The most series of each metric.
const NAMED: usize = 500;
const WEEK_MS: u64 = 7 * 24 * 3_600_000;

/// A scrape sees one round's series or the next one's, never a mix.
#[derive(Clone, Debug, Default)]
pub(super) struct NodeMetrics(Arc<Mutex<Readings>>);

#[derive(Debug, Default)]
struct Readings {
    up: Vec<(String, i64)>,
    key_changed: Vec<(String, i64)>,
    nodes_down: usize,
    nodes_key_changed: usize,
}

impl NodeMetrics {
    /// Only nodes on the list are shown. If they are too many, the latest outages and changes come first.
    pub(super) fn show(&self, record: &Record, list: &[Listed], now_ms: u64) {
        let listed = || list.iter().filter_map(|node| record.urls.get_key_value(node.url.as_str()));

        let mut tested: Vec<_> = listed().filter(|(_, it)| it.state != State::Untested).collect();
        tested.sort_by_key(|(_, it)| {
            Reverse(it.run.filter(|run| run.state == State::Down).map(|run| run.since_ms))
        });
        let changed = listed().filter_map(|(url, it)| Some((url, it.key_changes.last()?.at_ms)));
        let mut changed: Vec<_> =
            changed.filter(|(_, at_ms)| now_ms.saturating_sub(*at_ms) <= WEEK_MS).collect();
        changed.sort_by_key(|(_, at_ms)| Reverse(*at_ms));

        let up = tested.iter().map(|(url, it)| (url.to_string(), i64::from(it.state == State::Up)));
        let key_changed =
            changed.iter().map(|(url, at_ms)| (url.to_string(), (at_ms / 1_000) as i64));
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = Readings {
            up: up.take(NAMED).collect(),
            key_changed: key_changed.take(NAMED).collect(),
            nodes_down: tested.iter().filter(|(_, it)| it.state == State::Down).count(),
            nodes_key_changed: changed.len(),
        };
    }
}

impl Collector for NodeMetrics {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        let readings = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        for (name, help, count) in [
            ("nodes_down", "Listed nodes that were down in their last round.", readings.nodes_down),
            (
                "nodes_key_changed",
                "Listed nodes that changed their key within a week.",
                readings.nodes_key_changed,
            ),
        ] {
            let mut metric = encoder.encode_descriptor(name, help, None, MetricType::Gauge)?;
            metric.encode_gauge(&(count as i64))?;
        }
        for (name, help, series) in [
            ("node_up", "Whether a node gave a valid receipt in its last round.", &readings.up),
            (
                "node_key_changed_timestamp_seconds",
                "When a node last changed its key.",
                &readings.key_changed,
            ),
        ] {
            let mut metric = encoder.encode_descriptor(name, help, None, MetricType::Gauge)?;
            for (url, value) in series {
                metric.encode_family(&[("url", url.as_str())])?.encode_gauge(value)?;
            }
        }
        Ok(())
    }
}
