//! The records of a requester and of a provider.

use jiff::Timestamp;
use serde::Deserialize;
use serde_json::Value;
use vin_atproto::Did;

use super::fields::{Money, StrongRef, from_object, time};

#[derive(Deserialize)]
pub(crate) struct Tokens {
    #[serde(rename = "in")]
    pub(crate) input: u64,
    pub(crate) out: u64,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Receipt {
    pub(crate) job: StrongRef,
    pub(crate) attestation: StrongRef,
    pub(crate) requester: Did,
    pub(crate) provider: Option<Did>,
    pub(crate) model: String,
    pub(crate) input_commitment: String,
    pub(crate) output_commitment: String,
    pub(crate) reasoning_commitment: Option<String>,
    #[serde(default)]
    pub(crate) params: Params,
    pub(crate) tokens: Tokens,
    #[serde(deserialize_with = "time")]
    pub(crate) started_at: Timestamp,
    #[serde(deserialize_with = "time")]
    pub(crate) completed_at: Timestamp,
    pub(crate) price: Money,
    #[serde(default)]
    pub(crate) pro_bono: bool,
    pub(crate) tier: Option<String>,
    pub(crate) output_cipher_commitment: Option<String>,
    pub(crate) session_key_commitment: Option<String>,
    pub(crate) session_nonce: Option<String>,
    /// The provider does not sign it, so a fault in it is none of the receipt's.
    pub(crate) brokerage_countersignature: Option<Value>,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Params {
    pub(crate) tool_schema_hash: Option<String>,
    pub(crate) output_schema_hash: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Countersignature {
    pub(crate) authority: Did,
    pub(crate) machine_id: String,
    pub(crate) nonce: String,
    pub(crate) sig: Value,
}

impl Receipt {
    /// `None` if it has none, or one of an unknown form.
    pub(crate) fn countersignature(&self) -> Option<Countersignature> {
        from_object(self.brokerage_countersignature.as_ref()?)
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Job {
    pub(crate) model: String,
    pub(crate) input_commitment: String,
    pub(crate) max_tokens_out: u64,
    pub(crate) price_ceiling: Money,
    #[serde(default)]
    pub(crate) accepted_providers: Vec<Did>,
    pub(crate) accepted_trust_level: String,
    pub(crate) nonce: Option<String>,
    #[serde(default)]
    pub(crate) accepted_exchanges: Vec<Did>,
    pub(crate) payment_authorization: StrongRef,
    #[serde(deserialize_with = "time")]
    pub(crate) created_at: Timestamp,
    #[serde(deserialize_with = "time")]
    pub(crate) expires_at: Timestamp,
    pub(crate) tools: Option<Value>,
    pub(crate) output_schema: Option<Value>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Attestation {
    #[serde(deserialize_with = "time")]
    pub(crate) attested_at: Timestamp,
    #[serde(deserialize_with = "time")]
    pub(crate) expires_at: Timestamp,
    pub(crate) tier: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Authorization {
    pub(crate) exchange: Did,
    pub(crate) ceiling: Money,
    pub(crate) scope: String,
    pub(crate) nonce: Option<String>,
    pub(crate) session_budget: Option<Money>,
    #[serde(deserialize_with = "time")]
    pub(crate) expires_at: Timestamp,
}

/// It is advisory, so what cannot be read in it is passed over.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct Provider {
    pub(crate) attestation_pub_key: Value,
    price_list: Value,
}

impl Provider {
    pub(crate) fn rate_of(&self, model: &str) -> Option<Rate> {
        let mut rates = self.price_list.as_array()?.iter().filter_map(from_object::<Rate>);
        rates.find(|rate| rate.model_id.as_deref() == Some(model))
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Rate {
    model_id: Option<String>,
    input_price_per_m_tok: u64,
    output_price_per_m_tok: u64,
    pub(crate) currency: String,
}

impl Rate {
    /// Whether the receipt charges no more than this rate, give or take the one minor unit that the lexicon allows.
    /// The caller compares the currencies.
    pub(crate) fn covers(&self, Receipt { tokens, price, .. }: &Receipt) -> bool {
        let cost = |count: u64, rate: u64| u128::from(count) * u128::from(rate);
        let micro = cost(tokens.input, self.input_price_per_m_tok);
        let micro = micro.saturating_add(cost(tokens.out, self.output_price_per_m_tok));
        u128::from(price.amount) <= micro / 1_000_000 + 1
    }
}
