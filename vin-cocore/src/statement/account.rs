//! The account's own repository: its jobs and its authorizations.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use jiff::{SignedDuration, Timestamp};
use vin_atproto::{AtUri, Cid, Did, Record};

use super::{Remark, Statement, unix};
use crate::fetch::written_at;
use crate::lexicon::{Authorization, Job, StrongRef, Typed};
use crate::{FetchError, Fetcher};

/// How much older than its charge an authorization usually can be. One that is older still is fetched by itself.
const LEAD: SignedDuration = SignedDuration::from_hours(24);

pub(super) struct Account {
    pub(super) did: Did,
    /// `None` is one that was looked for, and is gone or malformed.
    authorizations: HashMap<AtUri, Option<(Cid, Authorization)>>,
}

/// The records that have each nonce, oldest first.
#[derive(Default)]
struct Nonces(BTreeMap<String, BTreeSet<(u64, AtUri)>>);

impl Account {
    pub(super) async fn read(
        fetcher: &Fetcher,
        did: &Did,
        since: Timestamp,
        statement: &mut Statement,
    ) -> Result<Self, FetchError> {
        let owner = fetcher.owner(did).await?;
        let earlier = since.checked_sub(LEAD).unwrap_or(since);
        let mut account = Self { did: did.clone(), authorizations: HashMap::new() };

        let (mut pages, mut nonces) = (fetcher.pages::<Job>(&owner, earlier), Nonces::default());
        while let Some(page) = pages.next().await? {
            for record in &page {
                statement.jobs += usize::from(written_at(record).is_none_or(|time| time >= since));
                nonces.add(
                    record,
                    Typed::<Job>::read(record).ok().and_then(|job| job.into_fields().nonce),
                );
            }
        }
        statement.remarks.extend(nonces.reused("job", since));

        let (mut pages, mut nonces) =
            (fetcher.pages::<Authorization>(&owner, earlier), Nonces::default());
        while let Some(page) = pages.next().await? {
            for record in &page {
                let authorization = fields(record);
                nonces.add(record, authorization.as_ref().and_then(|(_, it)| it.nonce.clone()));
                account.authorizations.insert(record.uri.clone(), authorization);
            }
        }
        statement.remarks.extend(nonces.reused("authorization", since));
        Ok(account)
    }

    pub(super) fn exchanges(&self) -> BTreeSet<Did> {
        self.authorizations.values().flatten().map(|(_, it)| it.exchange.clone()).collect()
    }

    /// The authorization in the version named, if the account still has it.
    pub(super) async fn fetch_authorization(
        &mut self,
        fetcher: &Fetcher,
        named: &StrongRef,
    ) -> Result<Option<&Authorization>, FetchError> {
        if !self.authorizations.contains_key(&named.uri) {
            let fetched = fetcher.named::<Authorization>(Some(named.clone())).await?;
            self.authorizations.insert(named.uri.clone(), fetched.as_ref().and_then(fields));
        }
        let held = self.authorizations.get(&named.uri).and_then(Option::as_ref);
        Ok(held.filter(|(cid, _)| *cid == named.cid).map(|(_, authorization)| authorization))
    }

    pub(super) fn authorization(&self, uri: &AtUri) -> Option<&Authorization> {
        Some(&self.authorizations.get(uri)?.as_ref()?.1)
    }
}

fn fields(record: &Record) -> Option<(Cid, Authorization)> {
    Some((record.cid, Typed::<Authorization>::read(record).ok()?.into_fields()))
}

impl Nonces {
    fn add(&mut self, record: &Record, nonce: Option<String>) {
        if let Some(nonce) = nonce {
            let uses = self.0.entry(nonce.to_ascii_lowercase()).or_default();
            uses.insert((unix(written_at(record)), record.uri.clone()));
        }
    }

    fn reused(&self, kind: &str, since: Timestamp) -> Vec<Remark> {
        let mut remarks = Vec::new();
        for mut uses in self.0.values().map(BTreeSet::iter) {
            let Some((_, first)) = uses.next() else { continue };
            let message = format!("this {kind} has the nonce of {first}");
            let later = uses.filter(|(at, _)| *at >= unix(Some(since)));
            remarks
                .extend(later.map(|(at, uri)| Remark::error("nonce-reused", uri, *at, &message)));
        }
        remarks
    }
}
