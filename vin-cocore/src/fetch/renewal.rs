//! Finding the attestation that a brokerage countersigned, once the provider has renewed it.

use vin_atproto::{DidDocument, Record};

use super::fetcher::{CacheKey, Fetcher, size};
use crate::lexicon::{Attestation, Countersignature, Kind, Receipt};
use crate::signature::Key;
use crate::verify::is_countersigned;

/// A machine makes one attestation a day, and a page has a hundred.
const MAX_PAGES: usize = 10;

impl Fetcher {
    /// The provider's attestation that the countersignature names, unless that is the receipt's own or none.
    pub(super) async fn countersigned(
        &self,
        receipt: &Receipt,
        witness: &Countersignature,
        brokerage: &DidDocument,
        provider: &DidDocument,
    ) -> Option<Record> {
        let current = &receipt.attestation.uri;
        if is_countersigned(receipt, witness, current, brokerage)
            || !Key::is_published_in(brokerage)
        {
            return None;
        }
        let is_named = |record: &Record| is_countersigned(receipt, witness, &record.uri, brokerage);
        let wanted = CacheKey::CountersignedFor(current.clone());
        if let Some(remembered) = self.attestations.get(&wanted).filter(is_named) {
            return Some(remembered);
        }
        let (collection, mut cursor) = (Attestation::COLLECTION.parse().ok()?, None);
        for _ in 0..MAX_PAGES {
            let page =
                self.network.list_records(provider, &collection, cursor.as_deref()).await.ok()?;
            if let Some(found) = page.records.into_iter().find(is_named) {
                self.attestations.put(wanted, found.clone(), size(&found).ok()?);
                return Some(found);
            }
            cursor = Some(page.cursor?);
        }
        None
    }
}
