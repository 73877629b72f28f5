//! The fields of co/core's records that the rules read. Signatures are checked on the raw JSON, never on these.
//!
//! This is looser than the lexicons on purpose: they would refuse co/core's own currency, `CC`.

use std::fmt;

use jiff::Timestamp;
use serde::{Deserialize, Deserializer};
use serde_json::Value;
use vin_atproto::{AtUri, Cid, Did, Record};

/// A kind of record.
pub(crate) trait Kind: serde::de::DeserializeOwned {
    /// Its key in `records`.
    const NAME: &str;
    const COLLECTION: &str;
}

macro_rules! kinds {
    ($($kind:ident $name:literal $collection:literal,)*) => {$(
        impl Kind for $kind {
            const NAME: &str = $name;
            const COLLECTION: &str = concat!("dev.cocore.compute.", $collection);
        }
    )*};
}

kinds! {
    Receipt "receipt" "receipt",
    Job "job" "job",
    Attestation "attestation" "attestation",
    Authorization "authorization" "paymentAuthorization",
    Provider "provider" "provider",
    Settlement "settlement" "settlement",
    ExchangePolicy "exchange_policy" "exchangePolicy",
}

/// The fields that are read into structs. Serde would fill one from a list too, where other readers find no fields.
const OBJECTS: &str = "job attestation params tokens price brokerageCountersignature priceCeiling paymentAuthorization \
    ceiling sessionBudget receipt requesterAuthorization amountCharged providerPayout exchangeFee policy fee selfLoop \
    tokenRate";

/// A record with its fields read.
pub(crate) struct Typed<'a, T> {
    pub(crate) record: &'a Record,
    fields: T,
}

impl<'a, T: Kind> Typed<'a, T> {
    pub(crate) fn read(record: &'a Record) -> Result<Self, String> {
        if record.uri.collection().as_str() != T::COLLECTION
            || record.value.get("$type").is_none_or(|id| id != T::COLLECTION)
        {
            return Err(format!("the {} is not a {} record", T::NAME, T::COLLECTION));
        }
        let rates = record.value.get("priceList").and_then(Value::as_array).into_iter().flatten();
        let objects = OBJECTS.split(' ').filter_map(|name| Some((name, record.value.get(name)?)));
        if let Some((name, _)) =
            objects.chain(rates.map(|rate| ("priceList", rate))).find(|(_, it)| it.is_array())
        {
            return Err(format!(
                "the {} is malformed: {name}: a list stands where an object must",
                T::NAME
            ));
        }
        let fields = serde_path_to_error::deserialize(&record.value);
        Ok(Self {
            record,
            fields: fields.map_err(|error| format!("the {} is malformed: {error}", T::NAME))?,
        })
    }

    pub(crate) fn owner(&self) -> &'a Did {
        self.record.uri.did()
    }
}

impl<T> std::ops::Deref for Typed<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.fields
    }
}

#[derive(Deserialize, PartialEq)]
pub(crate) struct StrongRef {
    pub(crate) uri: AtUri,
    pub(crate) cid: Cid,
}

impl StrongRef {
    pub(crate) fn names(&self, record: &Record) -> bool {
        self.uri == record.uri && self.cid == record.cid
    }
}

#[derive(Deserialize, PartialEq)]
pub(crate) struct Money {
    pub(crate) amount: u64,
    pub(crate) currency: String,
}

impl fmt::Display for Money {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} {}", self.amount, self.currency)
    }
}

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
    pub(crate) brokerage_countersignature: Option<Countersignature>,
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

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Job {
    pub(crate) model: String,
    pub(crate) input_commitment: String,
    pub(crate) max_tokens_out: u64,
    pub(crate) price_ceiling: Money,
    #[serde(default)]
    pub(crate) accepted_providers: Vec<Did>,
    pub(crate) accepted_trust_level: crate::TrustLevel,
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
    pub(crate) session_budget: Option<Money>,
    #[serde(deserialize_with = "time")]
    pub(crate) expires_at: Timestamp,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Provider {
    pub(crate) attestation_pub_key: Value,
    #[serde(default)]
    pub(crate) price_list: Vec<Rate>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Rate {
    pub(crate) model_id: Option<String>,
    input_price_per_m_tok: u64,
    output_price_per_m_tok: u64,
    pub(crate) currency: String,
}

impl Rate {
    /// Whether the receipt charges no more than this rate, give or take the one minor unit that the lexicon allows.
    pub(crate) fn covers(&self, Receipt { tokens, price, .. }: &Receipt) -> bool {
        let cost = |count: u64, rate: u64| u128::from(count) * u128::from(rate);
        let micro = cost(tokens.input, self.input_price_per_m_tok);
        let micro = micro.saturating_add(cost(tokens.out, self.output_price_per_m_tok));
        price.currency == self.currency && u128::from(price.amount) <= micro / 1_000_000 + 1
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Settlement {
    pub(crate) receipt: StrongRef,
    pub(crate) requester_authorization: StrongRef,
    pub(crate) amount_charged: Money,
    pub(crate) provider_payout: Money,
    pub(crate) exchange_fee: Money,
    pub(crate) status: String,
    pub(crate) policy: Option<StrongRef>,
    pub(crate) sig: Option<String>,
    #[serde(deserialize_with = "time")]
    pub(crate) settled_at: Timestamp,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct ExchangePolicy {
    pub(crate) exchange: Did,
    pub(crate) fee: Fee,
    pub(crate) self_loop: SelfLoop,
    pub(crate) supported_currencies: Vec<String>,
    pub(crate) token_rate: Option<Rate>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Fee {
    pub(crate) bps: u64,
    pub(crate) min_minor: u64,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct SelfLoop {
    pub(crate) fee_waived: bool,
    #[serde(default)]
    pub(crate) min_minor: u64,
}

fn time<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Timestamp, D::Error> {
    String::deserialize(deserializer)?
        .parse()
        .map_err(|_| serde::de::Error::custom("not an RFC 3339 time"))
}
