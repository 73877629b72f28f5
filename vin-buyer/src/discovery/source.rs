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
use super::file::{Doubt, Fetcher, OwnFile};
use super::memory::{Confirmed, Listing, Memory};
use super::registry::RegistryReader;

const READING_TIME: Duration = Duration::from_secs(60);
const CHECKING_TIME: Duration = Duration::from_secs(30);
const MAX_CHECKS: usize = 500;
const CHECKS_AT_ONCE: usize = 16;

pub(super) enum Directory {
    Registry(RegistryReader),
    Bazaar(Bazaar),
}

pub(super) struct Source {
    directory: Directory,
    file: PathBuf,
    memory: Mutex<Memory>,
}

#[derive(Default)]
pub(super) struct Survey {
    pub(super) nodes: Vec<Confirmed>,
    /// What went wrong with the source itself.
    pub(super) troubles: Vec<String>,
    /// Why listings were not confirmed.
    pub(super) refusals: Vec<String>,
}

impl Directory {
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

    async fn confirm(&self, listing: &Listing, fetcher: &Fetcher) -> Result<OwnFile, Doubt> {
        match (self, listing) {
            (Self::Registry(reader), Listing::Agent(id)) => reader.confirm(*id, fetcher).await,
            (Self::Bazaar(_), Listing::Url(url)) => bazaar::confirm(url, fetcher).await,
            _ => Err(Doubt::Withdrawn),
        }
    }
}

impl Source {
    pub(super) fn open(directory: Directory, state_dir: &Path) -> Result<Self> {
        let file = state_dir.join("discovery").join(directory.file_name());
        let memory = Mutex::new(Memory::load(&file, directory.name())?);
        Ok(Self { directory, file, memory })
    }

    pub(super) async fn survey(&self, fetcher: &Fetcher, now: u64) -> Survey {
        let mut memory = self.memory.lock().await;
        let mut survey = Survey::default();
        let deadline = Instant::now() + READING_TIME;
        let read = match &self.directory {
            Directory::Registry(reader) => reader.read(&mut memory, deadline).await,
            Directory::Bazaar(bazaar) => bazaar.read(&mut memory, deadline, now).await,
        };
        // An endpoint of another chain would show every agent as withdrawn.
        let checked = match &self.directory {
            Directory::Registry(reader) if read.is_err() && !reader.is_served().await => Ok(()),
            _ => self.check(&mut memory, fetcher, now, &mut survey.refusals).await,
        };
        let saved = self.save(&memory).await;
        let failures = [read, checked, saved].into_iter().filter_map(Result::err);
        survey.troubles.extend(failures.map(|error| format!("{error:#}")));
        if memory.is_full() {
            survey.troubles.push("it has too many listings, and new ones are ignored".to_owned());
        }
        let name = self.directory.name();
        for line in survey.troubles.iter_mut().chain(&mut survey.refusals) {
            *line = format!("{name}: {line}");
        }
        Survey { nodes: memory.nodes.clone(), ..survey }
    }

    /// Checks the listings whose turn it is. The others keep their standing.
    async fn check(
        &self,
        memory: &mut Memory,
        fetcher: &Fetcher,
        now: u64,
        refusals: &mut Vec<String>,
    ) -> Result<()> {
        let due: Vec<_> = memory.in_turn().take(MAX_CHECKS).cloned().collect();
        let checks = stream::iter(due).map(|listing| async move {
            let answer = self.directory.confirm(&listing, fetcher).await;
            (listing, answer)
        });
        let mut checks = pin!(checks.buffered(CHECKS_AT_ONCE).take_until(sleep(CHECKING_TIME)));
        let mut left = memory.listings.len();
        while let Some((listing, answer)) = checks.next().await {
            left -= 1;
            memory.last_checked = Some(listing.clone());
            let refusal = match answer {
                Ok(file) => memory.confirm(&listing, file, now).err().map(|it| it.to_string()),
                Err(Doubt::Withdrawn) => {
                    memory.deny(&listing);
                    memory.listings.remove(&listing);
                    None
                }
                Err(Doubt::Denied(cause)) => {
                    memory.deny(&listing);
                    Some(cause)
                }
                Err(Doubt::Silent(cause)) => {
                    memory.miss(&listing, now);
                    Some(cause)
                }
                Err(Doubt::Unread(error)) => return Err(error.into()),
            };
            refusals.extend(refusal.map(|cause| format!("{listing}: {cause}")));
        }
        ensure!(left == 0, "{left} listings wait for the next search");
        Ok(())
    }

    async fn save(&self, memory: &Memory) -> Result<()> {
        let (file, bytes) = (self.file.clone(), serde_json::to_vec(memory)?);
        let write = move || vin_support::files::replace(&file, &bytes);
        let written = tokio::task::spawn_blocking(write).await?;
        written.with_context(|| format!("cannot write {}", self.file.display()))
    }
}
