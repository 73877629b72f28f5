//! Everything needed to verify a record offline, and the file that holds it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use vin_support::text::excerpt;

use crate::document::DidDocument;
use crate::error::Error;
use crate::syntax::{AtUri, Did};

const VERSION: u64 = 1;

/// A record with the proofs and DID documents that it depends on. As JSON, it is the file of `vin atproto verify`.
///
/// Whoever supplies `did_documents` decides whose keys are whose, so a stranger's file shows only that its parts agree.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Evidence {
    #[serde(default = "current_version")]
    version: u64,
    /// Whose repository holds the record.
    pub repository: Did,
    /// Where in it, if that is known.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub uri: Option<AtUri>,
    /// The record.
    pub record: Value,
    /// Proof records of remote attestations.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub proofs: BTreeMap<AtUri, Value>,
    /// Proofs that must hold too, although the record may not refer to them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub endorsements: Vec<AtUri>,
    /// Documents of the signers and of the repositories' owners.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub did_documents: BTreeMap<Did, DidDocument>,
    /// A CAR file in base64 for each address.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) repository_proofs: BTreeMap<AtUri, String>,
    /// Why a DID or an address could not be fetched.
    #[serde(skip)]
    pub(crate) unfetched: BTreeMap<String, Error>,
}

fn current_version() -> u64 {
    VERSION
}

impl Evidence {
    /// `record` as held by `repository`, with nothing else yet.
    pub fn new(repository: Did, record: Value) -> Self {
        Self {
            version: VERSION,
            repository,
            uri: None,
            record,
            proofs: BTreeMap::new(),
            endorsements: Vec::new(),
            did_documents: BTreeMap::new(),
            repository_proofs: BTreeMap::new(),
            unfetched: BTreeMap::new(),
        }
    }

    /// Reads the file's JSON. A record may be bare or, as a PDS returns it, `{uri, cid, value}`; the whole file may be
    /// such a reply too.
    pub fn from_json(mut json: Value) -> Result<Self, Error> {
        if is_reply(&json) {
            json = serde_json::json!({"record": json});
        }
        let Some(fields) = json.as_object_mut().filter(|fields| fields.contains_key("record"))
        else {
            return Err(Error::invalid(
                "expected {\"repository\": DID, \"record\": {…}}, a PDS's {uri, cid, value}, or a record with a $type",
            ));
        };
        if let Some(version) =
            fields.remove("version").filter(|version| version.as_f64() != Some(VERSION as f64))
        {
            let version = excerpt(&version.to_string(), 20);
            return Err(Error::Invalid(format!(
                "this file is version {version}, and only {VERSION} is known; upgrade"
            )));
        }
        if let Some(uri) = fields.get_mut("record").and_then(unwrap_reply) {
            let parsed: AtUri = uri.as_str().unwrap_or_default().parse()?;
            fields.entry("repository").or_insert_with(|| parsed.did().as_str().into());
            fields.entry("uri").or_insert(uri);
        }
        fields.retain(|_, value| !value.is_null());
        let mut evidence: Self = serde_json::from_value(json)
            .map_err(|error| Error::Invalid(excerpt(&error.to_string(), 300)))?;
        for proof in evidence.proofs.values_mut() {
            unwrap_reply(proof);
        }
        Ok(evidence)
    }

    /// Puts a new version of the record in place, and drops the repository proof of the old one.
    pub fn replace_record(&mut self, record: Value) {
        if let Some(uri) = self.uri.as_ref().filter(|_| record != self.record) {
            self.repository_proofs.remove(uri);
        }
        self.record = record;
    }

    pub(crate) fn document(&self, did: &Did) -> Result<&DidDocument, Error> {
        match self.did_documents.get(did) {
            Some(document) if document.id() == did => Ok(document),
            Some(other) => Err(Error::Invalid(format!(
                "the document given for {did} is that of {}",
                other.id()
            ))),
            None => Err(self.missing(did.as_str(), "did_documents")),
        }
    }

    pub(crate) fn missing(&self, name: &str, section: &str) -> Error {
        let unfetched = self.unfetched.get(name).cloned();
        unfetched
            .unwrap_or_else(|| Error::NotFound(format!("{name} is not among the file's {section}")))
    }
}

fn is_reply(json: &Value) -> bool {
    json.get("$type").is_none()
        && json.get("uri").is_some()
        && json.get("value").is_some_and(Value::is_object)
}

/// Replaces `{uri, cid, value}` by its value, and returns the `uri`. The `cid` is recomputed wherever it matters.
fn unwrap_reply(json: &mut Value) -> Option<Value> {
    if !is_reply(json) {
        return None;
    }
    let uri = json.get_mut("uri")?.take();
    *json = json.get_mut("value")?.take();
    Some(uri)
}
