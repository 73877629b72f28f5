//! Scores, receipts and endorsements as records.
//!
//! A PDS refuses fractions, so the Ed25519-signed object travels whole, as one string of canonical JSON. The fields
//! beside it are copies for indexers, and a reader accepts the record only if they are exactly what the string gives.
//!
//! A record's key is the first 16 bytes, in hex, of a SHA-256. The hash is of `signed` for a score,
//! of `nodeKey`, a dot and `nonce` for a receipt, and of `subject` for an endorsement.

use serde_json::{Map, Value, json};
use sha2::{Digest, Sha256};

use crate::attestation::{Metadata, content};
use crate::data::Cid;
use crate::error::{Error, quoted};
use crate::lexicon::Authority;
use crate::syntax::{AtUri, Did, Nsid, RecordKey};

const FORMAT_FAMILY: &str = "vin.record.";
const FORMAT: &str = "vin.record.v1";

/// What a receipt's signature covers, with its envelope. Anything else is unsigned, and could be a prompt.
const RECEIPT_FIELDS: &str = "schema version node_pubkey request_id action_type policy_id inputs_commitment \
    constraints_commitment llm_commitment output_clean_hash output_transport_hash iat exp nonce attestation payment sig";
const RECEIPT_PARTS: [(&str, &str); 2] = [
    ("attestation", "type report_hash measurement"),
    ("payment", "type payment_ref payment_commitment"),
];

const SCORE_COPIES: [(&str, &str); 4] = [
    ("roundId", "round_id"),
    ("orchestratorKey", "orchestrator_pubkey"),
    ("nodesTested", "nodes_tested"),
    ("validUntil", "valid_until"),
];
const RECEIPT_COPIES: [(&str, &str); 5] = [
    ("nodeKey", "node_pubkey"),
    ("nonce", "nonce"),
    ("policyId", "policy_id"),
    ("outputCleanHash", "output_clean_hash"),
    ("issuedAt", "iat"),
];

/// An object with an Ed25519 signature of its own. This crate carries that signature and does not check it.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Signed {
    /// A `posw.score.v0`.
    Score(Value),
    /// A `vin.receipt.v0`, without the bundle around it.
    Receipt(Value),
}

impl Signed {
    /// The original object inside one of VIN's records, under any authority. `None` for any other record.
    pub fn from_record(record: &Value) -> Result<Option<Self>, Error> {
        let kind = match kind_of(record)? {
            Some(kind) if !is_endorsement(&kind) => kind,
            _ => return Ok(None),
        };
        let json = record
            .get("signed")
            .and_then(Value::as_str)
            .and_then(|text| serde_json::from_str(text).ok());
        let json =
            json.ok_or_else(|| Error::invalid("the record's \"signed\" is not a string of JSON"))?;
        let signed =
            if kind.as_str().ends_with(".score") { Self::Score(json) } else { Self::Receipt(json) };
        if Cid::of_record(&signed.to_record(&Authority::of(&kind))?)?
            != Cid::of_record(&content(record)?.into())?
        {
            return Err(Error::invalid(
                "the record's fields do not agree with the signed object inside it",
            ));
        }
        Ok(Some(signed))
    }

    /// Where `author` publishes this object. The same object always has the same address.
    pub fn uri(&self, author: &Did, authority: &Authority) -> Result<AtUri, Error> {
        let Self::Receipt(receipt) = self else {
            return Ok(AtUri::new(
                author.clone(),
                self.collection(authority)?,
                hashed_key(&self.canonical()?)?,
            ));
        };
        let text = |name| receipt.get(name).and_then(Value::as_str).unwrap_or_default();
        receipt_uri(author, authority, text("node_pubkey"), text("nonce"))
    }

