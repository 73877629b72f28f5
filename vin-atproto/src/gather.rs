//! Fetching the evidence for a record.

use std::collections::BTreeSet;

use futures::{StreamExt, stream};
use serde_json::Value;

use crate::attestation::{KeyId, proof_uri, signatures};
use crate::data::{Record, to_base64};
use crate::error::Error;
use crate::evidence::Evidence;
use crate::network::Network;
use crate::repo::verify_inclusion;
use crate::syntax::AtUri;
use crate::verify::MAX_SIGNATURES;

/// Enough that a few dead servers do not add up their timeouts.
const REQUESTS_AT_ONCE: usize = 8;
/// A proof is a few kilobytes. With this bound, hostile attestors cannot make the evidence too large to save and read.
const MAX_PROOF_BYTES: usize = 256 << 10;

impl Network {
    /// Fetches a record from its signed repository, with every key and proof that it refers to, and the proofs at
    /// `endorsements`. Only a failure to get the record itself is an error; the rest shows in [`Evidence::verify`].
    pub async fn gather(&self, uri: &AtUri, endorsements: &[AtUri]) -> Result<Evidence, Error> {
        let (_, mut evidence) = self.fetch_signed(uri).await?;
        evidence.endorsements = endorsements.to_vec();
        self.complete(&mut evidence).await;
        Ok(evidence)
    }

    /// The record at `uri`, taken from a commit that its owner signed.
    pub async fn fetch(&self, uri: &AtUri) -> Result<Record, Error> {
        Ok(self.fetch_signed(uri).await?.0)
    }

    async fn fetch_signed(&self, uri: &AtUri) -> Result<(Record, Evidence), Error> {
        let owner = self.resolve(uri.did()).await?;
        let car = self.get_repository_proof(uri, &owner).await?;
        let record = verify_inclusion(&car, uri, &owner)?.record;
        let record =
            record.ok_or_else(|| Error::NotFound(format!("there is no record at {uri}")))?;
        let mut evidence = Evidence::new(uri.did().clone(), record.value.clone());
        evidence.uri = Some(uri.clone());
        evidence.repository_proofs.insert(uri.clone(), to_base64(&car));
        evidence.did_documents.insert(uri.did().clone(), owner);
        Ok((record, evidence))
    }

    /// Adds the documents and proofs that the record's attestations need.
    async fn complete(&self, evidence: &mut Evidence) {
        let entries = || {
            signatures(&evidence.record).iter().take(MAX_SIGNATURES).filter_map(Value::as_object)
        };
        let proofs: BTreeSet<_> =
            entries().filter_map(proof_uri).chain(evidence.endorsements.iter().cloned()).collect();
        let signers =
            entries().filter_map(|entry| match KeyId::parse(entry.get("key")?.as_str()?) {
                Ok(KeyId::Listed(did, _)) => Some(did),
                _ => None,
            });
        let mut dids: BTreeSet<_> =
            signers.chain(proofs.iter().map(|uri| uri.did().clone())).collect();
        dids.retain(|did| !evidence.did_documents.contains_key(did));

        let lookups = stream::iter(dids).map(|did| async move { (self.resolve(&did).await, did) });
        for (document, did) in lookups.buffer_unordered(REQUESTS_AT_ONCE).collect::<Vec<_>>().await
        {
            match document {
                Ok(document) => evidence.did_documents.extend([(did, document)]),
                Err(error) => evidence.unfetched.extend([(did.to_string(), error)]),
            }
        }

        let known = &*evidence;
        let fetches = stream::iter(proofs)
            .map(|uri| async move { (self.fetch_proof(&uri, known).await, uri) });
        for (car, uri) in fetches.buffer_unordered(REQUESTS_AT_ONCE).collect::<Vec<_>>().await {
            match car {
                Ok(car) => evidence.repository_proofs.extend([(uri.clone(), car)]),
                Err(error) => evidence.unfetched.extend([(uri.to_string(), error)]),
            }
            if let Some(proof) =
                evidence.inclusion(&uri).and_then(|inclusion| inclusion.ok()?.record)
            {
                evidence.proofs.insert(uri, proof.value);
            }
        }
    }

    async fn fetch_proof(&self, uri: &AtUri, known: &Evidence) -> Result<String, Error> {
        let car = self.get_repository_proof(uri, known.document(uri.did())?).await?;
        if car.len() > MAX_PROOF_BYTES {
            return Err(Error::Invalid(format!(
                "the proof at {uri} is larger than {MAX_PROOF_BYTES} bytes"
            )));
        }
        Ok(to_base64(&car))
    }
}
