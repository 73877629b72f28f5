//! Making attestations, and the CID that each one covers.
//!
//! # Differences from the attestation specification v1.0
//!
//! | Section | The specification | VIN |
//! |---|---|---|
//! | 2.1.2 | `key` is `DID#fragment` | A bare `did:key` too, as in other implementations |
//! | 3.3 | Floats are discouraged | Refused, like integers past 2^53 − 1: a PDS stores neither |
//! | 4.1.2 | A stored `$sig` or `repository` is overwritten | A stored `$sig`, or another `repository`, fails |
//! | 4.4.2 | K-256 is `0xE701` and P-256 is `0x1200` | The prefix bytes are `e7 01` and `80 24` |
//! | 5.1 | An inline `cid` would be hashed | As with other signers, it is not hashed. It must match |
//! | 5.2 | The strong reference's `cid` is not checked | It must be the proof record's CID |
//! | 5.3 | The tree's leaf is computed with `$sig` | It is the plain CID of the stored record |
//! | 6.1 | The PDS signs | The reference PDS has no such method, so a separate key signs |
//! | 7.1 | The example hashes `$link` as a plain map | Tried second, reported as `json_literal`, never written |
//!
//! The CIDs of the examples in 7.3 and 7.4 do not reproduce under the repository that they name.
//! They hold under `did:plc:cbkjy5n7bk3ax2wplmtjofq2` and `did:plc:lehcqqkwzcwvjvw66uthu5oq`.

use serde_json::{Map, Value, json};

use crate::data::{Cid, Encoding, Record, encode, to_base64};
use crate::error::{Error, quoted};
use crate::keys::SigningKey;
use crate::syntax::{AtUri, Did, Nsid};

pub(crate) const STRONG_REF: &str = "com.atproto.repo.strongRef";

/// What an attestation says beside the record: its type and any fields of the application's. All of it is signed.
#[derive(Debug, Clone)]
pub struct Metadata(Map<String, Value>);

impl Metadata {
    /// An attestation of this type.
    pub fn new(kind: &Nsid) -> Self {
        Self(Map::from_iter([("$type".to_owned(), kind.as_str().into())]))
    }

    /// Adds a field, such as a role. The names that the specification gives a meaning are refused.
    pub fn with(mut self, name: &str, value: impl Into<Value>) -> Result<Self, Error> {
        if name.starts_with('$') || matches!(name, "cid" | "key" | "repository" | "signature") {
            return Err(Error::Invalid(format!(
                "{} is reserved in an attestation; choose another name",
                quoted(name)
            )));
        }
        self.0.insert(name.to_owned(), value.into());
        Ok(self)
    }
}

/// Adds an inline signature that holds only while the record is in `repository`.
///
/// `key_id` is `DID#fragment`, where that DID's document lists the key; without it the key is named as a `did:key`.
/// Signing is deterministic, so signing twice changes nothing.
pub fn sign(
    record: &Value,
    repository: &Did,
    metadata: &Metadata,
    key: &SigningKey,
    key_id: Option<&str>,
) -> Result<Value, Error> {
    let mut entry = metadata.0.clone();
    if is_remote(&entry) {
        return Err(Error::Invalid(format!(
            "{STRONG_REF} marks a remote attestation; choose another type"
        )));
    }
    let key_id = key_id.map_or_else(|| key.public_key().to_string(), str::to_owned);
    if matches!(KeyId::parse(&key_id)?, KeyId::Itself(named) if named != key.public_key()) {
        return Err(Error::Invalid(format!(
            "{key_id} is not this key, which is {}",
            key.public_key()
        )));
    }
    entry.insert("key".to_owned(), key_id.into());
    let cid = content_cid(record, repository, &entry, Encoding::DataModel)?;
    entry
        .insert("signature".to_owned(), json!({"$bytes": to_base64(&key.sign(&cid.0.to_bytes()))}));
    let entry = Value::Object(entry);
    edit_signatures(record, |entries| {
        if !entries.contains(&entry) {
            entries.push(entry);
        }
    })
}

/// The proof record of a remote attestation. The attestor stores it; the record's owner may then [`attach`] it.
pub fn attest(record: &Value, repository: &Did, metadata: &Metadata) -> Result<Value, Error> {
    let mut proof = metadata.0.clone();
    proof.insert(
        "cid".to_owned(),
        content_cid(record, repository, &proof, Encoding::DataModel)?.to_string().into(),
    );
    Ok(proof.into())
}

