//! The records that an exchange writes or signs.

use jiff::Timestamp;
use serde::Deserialize;
use serde_json::Value;
use vin_atproto::Did;

use super::fields::{Money, StrongRef, basis_points, from_object, if_readable, time};
use super::work::Rate;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Settlement {
    pub(crate) receipt: StrongRef,
    pub(crate) requester_authorization: StrongRef,
    pub(crate) amount_charged: Money,
    pub(crate) provider_payout: Money,
    pub(crate) exchange_fee: Money,
    pub(crate) status: String,
    #[serde(default, deserialize_with = "if_readable")]
    pub(crate) policy: Option<StrongRef>,
    pub(crate) refund_of: Option<StrongRef>,
    #[serde(default, deserialize_with = "if_readable")]
    pub(crate) exchange_attestation: Option<StrongRef>,
    #[serde(deserialize_with = "time")]
    pub(crate) settled_at: Timestamp,
}

impl Settlement {
    pub(crate) fn is_settled(&self) -> bool {
        self.status == "settled"
    }

    pub(crate) fn is_disputed(&self) -> bool {
        self.status == "disputed"
    }

    pub(crate) fn is_refund(&self) -> bool {
        self.status == "refunded"
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct ExchangePolicy {
    pub(crate) exchange: Did,
    pub(crate) fee: Fee,
    pub(crate) self_loop: SelfLoop,
    pub(crate) supported_currencies: Vec<String>,
    token_rate: Option<Value>,
    #[serde(default, deserialize_with = "if_readable")]
    pub(crate) terms_uri: Option<String>,
    #[serde(default, deserialize_with = "if_readable")]
    pub(crate) terms_version: Option<String>,
    #[serde(default, deserialize_with = "if_readable")]
    pub(crate) token_grant: Option<u64>,
    #[serde(default, deserialize_with = "if_readable")]
    pub(crate) patronage_distribution: Option<PatronageRule>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Fee {
    #[serde(deserialize_with = "basis_points")]
    pub(crate) bps: u64,
    pub(crate) min_minor: u64,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct SelfLoop {
    pub(crate) fee_waived: bool,
    pub(crate) min_minor: Option<u64>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct PatronageRule {
    #[serde(deserialize_with = "basis_points")]
    pub(crate) fraction_bps: u64,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct ExchangeAttestation {
    pub(crate) exchange: Did,
    pub(crate) policy: StrongRef,
    pub(crate) signing_key_fingerprint: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Dispute {
    pub(crate) settlement: StrongRef,
    pub(crate) exchange: Did,
    pub(crate) raised_by: Did,
    #[serde(deserialize_with = "time")]
    pub(crate) raised_at: Timestamp,
    pub(crate) reason: DisputeReason,
    pub(crate) status: String,
    pub(crate) outcome: Option<DisputeOutcome>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct DisputeReason {
    pub(crate) category: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct DisputeOutcome {
    pub(crate) verdict: String,
    pub(crate) refund_settlement: Option<StrongRef>,
    #[serde(deserialize_with = "time")]
    pub(crate) decided_at: Timestamp,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct TermsAcceptance {
    pub(crate) exchange: Did,
    pub(crate) policy: StrongRef,
    pub(crate) terms_version: String,
    pub(crate) terms_uri: String,
    #[serde(default, deserialize_with = "if_readable")]
    pub(crate) attestation: Option<StrongRef>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct TokenGrant {
    pub(crate) exchange: Did,
    pub(crate) amount: u64,
    pub(crate) policy: StrongRef,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Patronage {
    pub(crate) exchange: Did,
    pub(crate) period: Period,
    pub(crate) patronage_score: u64,
    pub(crate) total_patronage: u64,
    pub(crate) tokens_credited: u64,
    pub(crate) treasury_before: u64,
    pub(crate) policy: StrongRef,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Period {
    #[serde(deserialize_with = "time")]
    pub(crate) start: Timestamp,
    #[serde(deserialize_with = "time")]
    pub(crate) end: Timestamp,
}

impl ExchangePolicy {
    /// `None` if it has none, and `Some(None)` for one of an unknown form.
    pub(crate) fn token_rate(&self) -> Option<Option<Rate>> {
        self.token_rate.as_ref().map(from_object)
    }
}

impl Dispute {
    pub(crate) fn is_open(&self) -> bool {
        self.status == "open"
    }

    /// The refund that its outcome names.
    pub(crate) fn refund(&self) -> Option<&StrongRef> {
        self.outcome.as_ref()?.refund_settlement.as_ref()
    }
}
