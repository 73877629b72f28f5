//! The AT Protocol data model: JSON as DAG-CBOR, and the CID that names it.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD_NO_PAD, URL_SAFE_NO_PAD};
use ipld_core::cid::multihash::Multihash;
use ipld_core::ipld::Ipld;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Number, Value, json};
use sha2::{Digest, Sha256};
use vin_support::text::excerpt;

use crate::error::{Error, quoted};
use crate::syntax::{AtUri, as_string};

const DAG_CBOR: u64 = 0x71;
const SHA2_256: u64 = 0x12;
/// Beyond this, the reference PDS fails and JavaScript readers round.
const MAX_INTEGER: u64 = (1 << 53) - 1;
/// Shallow enough that a record still parses as JSON from inside a reply or a file.
const MAX_DEPTH: usize = 100;

/// A content identifier: the hash that names one version of a record.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Cid(pub(crate) ipld_core::cid::Cid);

impl Cid {
    /// The CID that a PDS gives this record. Fails for JSON outside the data model, such as a fraction.
    pub fn of_record(record: &Value) -> Result<Self, Error> {
        Self::of_block(&encode(record, Encoding::DataModel)?)
    }

    pub(crate) fn of_block(bytes: &[u8]) -> Result<Self, Error> {
        let hash = Multihash::wrap(SHA2_256, &Sha256::digest(bytes))
            .map_err(|error| Error::Invalid(error.to_string()))?;
        Ok(Self(ipld_core::cid::Cid::new_v1(DAG_CBOR, hash)))
    }
}

impl FromStr for Cid {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        // One spelling only, so that two different texts never pass for one link.
        let parsed =
            text.starts_with('b').then(|| ipld_core::cid::Cid::try_from(text).ok()).flatten();
        let cid = parsed.filter(|cid| cid.to_string() == text);
        cid.map(Self).ok_or_else(|| {
            Error::Invalid(format!("{} is not a CID, such as bafyrei…", quoted(text)))
        })
    }
}

impl fmt::Display for Cid {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

impl fmt::Debug for Cid {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

as_string!(Cid);

/// A record as a PDS returns it. `cid` is a claim until it is compared with [`Cid::of_record`].
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    /// Where it is.
    pub uri: AtUri,
    /// Which version it is.
    pub cid: Cid,
    /// Its content.
    pub value: Value,
}

impl Record {
    /// `value` at `uri`, with its true CID.
    pub fn new(uri: AtUri, value: Value) -> Result<Self, Error> {
        Ok(Self { uri, cid: Cid::of_record(&value)?, value })
    }
}

/// How `{"$bytes": …}` and `{"$link": …}` are hashed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Encoding {
    /// As CBOR bytes and links, which is what the specification says and a PDS does.
    DataModel,
    /// As ordinary maps, which is what some signers do.
    JsonLiteral,
}

pub(crate) fn encode(record: &Value, encoding: Encoding) -> Result<Vec<u8>, Error> {
    match convert(record, encoding, 0) {
        Ok(map @ Ipld::Map(_)) => encode_ipld(&map),
        Ok(_) => Err(Error::invalid("a record must be a JSON object")),
        Err(FieldError { path, cause }) => {
            Err(Error::Invalid(format!("record{}: {cause}", excerpt(&path, 120))))
        }
    }
}

pub(crate) fn encode_ipld(value: &Ipld) -> Result<Vec<u8>, Error> {
    serde_ipld_dagcbor::to_vec(value)
        .map_err(|error| Error::Invalid(format!("cannot encode as DAG-CBOR: {error}")))
}

/// What is wrong, and where in the record.
struct FieldError {
    path: String,
    cause: String,
}

impl FieldError {
    fn new(cause: impl ToString) -> Self {
        Self { path: String::new(), cause: cause.to_string() }
    }

    fn under(self, step: fmt::Arguments<'_>) -> Self {
        Self { path: format!("{step}{}", self.path), cause: self.cause }
    }
}

fn convert(value: &Value, encoding: Encoding, depth: usize) -> Result<Ipld, FieldError> {
    if depth > MAX_DEPTH {
        return Err(FieldError::new("nested too deeply"));
    }
    Ok(match value {
        Value::Null => Ipld::Null,
        Value::Bool(flag) => Ipld::Bool(*flag),
        Value::Number(number) => Ipld::Integer(integer(number)?.into()),
        Value::String(text) => Ipld::String(text.clone()),
        Value::Array(items) => {
            let item = |(at, item)| {
                convert(item, encoding, depth + 1)
                    .map_err(|fault| fault.under(format_args!("[{at}]")))
            };
            Ipld::List(items.iter().enumerate().map(item).collect::<Result<_, _>>()?)
        }
        Value::Object(fields) => match wrapped(fields)? {
            Some(inner) if encoding == Encoding::DataModel => inner,
            _ => {
                let mut map = BTreeMap::new();
                for (name, field) in fields {
                    let field = convert(field, encoding, depth + 1)
                        .map_err(|fault| fault.under(format_args!(".{name}")))?;
                    map.insert(name.clone(), field);
                }
                Ipld::Map(map)
            }
        },
    })
}

