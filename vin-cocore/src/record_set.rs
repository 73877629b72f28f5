//! What `vin cocore verify` reads: any of an exchange's records, with or without the work that they are about.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use vin_atproto::{AtUri, Did, DidDocument, Record};
use vin_support::text::excerpt;

use crate::Evidence;
use crate::evidence::Schema;
use crate::lexicon::{
    Attestation, Authorization, Dispute, ExchangeAttestation, ExchangePolicy, Job, Kind, Patronage,
    Provider, Receipt, Settlement, TermsAcceptance, TokenGrant,
};

/// An evidence file whose `records` may also hold the exchange's, and need not hold a receipt.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct RecordSet {
    /// The receipt and the records of its job. Its settlement, policy and DID documents are the set's.
    pub work: Option<Evidence>,
    /// DID documents by DID. They can fail a check but not pass it.
    pub did_documents: BTreeMap<Did, DidDocument>,
    pub(crate) exchange: ExchangeRecords,
    /// Replies of `com.atproto.sync.getRecord`, in base64, for the exchange's records that have no signature.
    pub(crate) repository_proofs: BTreeMap<AtUri, String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct ExchangeRecords {
    pub(crate) settlement: Option<Record>,
    /// A second settlement, which reverses the first.
    pub(crate) refund: Option<Record>,
    pub(crate) dispute: Option<Record>,
    pub(crate) exchange_policy: Option<Record>,
    pub(crate) exchange_attestation: Option<Record>,
    pub(crate) terms_acceptance: Option<Record>,
    pub(crate) token_grant: Option<Record>,
    pub(crate) token_patronage: Option<Record>,
    /// What the settlement names, where too much of the work has been deleted to check that.
    pub(crate) settled_receipt: Option<Record>,
    pub(crate) settled_authorization: Option<Record>,
}

/// The members of a file that do not belong to the work.
#[derive(Serialize, Deserialize)]
struct File {
    #[serde(default)]
    schema: Schema,
    records: ExchangeRecords,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    did_documents: BTreeMap<Did, DidDocument>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    repository_proofs: BTreeMap<AtUri, String>,
}

const WORK: [&str; 5] =
    [Receipt::NAME, Job::NAME, Attestation::NAME, Authorization::NAME, Provider::NAME];

/// The exchange's names in `records`, each with its collection.
const EXCHANGE: [(&str, &str); 8] = [
    (Settlement::NAME, Settlement::COLLECTION),
    ("refund", Settlement::COLLECTION),
    (Dispute::NAME, Dispute::COLLECTION),
    (ExchangePolicy::NAME, ExchangePolicy::COLLECTION),
    (ExchangeAttestation::NAME, ExchangeAttestation::COLLECTION),
    (TermsAcceptance::NAME, TermsAcceptance::COLLECTION),
    (TokenGrant::NAME, TokenGrant::COLLECTION),
    (Patronage::NAME, Patronage::COLLECTION),
];

const REMAINS: [&str; 2] = ["settled_receipt", "settled_authorization"];

/// Why some JSON is not a set of records.
#[derive(Debug, thiserror::Error)]
enum FileError {
    #[error("{}", excerpt(&.0.to_string(), 300))]
    Malformed(#[from] serde_path_to_error::Error<serde_json::Error>),
    #[error("records: write an object that names each record")]
    NotAnObject,
    #[error("records: {:?} is none of {}", .0, record_names().join(", "))]
    UnknownRecord(String),
    #[error("a {collection} record cannot be checked alone")]
    NotAlone { collection: String },
}

fn record_names() -> Vec<&'static str> {
    WORK.into_iter().chain(EXCHANGE.map(|(name, _)| name)).collect()
}

impl RecordSet {
    /// Reads an evidence file, or one of an exchange's records as `com.atproto.repo.getRecord` returns it. The error
    /// names the field at fault.
    pub fn from_json(json: &Value) -> Result<Self, String> {
        Self::from_file(json).map_err(|error| error.to_string())
    }

    fn from_file(json: &Value) -> Result<Self, FileError> {
        if json.get("records").is_none() && json.get("value").is_some() {
            return Self::from_file(&file_of(json)?);
        }
        let File { records, did_documents, repository_proofs, .. } = read(json)?;
        let named = json.get("records").and_then(Value::as_object);
        let named = named.ok_or(FileError::NotAnObject)?;
        let is_exchanges = |name: &str| {
            REMAINS.contains(&name) || EXCHANGE.iter().any(|(known, _)| *known == name)
        };
        if let Some(name) =
            named.keys().find(|name| !is_exchanges(name) && !WORK.contains(&name.as_str()))
        {
            return Err(FileError::UnknownRecord(excerpt(name, 60)));
        }
        let mut of_work = named.clone();
        of_work.retain(|_, record| !record.is_null());
        let count = of_work.len();
        of_work.retain(|name, _| !is_exchanges(name));
        let has_texts = ["input", "output", "reasoning"]
            .iter()
            .any(|name| json.get(name).is_some_and(|it| !it.is_null()));
        let needs_work = count == 0 || has_texts || !of_work.is_empty();
        let work = needs_work.then(|| read::<Evidence>(&with_work(json, of_work))).transpose()?;
        Ok(Self { work, did_documents, exchange: records, repository_proofs })
    }
}

impl From<Evidence> for RecordSet {
    fn from(mut work: Evidence) -> Self {
        let exchange = ExchangeRecords {
            settlement: work.records.settlement.take(),
            exchange_policy: work.records.exchange_policy.take(),
            ..ExchangeRecords::default()
        };
        let did_documents = std::mem::take(&mut work.did_documents);
        Self { work: Some(work), did_documents, exchange, ..Self::default() }
    }
}

impl Serialize for RecordSet {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let file = File {
            schema: Schema::default(),
            records: self.exchange.clone(),
            did_documents: self.did_documents.clone(),
            repository_proofs: self.repository_proofs.clone(),
        };
        let mut whole = members(json!(self.work));
        let mut own = members(json!(file));
        let mut records = whole.remove("records").map(members).unwrap_or_default();
        let exchange = own.remove("records").map(members).unwrap_or_default();
        records.extend(exchange.into_iter().filter(|(_, record)| !record.is_null()));
        whole.extend(own);
        whole.insert("records".to_owned(), records.into());
        whole.serialize(serializer)
    }
}

fn read<T: serde::de::DeserializeOwned>(json: &Value) -> Result<T, FileError> {
    Ok(serde_path_to_error::deserialize(json)?)
}

fn members(json: Value) -> Map<String, Value> {
    if let Value::Object(members) = json { members } else { Map::new() }
}

/// The file with only the work's records, and without what the set holds.
fn with_work(file: &Value, records: Map<String, Value>) -> Value {
    let mut file = members(file.clone());
    file.remove("did_documents");
    file.insert("records".to_owned(), records.into());
    file.into()
}

/// A file that holds this one record.
fn file_of(json: &Value) -> Result<Value, FileError> {
    let Record { uri, .. } = read(json)?;
    let collection = uri.collection().as_str();
    match EXCHANGE.iter().find(|(_, known)| *known == collection) {
        Some((name, _)) => Ok(json!({"records": {*name: json}})),
        None => Err(FileError::NotAlone { collection: collection.to_owned() }),
    }
}