    /// The record that is published, before its attestation is added.
    pub fn to_record(&self, authority: &Authority) -> Result<Value, Error> {
        let (json, copies) = match self {
            Self::Score(score) => (score, SCORE_COPIES.as_slice()),
            Self::Receipt(receipt) => (receipt, RECEIPT_COPIES.as_slice()),
        };
        let field = |name| {
            json.get(name)
                .ok_or_else(|| Error::Invalid(format!("the {} has no {name}", self.name())))
        };
        field("sig")?;
        let mut record = Map::new();
        record.insert("$type".to_owned(), self.collection(authority)?.as_str().into());
        record.insert("format".to_owned(), FORMAT.into());
        for (copy, original) in copies {
            record.insert((*copy).to_owned(), field(original)?.clone());
        }
        record.insert("signed".to_owned(), self.canonical()?.into());
        Ok(record.into())
    }

    pub(crate) fn canonical(&self) -> Result<String, Error> {
        let json = match self {
            Self::Score(score) => serde_jcs::to_string(score),
            Self::Receipt(receipt) => serde_jcs::to_string(&signed_part(receipt.clone())),
        };
        json.map_err(|error| {
            Error::Invalid(format!("the {} has no canonical form: {error}", self.name()))
        })
    }

    fn collection(&self, authority: &Authority) -> Result<Nsid, Error> {
        authority.nsid(self.name())
    }

    fn name(&self) -> &'static str {
        match self {
            Self::Score(_) => "score",
            Self::Receipt(_) => "receipt",
        }
    }
}

fn signed_part(mut receipt: Value) -> Value {
    let keep = |object: Option<&mut Value>, names: &str| {
        if let Some(Value::Object(fields)) = object {
            fields.retain(|field, _| names.split(' ').any(|name| name == field));
        }
    };
    keep(Some(&mut receipt), RECEIPT_FIELDS);
    for (part, names) in RECEIPT_PARTS {
        keep(receipt.get_mut(part), names);
    }
    receipt
}

/// Where `author` publishes the receipt with this node key and nonce (base64url), which a text's manifest gives.
pub fn receipt_uri(
    author: &Did,
    authority: &Authority,
    node_key: &str,
    nonce: &str,
) -> Result<AtUri, Error> {
    Ok(AtUri::new(
        author.clone(),
        authority.nsid("receipt")?,
        hashed_key(&format!("{node_key}.{nonce}"))?,
    ))
}

/// Where `endorser`'s endorsement of `subject` is, if there is one. Anyone can compute this and go and look.
pub fn endorsement_uri(subject: &AtUri, endorser: &Did) -> Result<AtUri, Error> {
    let collection = Authority::of(subject.collection()).nsid("endorsement")?;
    Ok(AtUri::new(endorser.clone(), collection, hashed_key(&subject.to_string())?))
}

/// The record that an endorsement is about. `None` for any other record.
pub fn endorsed_subject(record: &Value) -> Result<Option<AtUri>, Error> {
    let subject = || record.get("subject").and_then(Value::as_str).unwrap_or_default().parse();
    kind_of(record)?.filter(is_endorsement).map(|_| subject()).transpose()
}

pub(crate) fn endorsement_metadata(proof: &AtUri, subject: &AtUri) -> Result<Metadata, Error> {
    Metadata::new(proof.collection()).with("format", FORMAT)?.with("subject", json!(subject))
}

/// The `$type` of one of VIN's records. They are known by `format`, since the authority is the publisher's choice.
fn kind_of(record: &Value) -> Result<Option<Nsid>, Error> {
    match record
        .get("format")
        .and_then(Value::as_str)
        .filter(|format| format.starts_with(FORMAT_FAMILY))
    {
        None => Ok(None),
        Some(FORMAT) => {
            record.get("$type").and_then(Value::as_str).unwrap_or_default().parse().map(Some)
        }
        Some(other) => Err(Error::Invalid(format!(
            "the record's format is {}, and only {FORMAT} is known",
            quoted(other)
        ))),
    }
}

fn is_endorsement(kind: &Nsid) -> bool {
    kind.as_str().ends_with(".endorsement")
}

fn hashed_key(text: &str) -> Result<RecordKey, Error> {
    Sha256::digest(text)
        .iter()
        .take(16)
        .map(|byte| format!("{byte:02x}"))
        .collect::<String>()
        .parse()
}
