//! One search of one source: read what is new, ask the listed nodes, and remember both.

use std::path::{Path, PathBuf};
use std::pin::pin;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures::{StreamExt, stream};
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep};
use vin_core::Digest;

use super::bazaar::{self, Bazaar};
use super::registration::{Fetcher, OwnRegistration, Unconfirmed};
use super::registry::RegistryReader;
use super::state::{Confirmed, Listing, SourceState};

const READING_TIME: Duration = Duration::from_secs(60);
const CHECKING_TIME: Duration = Duration::from_secs(30);
const MAX_CHECKS: usize = 500;
const CHECKS_AT_ONCE: usize = 16;

pub(super) enum SourceKind {
    Registry(RegistryReader),
    Bazaar(Bazaar),
}

pub(super) struct Source {
    kind: SourceKind,
    file: PathBuf,
    state: Mutex<SourceState>,
}

#[derive(Default)]
pub(super) struct SearchResult {
    pub(super) nodes: Vec<Confirmed>,
    /// What went wrong with the source itself.
    pub(super) troubles: Vec<String>,
    /// Why listings were not confirmed.
    pub(super) refusals: Vec<String>,
}

impl SourceKind {
    /// It leaves out the rest of a facilitator's URL, which may hold a key.
    fn name(&self) -> String {
        match self {
            Self::Registry(reader) => reader.registry.to_string(),
            Self::Bazaar(bazaar) => bazaar.url.origin().ascii_serialization(),
        }
    }

    fn file_name(&self) -> String {
        match self {
            Self::Registry(RegistryReader { registry, .. }) => {
                let (chain, address) = (registry.network.chain_id(), registry.address);
                format!("registry-{chain}-{address:x}-{}.json", registry.first_block)
            }
            Self::Bazaar(bazaar) => {
                format!("bazaar-{:.16}.json", Digest::of(bazaar.url.as_str()).to_string())
            }
        }
    }

    async fn confirm(
        &self,
        listing: &Listing,
        fetcher: &Fetcher,
    ) -> Result<OwnRegistration, Unconfirmed> {
        match (self, listing) {
            (Self::Registry(reader), Listing::Agent(id)) => reader.confirm(*id, fetcher).await,
            (Self::Bazaar(_), Listing::Url(url)) => bazaar::confirm(url, fetcher).await,
            _ => Err(Unconfirmed::Withdrawn),
        }
    }
}

impl Source {
    pub(super) fn open(kind: SourceKind, state_dir: &Path) -> Result<Self> {
        let file = state_dir.join("discovery").join(kind.file_name());
        let state = Mutex::new(SourceState::load(&file, kind.name())?);
        Ok(Self { kind, file, state })
    }

    pub(super) async fn search(&self, fetcher: &Fetcher, now: u64) -> SearchResult {
        let mut state = self.state.lock().await;
        let mut search = SearchResult::default();
        let deadline = Instant::now() + READING_TIME;
        let read = match &self.kind {
            SourceKind::Registry(reader) => reader.read(&mut state, deadline).await,
            SourceKind::Bazaar(bazaar) => bazaar.read(&mut state, deadline, now).await,
        };
        // An endpoint of another chain would show every agent as withdrawn.
        let checked = match &self.kind {
            SourceKind::Registry(reader) if read.is_err() && !reader.is_served().await => Ok(()),
            _ => self.check(&mut state, fetcher, now, &mut search.refusals).await,
        };
        let saved = self.save(&state).await;
        let failures = [read, checked, saved].into_iter().filter_map(Result::err);
        search.troubles.extend(failures.map(|error| format!("{error:#}")));
        if state.is_full() {
            search.troubles.push("it has too many listings, and new ones are ignored".to_owned());
        }
        let name = self.kind.name();
        for line in search.troubles.iter_mut().chain(&mut search.refusals) {
            *line = format!("{name}: {line}");
        }
        SearchResult { nodes: state.nodes.clone(), ..search }
    }

    /// Checks the listings whose turn it is. The others stay as they were.
    async fn check(
        &self,
        state: &mut SourceState,
        fetcher: &Fetcher,
        now: u64,
        refusals: &mut Vec<String>,
    ) -> Result<()> {
        let due: Vec<_> = state.in_turn().take(MAX_CHECKS).cloned().collect();
        let checks = stream::iter(due).map(|listing| async move {
            let answer = self.kind.confirm(&listing, fetcher).await;
            (listing, answer)
        });
        let mut checks = pin!(checks.buffered(CHECKS_AT_ONCE).take_until(sleep(CHECKING_TIME)));
        let mut left = state.listings.len();
        while let Some((listing, answer)) = checks.next().await {
            left -= 1;
            state.last_checked = Some(listing.clone());
            let refusal = match answer {
                Ok(file) => state.confirm(&listing, file, now).err().map(|it| it.to_string()),
                Err(Unconfirmed::Withdrawn) => {
                    state.deny(&listing);
                    state.listings.remove(&listing);
                    None
                }
                Err(Unconfirmed::Denied(cause)) => {
                    state.deny(&listing);
                    Some(cause)
                }
                Err(Unconfirmed::Silent(cause)) => {
                    state.miss(&listing, now);
                    Some(cause)
                }
                Err(Unconfirmed::Unread(error)) => return Err(error.into()),
            };
            refusals.extend(refusal.map(|cause| format!("{listing}: {cause}")));
        }
        ensure!(left == 0, "{left} listings wait for the next search");
        Ok(())
    }

    async fn save(&self, state: &SourceState) -> Result<()> {
        let (file, bytes) = (self.file.clone(), serde_json::to_vec(state)?);
        let write = move || vin_support::files::replace(&file, &bytes);
        let written = tokio::task::spawn_blocking(write).await?;
        written.with_context(|| format!("cannot write {}", self.file.display()))
    }
}
