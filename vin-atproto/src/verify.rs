//! Verifying every attestation of a record, offline.

use serde_json::{Map, Value};

use crate::attestation::{KeyId, content_cid, is_remote, refers_to, signatures};
use crate::data::{Cid, Encoding, from_base64};
use crate::error::Error;
use crate::evidence::Evidence;
use crate::repo::{Inclusion, verify_inclusion};
use crate::report::{Attestation, Failure, Report};
use crate::syntax::AtUri;

/// Each one costs a hash of the whole record and, online, two requests.
pub(crate) const MAX_SIGNATURES: usize = 100;

type Entry = Map<String, Value>;

impl Evidence {
    /// Checks each attestation, and the record's place in its repository if there is a proof of it. Uses no network.
    pub fn verify(&self) -> Report {
        let listed = signatures(&self.record);
        let unlisted = self
            .endorsements
            .iter()
            .filter(|uri| !listed.iter().any(|entry| refers_to(entry, uri)));
        let attached =
            listed.iter().map(|entry| outcome(true, |result| self.check_entry(entry, result)));
        let detached =
            unlisted.map(|uri| outcome(false, |result| self.check_remote(uri, None, result)));
        let attestations: Vec<_> = attached.chain(detached).take(MAX_SIGNATURES + 1).collect();
        Report {
            fault: self.check_whole(attestations.len()).err(),
            inclusion: self.check_inclusion(),
            attestations,
        }
    }

    fn check_whole(&self, attestations: usize) -> Result<(), Failure> {
        Cid::of_record(&self.record).map_err(Failure::because("schema_invalid"))?;
        if let Some(uri) = self.uri.as_ref().filter(|uri| *uri.did() != self.repository) {
            return Err(malformed(&format!(
                "{uri} is not in the repository of {}",
                self.repository
            )));
        }
        match attestations {
            _ if self.record.get("signatures").is_some_and(|list| !list.is_array()) => {
                Err(malformed("signatures is not a list"))
            }
            0 => Err(Failure::new("no_signatures", "the record has no signatures")),
            1..=MAX_SIGNATURES => Ok(()),
            _ => Err(malformed(&format!("the record has more than {MAX_SIGNATURES} signatures"))),
        }
    }

    fn check_inclusion(&self) -> Option<Result<(), Failure>> {
        let uri = self.uri.as_ref()?;
        let holds = self.inclusion(uri)?.and_then(|inclusion| match inclusion.record {
            Some(stored) if stored.cid == Cid::of_record(&self.record)? => Ok(()),
            Some(_) => Err(Error::Invalid(format!("the repository holds another record at {uri}"))),
            None => Err(Error::Invalid(format!("the repository holds no record at {uri}"))),
        });
        Some(holds.map_err(Failure::because("not_in_repository")))
    }

    pub(crate) fn inclusion(&self, uri: &AtUri) -> Option<Result<Inclusion, Error>> {
        let car = from_base64(self.repository_proofs.get(uri)?)
            .ok_or_else(|| Error::invalid("a repository proof is not base64"));
        Some(car.and_then(|car| verify_inclusion(&car, uri, self.document(uri.did())?)))
    }

    fn check_entry(&self, entry: &Value, result: &mut Attestation) -> Result<Encoding, Failure> {
        let entry = entry.as_object().ok_or_else(|| malformed("the entry is not an object"))?;
        if !is_remote(entry) {
            return self.check_inline(entry, result);
        }
        result.remote = true;
        let uri = text(entry, "uri")?.parse().map_err(Failure::because("schema_invalid"))?;
        self.check_remote(&uri, Some(cid_in(entry)?), result)
    }

