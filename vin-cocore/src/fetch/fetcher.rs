//! Reading one record, DID document or proof from its owner's server, and caching what is reused.

use std::time::Duration;

use vin_atproto::{AtUri, Cid, Did, DidDocument, Error, Network, Record};

use super::error::{FetchError, unless_gone};
use crate::cache::Cache;
use crate::lexicon::{Attestation, Kind, LexiconError, Provider, Typed};
use crate::verify::is_intact;

/// Twice the largest attestation that the lexicon allows. All that is fetched ends up in someone's bundle.
const MAX_BYTES: usize = 256 << 10;
const CACHE_BYTES: usize = 4 << 20;
/// DID documents change, when an account moves or rotates its key.
const DOCUMENT_LIFETIME: Duration = Duration::from_secs(300);

/// Fetches evidence. Keep one and share it: it remembers attestations, their proofs and, briefly, DID documents.
#[derive(Debug)]
pub struct Fetcher {
    pub(super) network: Network,
    documents: Cache<Did, DidDocument>,
    pub(super) attestations: Cache<CacheKey, Record>,
    pub(super) proofs: Cache<AtUri, Vec<u8>>,
}

/// What a cached attestation is looked up by.
#[derive(Debug, PartialEq)]
pub(super) enum CacheKey {
    Exactly(AtUri, Cid),
    /// The one that a brokerage last named in place of this one.
    CountersignedFor(AtUri),
}

/// Whether an attempt may use remembered DID documents.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Freshness {
    Cached,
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

    pub(super) async fn document(
        &self,
        did: &Did,
        freshness: Freshness,
    ) -> Result<DidDocument, Error> {
        if let Some(document) = self.documents.get(did).filter(|_| freshness == Freshness::Cached) {
            return Ok(document);
        }
        let document = self.network.resolve(did).await?;
        self.documents.put(did.clone(), document.clone(), size(&document)?);
        Ok(document)
    }

    /// A record, and its owner's DID document.
    pub(super) async fn record<T: Kind>(
        &self,
        uri: &AtUri,
        freshness: Freshness,
    ) -> Result<(Record, DidDocument), FetchError> {
        let get = async {
            if uri.collection().as_str() != T::COLLECTION {
                return Err(Error::Invalid(format!(
                    "{uri} is not in the collection {}",
                    T::COLLECTION
                )));
            }
            let owner = self.document(uri.did(), freshness).await?;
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
        let fetched = unless_gone(self.record::<T>(uri, Freshness::Cached).await)?;
        Ok(fetched.map(|(record, _)| record))
    }

    pub(crate) async fn owner(&self, did: &Did) -> Result<DidDocument, FetchError> {
        let document = self.document(did, Freshness::Cached).await;
        document.map_err(|cause| FetchError { what: "DID document", cause })
    }

    pub(super) async fn attestation(&self, uri: &AtUri, cid: Cid) -> Result<Record, FetchError> {
        let key = CacheKey::Exactly(uri.clone(), cid);
        if let Some(record) = self.attestations.get(&key) {
            return Ok(record);
        }
        let (record, _) = self.record::<Attestation>(uri, Freshness::Cached).await?;
        if let (true, Ok(bytes)) = (record.cid == cid && is_intact(&record), size(&record)) {
            self.attestations.put(key, record.clone(), bytes);
        }
        Ok(record)
    }

    pub(super) async fn proof(&self, uri: &AtUri, owner: &DidDocument) -> Option<Vec<u8>> {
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
    pub(super) async fn listings(&self, owner: &DidDocument) -> Vec<Record> {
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

pub(super) fn read<T: Kind>(record: &Record) -> Result<Typed<'_, T>, FetchError> {
    let failed =
        |cause: LexiconError| Error::Invalid(vin_support::text::excerpt(&cause.to_string(), 200));
    Typed::read(record).map_err(|cause| FetchError { what: T::NAME, cause: failed(cause) })
}

pub(super) fn size(fetched: &impl serde::Serialize) -> Result<usize, Error> {
    let bytes =
        serde_json::to_vec(fetched).ok().map(|json| json.len()).filter(|bytes| *bytes <= MAX_BYTES);
    bytes.ok_or_else(|| Error::Invalid(format!("it is larger than {} KiB", MAX_BYTES >> 10)))
}
