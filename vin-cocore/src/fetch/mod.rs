//! Gathering a receipt's records from their owners' PDSs.

mod exchange;
mod pages;
mod renewal;

use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use tokio::{join, try_join};
use vin_atproto::{AtUri, Cid, Did, DidDocument, Error, Network, Record};

pub(crate) use self::pages::written_at;
use crate::cache::Cache;
use crate::lexicon::{Attestation, Authorization, Job, Kind, Provider, Receipt, Typed};
use crate::verify::{is_intact, proves};
use crate::{Evidence, Records, Verifier};

/// Twice the largest attestation that the lexicon allows. All that is fetched ends up in someone's bundle.
const MAX_BYTES: usize = 256 << 10;
const CACHE_BYTES: usize = 4 << 20;
/// DID documents change, when an account moves or rotates its key.
const DOCUMENT_LIFETIME: Duration = Duration::from_secs(300);
const RETRY_PAUSE: Duration = Duration::from_millis(500);

/// A record or a DID document that could not be had.
#[derive(Debug, thiserror::Error)]
#[error("could not read the {what}: {cause}")]
pub struct FetchError {
    what: &'static str,
    cause: Error,
}

/// Fetches evidence. Keep one and share it: it remembers attestations, their proofs and, briefly, DID documents.
#[derive(Debug)]
pub struct Fetcher {
    network: Network,
    documents: Cache<Did, DidDocument>,
    attestations: Cache<Wanted, Record>,
    proofs: Cache<AtUri, Vec<u8>>,
}

#[derive(Debug, PartialEq)]
enum Wanted {
    Exactly(AtUri, Cid),
    /// The one that a brokerage last named in place of this one.
    CountersignedFor(AtUri),
}

/// Whether an attempt may use remembered DID documents.
#[derive(Clone, Copy, PartialEq)]
enum Documents {
    Remembered,
    Fresh,
}

impl Fetcher {
    /// Reads through `network`, which guards against addresses that records should not lead to.
    pub fn new(network: Network) -> Self {
        Self {
            network,
            documents: Cache::new(CACHE_BYTES, DOCUMENT_LIFETIME),
            attestations: Cache::new(CACHE_BYTES, Duration::MAX),
            proofs: Cache::new(CACHE_BYTES, Duration::MAX),
        }
    }

    /// The receipt, its job and attestation, and, where they can be had, the authorization, the provider's record, a
    /// repository proof, and the DID document of a brokerage that `verifier` trusts. Nothing is verified.
    pub async fn fetch(
        &self,
        receipt: &AtUri,
        verifier: &Verifier,
    ) -> Result<Evidence, FetchError> {
        match self.attempt(receipt, verifier, Documents::Remembered).await {
            // The work has been billed by now, and reading again costs nothing: the PDS may have lagged, or moved.
            Err(error) if !matches!(error.cause, Error::Forbidden(_)) => {
                tracing::debug!(%error, "reading the records again");
                tokio::time::sleep(RETRY_PAUSE).await;
                self.attempt(receipt, verifier, Documents::Fresh).await
            }
            outcome => outcome,
        }
    }

    async fn attempt(
        &self,
        uri: &AtUri,
        verifier: &Verifier,
        documents: Documents,
    ) -> Result<Evidence, FetchError> {
        let (receipt, owner) = self.record::<Receipt>(uri, documents).await?;
        let links = read::<Receipt>(&receipt)?;
        let requester_side = async {
            let (job, _) = self.record::<Job>(&links.job.uri, documents).await?;
            let uri = read::<Job>(&job)?.payment_authorization.uri.clone();
            let authorization = match documents {
                Documents::Remembered => {
                    Some(self.record::<Authorization>(&uri, documents).await?.0)
                }
                // It has been missed once already, so this is no lag.
                Documents::Fresh => self.optional::<Authorization>(&uri).await?,
            };
            Ok((job, authorization))
        };
        let provider_side = async {
            let named = &links.attestation;
            let (attestation, proof, listings) = join!(
                self.attestation(&named.uri, named.cid),
                self.proof(&named.uri, &owner),
                self.listings(&owner)
            );
            let attestation = attestation?;
            if let Some(car) = &proof {
                match proves(car, &attestation, &owner) {
                    Ok(()) => self.proofs.put(named.uri.clone(), car.clone(), car.len()),
                    // The key may have been rotated since the document or the proof was remembered.
                    Err(cause) if documents == Documents::Remembered => {
                        self.proofs.remove(&named.uri);
                        return Err(FetchError {
                            what: "repository proof",
                            cause: Error::Invalid(cause),
                        });
                    }
                    Err(_for_the_verifier_to_report) => {}
                }
            }
            Ok((attestation, proof, listings))
        };
        let witness = links.countersignature();
        let brokerage = async {
            let authority = witness.as_ref().map(|witness| &witness.authority);
            Ok(match authority.filter(|authority| verifier.names_brokerage(authority)) {
                Some(authority) => self.document(authority, documents).await.ok(),
                None => None,
            })
        };
        let ((job, authorization), (attestation, proof, listings), brokerage) =
            try_join!(requester_side, provider_side, brokerage)?;

        let countersigned = match witness.as_ref().zip(brokerage.as_ref()) {
            Some((witness, brokerage)) => {
                self.countersigned(&links, witness, brokerage, &owner).await
            }
            None => None,
        };
        let key = attestation.value.get("publicKey");
        let provider =
            listings.into_iter().find(|listing| listing.value.get("attestationPubKey") == key);
        let records = Records {
            receipt,
            job,
            attestation,
            authorization,
            provider,
            settlement: None,
            exchange_policy: None,
        };
        let mut evidence = Evidence::new(records);
        evidence.countersigned_attestation = countersigned;
        evidence.attestation_proof = proof.map(|car| STANDARD.encode(car));
        evidence
            .did_documents
            .extend([owner].into_iter().chain(brokerage).map(|found| (found.id().clone(), found)));
        Ok(evidence)
    }