    fn check_inline(&self, entry: &Entry, result: &mut Attestation) -> Result<Encoding, Failure> {
        result.kind = Some(text(entry, "$type")?.to_owned());
        let key_id = text(entry, "key")?;
        result.key = Some(key_id.to_owned());
        result.signer = key_id.split('#').next().and_then(|did| did.parse().ok());
        let key = KeyId::parse(key_id).and_then(|key_id| match key_id {
            KeyId::Itself(key) => Ok(key),
            KeyId::Listed(did, fragment) => self.document(&did)?.key(fragment),
        });
        let key = key.map_err(Failure::because("key_unresolved"))?;
        let signature = entry
            .get("signature")
            .and_then(|wrapper| from_base64(wrapper.get("$bytes")?.as_str()?));
        let signature =
            signature.ok_or_else(|| malformed("the signature is not {\"$bytes\": BASE64}"))?;
        let stated = entry.contains_key("cid").then(|| cid_in(entry)).transpose()?;
        self.under_either_encoding(entry, &["signature", "cid"], |cid| {
            key.verify(&cid.0.to_bytes(), &signature).map_err(|error| {
                Failure::new(
                    "signature_invalid",
                    format!("{error} for this record in {}", self.repository),
                )
            })?;
            match stated {
                Some(stated) if stated != cid => {
                    Err(Failure::new("signature_invalid", "the entry's cid is not the one signed"))
                }
                _ => Ok(()),
            }
        })
    }

    fn check_remote(
        &self,
        uri: &AtUri,
        pinned: Option<Cid>,
        result: &mut Attestation,
    ) -> Result<Encoding, Failure> {
        (result.remote, result.signer, result.proof) =
            (true, Some(uri.did().clone()), Some(uri.clone()));
        let proof = self.proof(uri, result).map_err(Failure::because("proof_missing"))?;
        let actual = Cid::of_record(&proof).map_err(Failure::because("schema_invalid"))?;
        if pinned.is_some_and(|pinned| pinned != actual) {
            return Err(Failure::new(
                "proof_mismatch",
                format!("{uri} is not the version that the record refers to"),
            ));
        }
        let proof = proof.as_object().ok_or_else(|| malformed("the proof is not an object"))?;
        result.kind = Some(text(proof, "$type")?.to_owned());
        let attested = cid_in(proof)?;
        self.under_either_encoding(proof, &["cid"], |cid| {
            let mismatch = || {
                Failure::new(
                    "proof_mismatch",
                    format!("{uri} does not attest this record in {}", self.repository),
                )
            };
            if cid == attested { Ok(()) } else { Err(mismatch()) }
        })
    }

    /// The proof record. What the attestor's signed repository says overrules a bare copy.
    fn proof(&self, uri: &AtUri, result: &mut Attestation) -> Result<Value, Error> {
        let Some(inclusion) = self.inclusion(uri).transpose()? else {
            return self
                .proofs
                .get(uri)
                .cloned()
                .ok_or_else(|| self.missing(&uri.to_string(), "proofs"));
        };
        let record = inclusion
            .record
            .ok_or_else(|| Error::NotFound(format!("{uri} was withdrawn, or never made")))?;
        result.revision = Some(inclusion.revision);
        Ok(record.value)
    }

    /// Tries the specified encoding, then the one that some signers use. Both stand for the same JSON.
    fn under_either_encoding(
        &self,
        attestation: &Entry,
        unsigned: &[&str],
        holds: impl Fn(Cid) -> Result<(), Failure>,
    ) -> Result<Encoding, Failure> {
        let mut metadata = attestation.clone();
        metadata.retain(|name, _| !unsigned.contains(&name.as_str()));
        let attempt = |encoding| {
            let cid = content_cid(&self.record, &self.repository, &metadata, encoding);
            holds(cid.map_err(Failure::because("schema_invalid"))?).map(|()| encoding)
        };
        attempt(Encoding::DataModel)
            .or_else(|failure| attempt(Encoding::JsonLiteral).or(Err(failure)))
    }
}

fn outcome(
    attached: bool,
    check: impl FnOnce(&mut Attestation) -> Result<Encoding, Failure>,
) -> Attestation {
    let mut result = Attestation { attached, ..Attestation::default() };
    match check(&mut result) {
        Ok(encoding) => result.encoding = Some(encoding),
        Err(failure) => result.failure = Some(failure),
    }
    result
}

fn malformed(cause: &str) -> Failure {
    Failure::new("schema_invalid", cause)
}

fn text<'a>(entry: &'a Entry, name: &str) -> Result<&'a str, Failure> {
    entry
        .get(name)
        .and_then(Value::as_str)
        .ok_or_else(|| malformed(&format!("the attestation has no {name}")))
}

fn cid_in(entry: &Entry) -> Result<Cid, Failure> {
    text(entry, "cid")?.parse().map_err(Failure::because("schema_invalid"))
}