/// Refers to a proof record from `signatures`, in place of any earlier reference to the same address.
pub fn attach(record: &Value, proof: &Record) -> Result<Value, Error> {
    let reference = json!({"$type": STRONG_REF, "uri": proof.uri, "cid": proof.cid});
    edit_signatures(record, |entries| {
        match entries.iter_mut().find(|entry| refers_to(entry, &proof.uri)) {
            Some(earlier) => *earlier = reference,
            None => entries.push(reference),
        }
    })
}

pub(crate) fn detach(record: &Value, proof: &AtUri) -> Result<Value, Error> {
    edit_signatures(record, |entries| entries.retain(|entry| !refers_to(entry, proof)))
}

pub(crate) fn refers_to(entry: &Value, proof: &AtUri) -> bool {
    entry.as_object().and_then(proof_uri).as_ref() == Some(proof)
}

pub(crate) fn is_remote(entry: &Map<String, Value>) -> bool {
    entry.get("$type").is_some_and(|kind| kind == STRONG_REF)
}

pub(crate) fn proof_uri(entry: &Map<String, Value>) -> Option<AtUri> {
    entry.get("uri").filter(|_| is_remote(entry))?.as_str()?.parse().ok()
}

pub(crate) fn signatures(record: &Value) -> &[Value] {
    record.get("signatures").and_then(Value::as_array).map_or(&[], Vec::as_slice)
}

pub(crate) fn edit_signatures(
    record: &Value,
    edit: impl FnOnce(&mut Vec<Value>),
) -> Result<Value, Error> {
    let mut fields = fields(record)?.clone();
    let entries = fields.entry("signatures").or_insert_with(|| json!([])).as_array_mut();
    edit(entries.ok_or_else(|| Error::invalid("the record's \"signatures\" is not a list"))?);
    Ok(fields.into())
}

fn fields(record: &Value) -> Result<&Map<String, Value>, Error> {
    record.as_object().ok_or_else(|| Error::invalid("a record must be a JSON object"))
}

/// What every attestation covers: the record without its `signatures`.
pub(crate) fn content(record: &Value) -> Result<Map<String, Value>, Error> {
    let kept = fields(record)?.iter().filter(|(name, _)| *name != "signatures");
    Ok(kept.map(|(name, value)| (name.clone(), value.clone())).collect())
}

/// The bytes that are hashed: the content, with `metadata` and the repository as its `$sig`.
pub(crate) fn preimage(
    record: &Value,
    repository: &Did,
    metadata: &Map<String, Value>,
    encoding: Encoding,
) -> Result<Vec<u8>, Error> {
    if !metadata.contains_key("$type") {
        return Err(Error::invalid("the attestation has no $type"));
    }
    let mut sig = metadata.clone();
    // The specification overwrites a stored value, which would leave it unsigned and free to say anything.
    if sig
        .insert("repository".to_owned(), repository.as_str().into())
        .is_some_and(|stored| stored != repository.as_str())
    {
        return Err(Error::Invalid(format!(
            "the attestation names a repository other than {repository}"
        )));
    }
    let mut content = content(record)?;
    if content.insert("$sig".to_owned(), sig.into()).is_some() {
        return Err(Error::invalid("the record stores a $sig field, which no signature can cover"));
    }
    encode(&content.into(), encoding)
}

pub(crate) fn content_cid(
    record: &Value,
    repository: &Did,
    metadata: &Map<String, Value>,
    encoding: Encoding,
) -> Result<Cid, Error> {
    Cid::of_block(&preimage(record, repository, metadata, encoding)?)
}

/// The `key` of an inline signature.
pub(crate) enum KeyId<'a> {
    /// A `did:key`, which needs no lookup.
    Itself(crate::PublicKey),
    /// A fragment of a DID's document.
    Listed(Did, &'a str),
}

impl<'a> KeyId<'a> {
    pub(crate) fn parse(text: &'a str) -> Result<Self, Error> {
        let (did, fragment) =
            text.split_once('#').map_or((text, None), |(did, fragment)| (did, Some(fragment)));
        match (did.strip_prefix("did:key:"), fragment) {
            (Some(multikey), _) if fragment.is_none_or(|fragment| fragment == multikey) => {
                did.parse().map(Self::Itself)
            }
            (None, Some(fragment)) if !fragment.is_empty() => {
                Ok(Self::Listed(did.parse()?, fragment))
            }
            _ => Err(Error::Invalid(format!(
                "{} does not name a key; write DID#fragment or did:key:…",
                quoted(text)
            ))),
        }
    }
}
