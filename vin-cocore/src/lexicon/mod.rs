//! The fields of co/core's records that the rules read. Signatures are checked on the raw JSON, never on these.
//!
//! This is looser than the lexicons on purpose: they would refuse co/core's own currency, `CC`.

mod exchange;
mod work;

use std::fmt;

use jiff::Timestamp;
use serde::de::DeserializeOwned;
use serde::de::value::MapDeserializer;
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::Value;
use vin_atproto::{AtUri, Cid, Did, Record};

pub(crate) use self::exchange::{
    Dispute, ExchangeAttestation, ExchangePolicy, Patronage, Settlement, TermsAcceptance,
    TokenGrant,
};
pub(crate) use self::work::{
    Attestation, Authorization, Countersignature, Job, Provider, Rate, Receipt,
};

/// A kind of record.
pub(crate) trait Kind: DeserializeOwned {
    /// Its key in `records`.
    const NAME: &str;
    const COLLECTION: &str;
}

macro_rules! kinds {
    ($($kind:ident $name:literal $collection:literal,)*) => {$(
        impl Kind for $kind {
            const NAME: &str = $name;
            const COLLECTION: &str = concat!("dev.cocore.", $collection);
        }
    )*};
}

kinds! {
    Receipt "receipt" "compute.receipt",
    Job "job" "compute.job",
    Attestation "attestation" "compute.attestation",
    Authorization "authorization" "compute.paymentAuthorization",
    Provider "provider" "compute.provider",
    Settlement "settlement" "compute.settlement",
    ExchangePolicy "exchange_policy" "compute.exchangePolicy",
    ExchangeAttestation "exchange_attestation" "compute.exchangeAttestation",
    Dispute "dispute" "compute.dispute",
    TermsAcceptance "terms_acceptance" "compute.termsAcceptance",
    TokenGrant "token_grant" "account.tokenGrant",
    Patronage "token_patronage" "account.tokenPatronage",
}

/// The fields that are read into structs. Serde would fill one from a list too, where other readers find no fields.
const OBJECTS: &str = "job attestation params tokens price priceCeiling paymentAuthorization ceiling sessionBudget \
    receipt requesterAuthorization amountCharged providerPayout exchangeFee fee selfLoop refundOf settlement reason \
    outcome outcome/refundSettlement period policy";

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
        let is_list =
            |name: &&str| record.value.pointer(&format!("/{name}")).is_some_and(Value::is_array);
        if let Some(name) = OBJECTS.split(' ').find(is_list) {
            return Err(format!(
                "the {} is malformed: {name}: a list stands where an object must",
                T::NAME
            ));
        }
        // A writer may spell an absent field as null.
        let present =
            record.value.as_object().into_iter().flatten().filter(|(_, it)| !it.is_null());
        let present = MapDeserializer::new(present.map(|(name, value)| (name.as_str(), value)));
        let fields = serde_path_to_error::deserialize(present);
        Ok(Self {
            record,
            fields: fields.map_err(|error| format!("the {} is malformed: {error}", T::NAME))?,
        })
    }

    pub(crate) fn owner(&self) -> &'a Did {
        self.record.uri.did()
    }

    pub(crate) fn into_fields(self) -> T {
        self.fields
    }
}

impl<T> std::ops::Deref for Typed<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.fields
    }
}

#[derive(Clone, Deserialize, PartialEq)]
pub(crate) struct StrongRef {
    pub(crate) uri: AtUri,
    pub(crate) cid: Cid,
}

impl StrongRef {
    /// One link of a record that may be malformed elsewhere, which is the verifier's to report.
    pub(crate) fn at(record: &Record, pointer: &str) -> Option<Self> {
        Self::deserialize(record.value.pointer(pointer)?).ok()
    }

    pub(crate) fn names(&self, record: &Record) -> bool {
        self.uri == record.uri && self.cid == record.cid
    }
}

impl fmt::Display for StrongRef {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} ({})", self.uri, self.cid)
    }
}

/// An amount as co/core's records write it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Money {
    /// In the currency's smallest unit.
    pub amount: u64,
    /// Such as `CC`, co/core's credits. It is a stranger's text.
    pub currency: String,
}

impl fmt::Display for Money {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} {}", self.amount, self.currency)
    }
}

/// Serde would fill a struct from a list too.
fn from_object<T: DeserializeOwned>(value: &Value) -> Option<T> {
    T::deserialize(value).ok().filter(|_| !value.is_array())
}

/// For an optional field that only one check needs: one of an unknown form counts as absent.
fn if_readable<'de, D: Deserializer<'de>, T: DeserializeOwned>(
    deserializer: D,
) -> Result<Option<T>, D::Error> {
    Ok(from_object(&Value::deserialize(deserializer)?))
}

fn basis_points<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u64, D::Error> {
    let points = Some(u64::deserialize(deserializer)?).filter(|points| *points <= 10_000);
    points.ok_or_else(|| serde::de::Error::custom("more than 10000, which is the whole"))
}

fn time<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Timestamp, D::Error> {
    String::deserialize(deserializer)?
        .parse()
        .map_err(|_| serde::de::Error::custom("not an RFC 3339 time"))
}
