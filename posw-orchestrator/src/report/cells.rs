//! A result's model, price, speed and group in words, for the table and the page alike.

use serde::Serialize;
use vin_core::Check;

use super::display::duration;
use crate::affiliation::{Affiliation, Shared};
use crate::burst::Burst;
use crate::node_result::NodeResult;

/// Each is absent where nothing was measured. `model` is a node's own text.
#[derive(Default, Serialize)]
pub(crate) struct Cells {
    pub(crate) model: Option<String>,
    pub(crate) model_varies: bool,
    pub(crate) model_check: Option<&'static str>,
    pub(crate) price: Option<String>,
    pub(crate) first_token: Option<String>,
    pub(crate) tokens_per_second: Option<String>,
    pub(crate) burst: Option<String>,
    pub(crate) group: Option<String>,
}

impl Cells {
    pub(crate) fn of(result: &NodeResult, decimals: u8) -> Self {
        let Some(profile) = &result.profile else { return Self::default() };
        let free = || (result.counts.receipts_valid > 0).then(|| "free".to_owned());
        Self {
            model: profile.model.clone(),
            model_varies: profile.model_varies,
            model_check: profile.model_detail.as_ref().map(|_| match profile.model_check {
                Check::Pass => "pass",
                Check::Fail => "FAIL",
                Check::NotChecked => "not checked",
            }),
            price: result.price.map(|price| price.to_decimal(decimals)).or_else(free),
            first_token: profile.first_token_p50_us.map(duration),
            tokens_per_second: profile.tokens_per_second.map(rate),
            burst: profile.burst.as_deref().map(burst),
            group: profile.group.as_ref().map(group),
        }
    }
}

fn burst(burst: &Burst) -> String {
    let Burst { calls, sent, passed, .. } = burst;
    match burst.answers_per_second {
        Some(answers) => format!("{passed}/{calls}, {}/s", rate(answers)),
        None => format!("{passed}/{sent} of {calls}"),
    }
}

fn group(Affiliation { id, keys, shares }: &Affiliation) -> String {
    let name = |shared: &Shared| match shared {
        Shared::Host => "host",
        Shared::Payee => "payee",
    };
    let shares: Vec<_> = shares.iter().map(name).collect();
    format!("{id} ({keys} keys; {})", shares.join(", "))
}

fn rate(per_second: f64) -> String {
    match per_second {
        ..1.0 => format!("{per_second:.2}"),
        ..100.0 => format!("{per_second:.1}"),
        _ => format!("{per_second:.0}"),
    }
}