fn integer(number: &Number) -> Result<i64, FieldError> {
    let whole =
        number.as_f64().filter(|float| float.fract() == 0.0 && float.abs() <= MAX_INTEGER as f64);
    whole.map(|float| float as i64).ok_or_else(|| {
        FieldError::new(format!(
            "{number} cannot be stored: a record holds only whole numbers below 2^53; write it as a string"
        ))
    })
}

/// The bytes or link that an object stands for, if any. Also checks the other fields that have a fixed meaning.
fn wrapped(fields: &Map<String, Value>) -> Result<Option<Ipld>, FieldError> {
    let alone = |name: &str| match fields.get(name) {
        None => Ok(None),
        Some(Value::String(text)) if fields.len() == 1 => Ok(Some(text)),
        Some(_) => {
            Err(FieldError::new(format!("{name} must be a string, and alone in its object")))
        }
    };
    if let Some(text) = alone("$bytes")? {
        return Ok(Some(Ipld::Bytes(
            from_base64(text).ok_or_else(|| FieldError::new("$bytes is not base64"))?,
        )));
    }
    if let Some(text) = alone("$link")? {
        return Ok(Some(Ipld::Link(text.parse::<Cid>().map_err(FieldError::new)?.0)));
    }
    let is_blob = || {
        fields.get("ref").is_some_and(|link| link.get("$link").is_some())
            && fields.get("mimeType").is_some_and(Value::is_string)
            && fields.get("size").is_some_and(Value::is_number)
    };
    match fields.get("$type").map(Value::as_str) {
        Some(None | Some("")) => Err(FieldError::new("$type must be a string that is not empty")),
        Some(Some("blob")) if !is_blob() => {
            Err(FieldError::new("a blob needs a link as ref, a mimeType and a size"))
        }
        _ => Ok(None),
    }
}

/// Either alphabet, padded or not, as a PDS takes it.
pub(crate) fn from_base64(text: &str) -> Option<Vec<u8>> {
    let text = text.trim_end_matches('=');
    STANDARD_NO_PAD.decode(text).or_else(|_| URL_SAFE_NO_PAD.decode(text)).ok()
}

pub(crate) fn to_base64(bytes: &[u8]) -> String {
    STANDARD_NO_PAD.encode(bytes)
}

/// A stored block as JSON. The caller compares CIDs afterwards, which catches whatever JSON cannot hold.
pub(crate) fn to_json(value: Ipld) -> Value {
    match value {
        Ipld::Null => Value::Null,
        Ipld::Bool(flag) => flag.into(),
        Ipld::Integer(number) => i64::try_from(number).map_or(Value::Null, Value::from),
        Ipld::Float(number) => number.into(),
        Ipld::String(text) => text.into(),
        Ipld::Bytes(bytes) => json!({"$bytes": to_base64(&bytes)}),
        Ipld::Link(cid) => json!({"$link": cid.to_string()}),
        Ipld::List(items) => items.into_iter().map(to_json).collect(),
        Ipld::Map(fields) => {
            fields.into_iter().map(|(name, field)| (name, to_json(field))).collect()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_sort_by_length_and_bytes_are_bytes() {
        let record = json!({"bb": {"$bytes": "AQ=="}, "c": 1.0});
        assert_eq!(encode(&record, Encoding::DataModel).unwrap(), b"\xa2\x61c\x01\x62bb\x41\x01");
        assert_eq!(
            encode(&record, Encoding::JsonLiteral).unwrap(),
            b"\xa2\x61c\x01\x62bb\xa1\x66$bytes\x64AQ=="
        );
    }

    #[test]
    fn a_number_that_a_pds_refuses_is_named_with_its_place() {
        for number in [json!(0.5), json!(1_u64 << 53), json!(i64::MIN), json!(1e300)] {
            let error = Cid::of_record(&json!({"signals": {"rates": [1, number]}}))
                .unwrap_err()
                .to_string();
            assert!(error.starts_with("record.signals.rates[1]: "), "{error}");
            assert!(error.ends_with("as a string"), "{error}");
        }
        assert!(Cid::of_record(&json!({"n": MAX_INTEGER})).is_ok());
    }

    #[test]
    fn a_cid_has_one_spelling() {
        let cid = Cid::of_record(&json!({})).unwrap();
        assert_eq!(cid.to_string().parse(), Ok(cid));
        for other in [cid.to_string().to_uppercase(), format!("b/ipfs/{cid}"), String::new()] {
            assert!(other.parse::<Cid>().is_err());
        }
    }
}