    async fn document(&self, did: &Did, documents: Documents) -> Result<DidDocument, Error> {
        if let Some(document) =
            self.documents.get(did).filter(|_| documents == Documents::Remembered)
        {
            return Ok(document);
        }
        let document = self.network.resolve(did).await?;
        self.documents.put(did.clone(), document.clone(), size(&document)?);
        Ok(document)
    }

    /// A record, and its owner's DID document.
    async fn record<T: Kind>(
        &self,
        uri: &AtUri,
        documents: Documents,
    ) -> Result<(Record, DidDocument), FetchError> {
        let get = async {
            if uri.collection().as_str() != T::COLLECTION {
                return Err(Error::Invalid(format!(
                    "{uri} is not in the collection {}",
                    T::COLLECTION
                )));
            }
            let owner = self.document(uri.did(), documents).await?;
            let record = self.network.get_record(uri, &owner).await?;
            size(&record).map(|_| (record, owner))
        };
        get.await.map_err(|cause| FetchError { what: T::NAME, cause })
    }

    /// A record that its owner may have deleted.
    pub(crate) async fn optional<T: Kind>(
        &self,
        uri: &AtUri,
    ) -> Result<Option<Record>, FetchError> {
        let fetched = unless_gone(self.record::<T>(uri, Documents::Remembered).await)?;
        Ok(fetched.map(|(record, _)| record))
    }

    pub(crate) async fn owner(&self, did: &Did) -> Result<DidDocument, FetchError> {
        let document = self.document(did, Documents::Remembered).await;
        document.map_err(|cause| FetchError { what: "DID document", cause })
    }

    async fn attestation(&self, uri: &AtUri, cid: Cid) -> Result<Record, FetchError> {
        let key = Wanted::Exactly(uri.clone(), cid);
        if let Some(record) = self.attestations.get(&key) {
            return Ok(record);
        }
        let (record, _) = self.record::<Attestation>(uri, Documents::Remembered).await?;
        if let (true, Ok(bytes)) = (record.cid == cid && is_intact(&record), size(&record)) {
            self.attestations.put(key, record.clone(), bytes);
        }
        Ok(record)
    }

    async fn proof(&self, uri: &AtUri, owner: &DidDocument) -> Option<Vec<u8>> {
        match self.proofs.get(uri) {
            Some(car) => Some(car),
            None => self
                .network
                .get_repository_proof(uri, owner)
                .await
                .ok()
                .filter(|car| car.len() <= MAX_BYTES && is_car(car)),
        }
    }

    /// The provider's newest hundred machines. They are advisory, so one that cannot be read is left out.
    async fn listings(&self, owner: &DidDocument) -> Vec<Record> {
        let Ok(collection) = Provider::COLLECTION.parse() else { return Vec::new() };
        let page = self.network.list_records(owner, &collection, None).await;
        let mut records = page.map(|page| page.records).unwrap_or_default();
        records.retain(|record| {
            size(record).is_ok() && is_intact(record) && read::<Provider>(record).is_ok()
        });
        records
    }
}

/// A server without the method may answer it with a page of its own, which is no proof of anything.
fn is_car(reply: &[u8]) -> bool {
    reply.windows(6).take(128).any(|key| key == b"\x65roots")
}

/// A PDS refuses with 400 for an account that has been closed.
fn unless_gone<T>(fetched: Result<T, FetchError>) -> Result<Option<T>, FetchError> {
    match fetched {
        Err(FetchError {
            cause: Error::NotFound(_) | Error::Refused { status: 400, .. }, ..
        }) => Ok(None),
        other => other.map(Some),
    }
}

fn read<T: Kind>(record: &Record) -> Result<Typed<'_, T>, FetchError> {
    let failed = |cause: String| Error::Invalid(vin_support::text::excerpt(&cause, 200));
    Typed::read(record).map_err(|cause| FetchError { what: T::NAME, cause: failed(cause) })
}

fn size(fetched: &impl serde::Serialize) -> Result<usize, Error> {
    let bytes =
        serde_json::to_vec(fetched).ok().map(|json| json.len()).filter(|bytes| *bytes <= MAX_BYTES);
    bytes.ok_or_else(|| Error::Invalid(format!("it is larger than {} KiB", MAX_BYTES >> 10)))
}
