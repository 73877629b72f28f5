//! The account's own repository: its jobs and its authorizations.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use jiff::{SignedDuration, Timestamp};
use vin_atproto::{AtUri, Cid, Did, Record};

use super::entries::{Dealings, Remark, Statement, unix};
use crate::fetch::written_at;
use crate::lexicon::{Authorization, Job, StrongRef, Typed};
use crate::{FetchError, Fetcher, codes};

/// How much older than its charge an authorization usually can be. One that is older still is fetched by itself.
const LEAD: SignedDuration = SignedDuration::from_hours(24);

pub(super) struct Account<'a> {
    pub(super) did: Did,
    pub(super) exchanges: BTreeSet<Did>,
    receipts: &'a HashSet<AtUri>,
    /// `None` is one that was looked for, and is gone or malformed.
    authorizations: HashMap<AtUri, Option<KnownAuthorization>>,
}

struct KnownAuthorization {
    cid: Cid,
    /// In Unix seconds.
    made_at: u64,
    fields: Authorization,
}

/// The records that have each nonce, oldest first.
#[derive(Default)]
struct Nonces(BTreeMap<String, BTreeSet<(u64, AtUri)>>);

impl<'a> Account<'a> {
    pub(super) async fn read(
        fetcher: &Fetcher,
        did: &Did,
        known: &'a Dealings,
        since: Timestamp,
        statement: &mut Statement,
    ) -> Result<Self, FetchError> {
        let owner = fetcher.owner(did).await?;
        let earlier = since.checked_sub(LEAD).unwrap_or(since);
        let is_since =
            |time, record: &Record| written_at(record).is_none_or(|written| written >= time);
        let (mut exchanges, mut authorizations) = (known.exchanges.clone(), HashMap::new());

        let (mut pages, mut nonces) =
            (fetcher.pages::<Authorization>(&owner, earlier), Nonces::default());
        while let Some(page) = pages.next().await? {
            for record in &page {
                let held = KnownAuthorization::read(record);
                let fields = held.as_ref().map(|held| &held.fields);
                nonces.add(record, fields.and_then(|it| it.nonce.clone()));
                exchanges.extend(
                    fields.filter(|_| is_since(earlier, record)).map(|it| it.exchange.clone()),
                );
                authorizations.insert(record.uri.clone(), held);
            }
        }
        statement.remarks.extend(nonces.reused("authorization", since));

        let (mut pages, mut nonces) = (fetcher.pages::<Job>(&owner, earlier), Nonces::default());
        while let Some(page) = pages.next().await? {
            for record in &page {
                statement.jobs += usize::from(is_since(since, record));
                let Ok(job) = Typed::<Job>::read(record).map(Typed::into_fields) else { continue };
                // An authorization that was deleted, or made long ago, named one of these.
                let held =
                    authorizations.get(&job.payment_authorization.uri).and_then(Option::as_ref);
                let named =
                    held.map_or(job.accepted_exchanges, |held| vec![held.fields.exchange.clone()]);
                exchanges.extend(named.into_iter().filter(|_| is_since(earlier, record)));
                nonces.add(record, job.nonce);
            }
        }
        statement.remarks.extend(nonces.reused("job", since));
        Ok(Self { did: did.clone(), exchanges, receipts: &known.receipts, authorizations })
    }

    /// Whether a settlement draws on the account's consent, or is for its work.
    pub(super) fn is_concerned_by(&self, settlement: &Record) -> bool {
        let named = |pointer| StrongRef::at(settlement, pointer).map(|link| link.uri);
        named("/requesterAuthorization").is_some_and(|uri| *uri.did() == self.did)
            || named("/receipt").is_some_and(|uri| self.receipts.contains(&uri))
    }

    /// When a settlement was made. It cannot be older than its authorization, whatever it says.
    pub(super) fn time_of(&self, settlement: &Record) -> Option<u64> {
        let authorization = StrongRef::at(settlement, "/requesterAuthorization");
        let made_at = authorization.and_then(|named| Some(self.held(&named.uri)?.made_at));
        written_at(settlement).map(|stated| unix(Some(stated))).max(made_at)
    }

    /// The authorization in the version named, if the account still has it.
    pub(super) async fn fetch_authorization(
        &mut self,
        fetcher: &Fetcher,
        named: &StrongRef,
    ) -> Result<Option<&Authorization>, FetchError> {
        if !self.authorizations.contains_key(&named.uri) {
            let fetched = fetcher.named::<Authorization>(Some(named.clone())).await?;
            self.authorizations
                .insert(named.uri.clone(), fetched.as_ref().and_then(KnownAuthorization::read));
        }
        Ok(self.held(&named.uri).filter(|held| held.cid == named.cid).map(|held| &held.fields))
    }

    pub(super) fn authorization(&self, uri: &AtUri) -> Option<&Authorization> {
        Some(&self.held(uri)?.fields)
    }

    fn held(&self, uri: &AtUri) -> Option<&KnownAuthorization> {
        self.authorizations.get(uri)?.as_ref()
    }
}

impl KnownAuthorization {
    fn read(record: &Record) -> Option<Self> {
        let fields = Typed::<Authorization>::read(record).ok()?.into_fields();
        Some(Self { cid: record.cid, made_at: unix(written_at(record)), fields })
    }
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
            remarks.extend(
                later.map(|(at, uri)| Remark::error(codes::NONCE_REUSED, uri, *at, &message)),
            );
        }
        remarks
    }
}
