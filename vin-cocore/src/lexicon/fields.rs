//! The kinds of field that several records have: links, amounts, times and fees.

use std::fmt;

use jiff::Timestamp;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::Value;
use vin_atproto::{AtUri, Cid, Record};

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
pub(super) fn from_object<T: DeserializeOwned>(value: &Value) -> Option<T> {
    T::deserialize(value).ok().filter(|_| !value.is_array())
}

/// For an optional field that only one check needs: one of an unknown form counts as absent.
pub(super) fn if_readable<'de, D: Deserializer<'de>, T: DeserializeOwned>(
    deserializer: D,
) -> Result<Option<T>, D::Error> {
    Ok(from_object(&Value::deserialize(deserializer)?))
}

pub(super) fn basis_points<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u64, D::Error> {
    let points = Some(u64::deserialize(deserializer)?).filter(|points| *points <= 10_000);
    points.ok_or_else(|| serde::de::Error::custom("more than 10000, which is the whole"))
}

pub(super) fn time<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Timestamp, D::Error> {
    String::deserialize(deserializer)?
        .parse()
        .map_err(|_| serde::de::Error::custom("not an RFC 3339 time"))
}
