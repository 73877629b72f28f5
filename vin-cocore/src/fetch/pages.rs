//! Paging through a collection, from its newest record back to a time.

use std::collections::HashSet;
use std::time::Duration;

use jiff::Timestamp;
use vin_atproto::{DidDocument, Error, Page, Record};

use super::{FetchError, Fetcher};
use crate::lexicon::Kind;

/// Ten million records. The server chooses the cursors, and might never run out.
const MAX_PAGES: usize = 100_000;
/// A long listing can meet a PDS's rate limit.
const PAUSES: [Duration; 3] =
    [Duration::from_secs(1), Duration::from_secs(5), Duration::from_secs(20)];

pub(crate) struct Pages<'a> {
    fetcher: &'a Fetcher,
    owner: &'a DidDocument,
    what: &'static str,
    collection: &'static str,
    since: Timestamp,
    cursor: Option<String>,
    cursors: HashSet<String>,
    has_ended: bool,
}

impl Fetcher {
    pub(crate) fn pages<'a, T: Kind>(
        &'a self,
        owner: &'a DidDocument,
        since: Timestamp,
    ) -> Pages<'a> {
        Pages {
            fetcher: self,
            owner,
            what: T::NAME,
            collection: T::COLLECTION,
            since,
            cursor: None,
            cursors: HashSet::new(),
            has_ended: false,
        }
    }
}

impl Pages<'_> {
    /// The next page, which may have records that are too old. A listing that cannot be finished is an error.
    pub(crate) async fn next(&mut self) -> Result<Option<Vec<Record>>, FetchError> {
        if self.has_ended {
            return Ok(None);
        }
        let what = self.what;
        let Page { records, cursor, .. } =
            self.fetch().await.map_err(|cause| FetchError { what, cause })?;
        let is_old = |record| written_at(record).is_some_and(|time| time < self.since);
        // Keys follow the time of writing only roughly, so it takes a whole page of older records to end the listing.
        self.has_ended = cursor.is_none() || (!records.is_empty() && records.iter().all(is_old));
        let is_new = cursor.clone().is_some_and(|cursor| self.cursors.insert(cursor));
        if !self.has_ended && (!is_new || self.cursors.len() > MAX_PAGES) {
            let cause = format!(
                "the PDS of {} does not come to the end of {}",
                self.owner.id(),
                self.collection
            );
            return Err(FetchError { what, cause: Error::Invalid(cause) });
        }
        self.cursor = cursor;
        Ok(Some(records))
    }

    async fn fetch(&self) -> Result<Page, Error> {
        let collection = self.collection.parse()?;
        let list =
            || self.fetcher.network.list_records(self.owner, &collection, self.cursor.as_deref());
        for pause in PAUSES {
            match list().await {
                Err(Error::Unavailable(cause)) => tracing::debug!(cause, "reading a page again"),
                outcome => return outcome,
            }
            tokio::time::sleep(pause).await;
        }
        list().await
    }
}

/// When a record says that it was written.
pub(crate) fn written_at(record: &Record) -> Option<Timestamp> {
    record.value.get("settledAt").or(record.value.get("createdAt"))?.as_str()?.parse().ok()
}
