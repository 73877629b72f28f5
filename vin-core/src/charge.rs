//! What a generation costs: the tariff, the ceiling that is quoted, and the charge that is signed.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::Usage;
use crate::json::whole;

const MILLION: u128 = 1_000_000;
const BYTES_IN_A_TOKEN: u64 = 3;
/// For what a policy's or a model's template adds.
const TEMPLATE_TOKENS: u64 = 64;
const IMAGE_TOKENS: u64 = 1_000;

/// A model's prices, in a token's smallest units. In JSON each is a decimal string.
///
/// ```
/// // 0.001 USDC a call, and 0.10 and 0.40 USDC for a million tokens read and written.
/// let tariff = vin_core::Tariff::new(1_000, 100_000, 400_000);
/// assert_eq!(tariff.cost(1_234, 56), 1_146);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Tariff {
    /// For each call.
    #[serde(with = "units")]
    pub price: u128,
    /// For a million tokens read.
    #[serde(with = "units")]
    pub input_price: u128,
    /// For a million tokens written.
    #[serde(with = "units")]
    pub output_price: u128,
}

/// The most that one request can cost, and how that follows from a tariff.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Estimate {
    /// The model's prices.
    pub tariff: Tariff,
    /// The tokens that the prompt is taken to have, from the request alone.
    #[serde(deserialize_with = "whole::read")]
    pub input_estimate: u64,
    /// The most tokens that the answer may have. Zero where they cost nothing.
    #[serde(deserialize_with = "whole::read")]
    pub max_tokens: u64,
    /// The cost of both.
    #[serde(with = "units")]
    pub ceiling: u128,
}

/// What a node signs of a paid generation's price, as `charge` in its provenance.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Charge {
    /// What was quoted.
    #[serde(flatten)]
    pub estimate: Estimate,
    /// The tokens read: the backend's count, or else the estimate.
    #[serde(deserialize_with = "whole::read")]
    pub input_tokens: u64,
    /// The tokens written: the backend's count, or else one for every three bytes.
    #[serde(deserialize_with = "whole::read")]
    pub output_tokens: u64,
    /// What was charged.
    #[serde(with = "units")]
    pub amount: u128,
}

impl Tariff {
    /// These prices.
    pub const fn new(price: u128, input_price: u128, output_price: u128) -> Self {
        Self { price, input_price, output_price }
    }

    /// Whether every call costs the same.
    pub fn is_flat(&self) -> bool {
        self.input_price == 0 && self.output_price == 0
    }

    /// The cost of one call, rounded up to a whole unit.
    pub fn cost(&self, input_tokens: u64, output_tokens: u64) -> u128 {
        let read = self.input_price.saturating_mul(input_tokens.into());
        let written = self.output_price.saturating_mul(output_tokens.into());
        self.price.saturating_add(read.saturating_add(written).div_ceil(MILLION))
    }

    /// The tokens that a prompt is quoted for: 64, plus one for every three bytes of keys and strings.
    /// An image counts 1,000, whatever its size.
    pub fn input_estimate(inputs: &Value) -> u64 {
        let turns = inputs.get("messages").and_then(Value::as_array).into_iter().flatten();
        let parts = turns.filter_map(|turn| turn.get("content")?.as_array()).flatten();
        let images = parts.filter(|part| part.get("type").is_some_and(|kind| kind == "image_url"));
        let urls = images.filter_map(|part| part.pointer("/image_url/url")?.as_str());
        let (count, size) =
            urls.fold((0, 0), |(count, size), url| (count + 1, size + url.len() as u64));
        TEMPLATE_TOKENS + (bytes(inputs) - size).div_ceil(BYTES_IN_A_TOKEN) + count * IMAGE_TOKENS
    }

    /// The ceiling of a request with these `inputs`, whose answer may have `max_tokens`.
    pub fn estimate(&self, inputs: &Value, max_tokens: u64) -> Estimate {
        let input_estimate = Self::input_estimate(inputs);
        let max_tokens = if self.output_price == 0 { 0 } else { max_tokens };
        let ceiling = self.cost(input_estimate, max_tokens);
        Estimate { tariff: *self, input_estimate, max_tokens, ceiling }
    }
}

impl Estimate {
    /// The charge for an answer with this `output.text`: what it used if the scheme `is_metered`, or else the ceiling.
    pub fn charge(&self, usage: Option<Usage>, text: &str, is_metered: bool) -> Charge {
        let (input_tokens, output_tokens) = match usage {
            Some(usage) => (usage.prompt_tokens.into(), usage.completion_tokens.into()),
            None => (self.input_estimate, (text.len() as u64).div_ceil(BYTES_IN_A_TOKEN)),
        };
        let amount = self.amount(input_tokens, output_tokens, is_metered);
        Charge { estimate: *self, input_tokens, output_tokens, amount }
    }

    pub(crate) fn amount(&self, input_tokens: u64, output_tokens: u64, is_metered: bool) -> u128 {
        match is_metered {
            true => self.tariff.cost(input_tokens, output_tokens).min(self.ceiling),
            false => self.ceiling,
        }
    }
}

fn bytes(value: &Value) -> u64 {
    match value {
        Value::String(text) => text.len() as u64,
        Value::Array(items) => items.iter().map(bytes).sum(),
        Value::Object(members) => {
            members.iter().map(|(key, member)| key.len() as u64 + bytes(member)).sum()
        }
        _ => BYTES_IN_A_TOKEN,
    }
}

mod units {
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    pub(super) fn serialize<S: Serializer>(units: &u128, to: S) -> Result<S::Ok, S::Error> {
        to.collect_str(units)
    }

    pub(super) fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<u128, D::Error> {
        let text = String::deserialize(from)?;
        text.parse().map_err(|_| D::Error::custom("an amount is a whole number in a string"))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    const TARIFF: Tariff = Tariff::new(1_000, 100_000, 400_000);

    #[test]
    fn the_sum_is_rounded_up_once() {
        assert_eq!(TARIFF.cost(0, 0), 1_000);
        assert_eq!(TARIFF.cost(1, 1), 1_001);
        assert_eq!(TARIFF.cost(10, 5), 1_003);
        assert_eq!(Tariff::new(u128::MAX, u128::MAX, 1).cost(u64::MAX, u64::MAX), u128::MAX);
    }

    #[test]
    fn the_estimate_counts_bytes_and_images() {
        assert_eq!(Tariff::input_estimate(&json!({"prompt": "hi"})), 67);
        assert_eq!(Tariff::input_estimate(&json!({"prompt": "潮".repeat(100)})), 166);
        let turn = |part| json!({"messages": [{"role": "user", "content": [part]}]});
        let url = format!("data:image/png;base64,{}", "A".repeat(30_000));
        let image = turn(json!({"type": "image_url", "image_url": {"url": url}}));
        assert_eq!(Tariff::input_estimate(&image), 1_080);
        assert!(Tariff::input_estimate(&turn(json!({"type": "text", "text": url}))) > 10_000);
    }

    #[test]
    fn no_charge_exceeds_the_ceiling() {
        let estimate = TARIFF.estimate(&json!({"prompt": "hi"}), 100);
        let text = "x".repeat(30);
        let charged = |usage, is_metered| estimate.charge(usage, &text, is_metered).amount;
        assert_eq!(estimate.ceiling, 1_047);
        assert_eq!(charged(Some(Usage::new(10, 5)), true), 1_003);
        assert_eq!(charged(Some(Usage::new(10, 5)), false), 1_047);
        assert_eq!(charged(Some(Usage::new(9_000, 9_000)), true), 1_047);
        assert_eq!(charged(None, true), 1_011);
    }
}
