//! What is known of one source. It is kept in a file, so that a run goes on where the last one ended.

use std::collections::BTreeSet;
use std::fmt;
use std::ops::Bound::{Excluded, Unbounded};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use vin_core::NodeKey;
use vin_support::files::read_text;
use vin_support::text::excerpt;

use super::registration::OwnRegistration;
use crate::BaseUrl;

const SCHEMA: &str = "vin.discovery.v0";
const MAX_LISTINGS: usize = 50_000;
const MAX_NODES: usize = 1_000;
const MAX_NODES_ON_A_HOST: usize = 32;
/// For how many seconds a node stays listed after it last confirmed that.
const GRACE: u64 = 24 * 3_600;

#[derive(Serialize, Deserialize)]
pub(super) struct SourceState {
    schema: String,
    /// For people. The file's name says which source it is of.
    source: String,
    pub(super) cursor: Cursor,
    /// What may be nodes.
    pub(super) listings: BTreeSet<Listing>,
    pub(super) last_checked: Option<Listing>,
    /// In the order in which they were first confirmed.
    pub(super) nodes: Vec<Confirmed>,
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Cursor {
    /// A registry's next block, or the offset of a bazaar's next page.
    pub(super) next: u64,
    /// What this pass through a bazaar has shown so far.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub(super) seen: BTreeSet<Listing>,
    /// The Unix second before which no new pass begins.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) rests_until: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(untagged)]
pub(super) enum Listing {
    Agent(u64),
    Url(BaseUrl),
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Confirmed {
    pub(super) listing: Listing,
    pub(super) url: BaseUrl,
    pub(super) node_pubkey: NodeKey,
    /// Whether the key has signed for this URL.
    pub(super) is_signed: bool,
    confirmed_at: u64,
}

impl SourceState {
    /// Empty, if there is no file yet.
    pub(super) fn load(path: &Path, source: String) -> Result<Self> {
        if !path.exists() {
            return Ok(Self {
                schema: SCHEMA.to_owned(),
                source,
                cursor: Cursor::default(),
                listings: BTreeSet::new(),
                last_checked: None,
                nodes: Vec::new(),
            });
        }
        let name = path.display();
        let damaged = || format!("{name} is damaged; delete it, and {source} is read anew");
        let json: Value = serde_json::from_str(&read_text(path)?).with_context(damaged)?;
        let schema = json.get("schema").and_then(Value::as_str).with_context(damaged)?;
        let shown = excerpt(schema, 40);
        ensure!(schema == SCHEMA, "{name} is {shown:?}, and this release reads only {SCHEMA}");
        Self::deserialize(json).with_context(damaged)
    }

    /// Says whether there was room for it.
    pub(super) fn note(&mut self, listing: Listing) -> bool {
        let has_room = !self.is_full() || self.listings.contains(&listing);
        if has_room {
            self.listings.insert(listing);
        }
        has_room
    }

    pub(super) fn is_full(&self) -> bool {
        self.listings.len() >= MAX_LISTINGS
    }

    /// Every listing, from the one after the last that was checked. So a flood of listings delays
    /// the others, and keeps none from its turn.
    pub(super) fn in_turn(&self) -> impl Iterator<Item = &Listing> {
        let start = self.last_checked.as_ref().map_or(Unbounded, Excluded);
        let later = self.listings.range((start, Unbounded));
        later.chain(&self.listings).take(self.listings.len())
    }

    /// Fails if there is no room: newcomers never push out a node that is known.
    pub(super) fn confirm(
        &mut self,
        listing: &Listing,
        file: OwnRegistration,
        now: u64,
    ) -> Result<()> {
        let OwnRegistration { url, key: node_pubkey, is_signed, .. } = file;
        let node =
            Confirmed { listing: listing.clone(), url, node_pubkey, is_signed, confirmed_at: now };
        let is_same = |known: &&mut Confirmed| {
            known.listing == node.listing
                && known.url == node.url
                && known.node_pubkey == node.node_pubkey
        };
        if let Some(known) = self.nodes.iter_mut().find(is_same) {
            *known = node;
            return Ok(());
        }
        // A listing that changes its URL or its key starts again at the back.
        self.deny(listing);
        ensure!(self.nodes.len() < MAX_NODES, "{MAX_NODES} nodes are known already");
        let host = |url: &BaseUrl| url.route("/").host_str().map(|it| it.trim_matches('.').into());
        let its_host: Option<String> = host(&node.url);
        let neighbours = self.nodes.iter().filter(|known| host(&known.url) == its_host).count();
        ensure!(neighbours < MAX_NODES_ON_A_HOST, "its host has {neighbours} nodes already");
        self.nodes.push(node);
        Ok(())
    }

    pub(super) fn deny(&mut self, listing: &Listing) {
        self.nodes.retain(|node| node.listing != *listing);
    }

    /// For a listing whose server gave no answer.
    pub(super) fn miss(&mut self, listing: &Listing, now: u64) {
        let is_recent = |node: &Confirmed| now.saturating_sub(node.confirmed_at) < GRACE;
        self.nodes.retain(|node| node.listing != *listing || is_recent(node));
    }
}

impl fmt::Display for Listing {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Agent(id) => write!(formatter, "agent {id}"),
            Self::Url(url) => url.fmt(formatter),
        }
    }
}
