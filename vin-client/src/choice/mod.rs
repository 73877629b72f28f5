//! Which node to buy from: the nodes that are known, what rules one out, and the draw among the rest.

mod candidate;
mod demands;
mod draw;
mod node;
mod probe;
mod rating;
mod recent;
mod scores;
mod search;
mod sources;
mod store;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use rand::seq::IndexedRandom;
use vin_core::Digest;
use vin_support::now;

pub(crate) use self::candidate::Candidate;
pub(crate) use self::demands::{Demands, Exclusion};
pub(crate) use self::node::{CallSize, Node, Offer, Terms};
use self::recent::{Conversations, Cooldowns};
pub(crate) use self::sources::Sources;
pub(crate) use self::store::{ChoiceStore, Dropped};
use crate::NodeUrl;

/// The nodes as last seen, and what this buyer has learned of them.
pub(crate) struct Directory {
    demands: Demands,
    store: ChoiceStore,
    refresh: tokio::sync::Mutex<Refresh>,
    view: Mutex<View>,
}

struct Refresh {
    sources: Sources,
    last_ended: Option<Instant>,
    warnings: Vec<String>,
}

#[derive(Default)]
struct View {
    nodes: Arc<[Arc<Node>]>,
    cooldowns: Cooldowns,
    conversations: Conversations,
}

impl Directory {
    /// It knows no node until it is refreshed.
    pub(crate) fn new(sources: Sources, demands: Demands, store: ChoiceStore) -> Self {
        let refresh = Refresh { sources, last_ended: None, warnings: Vec::new() }.into();
        Self { demands, store, refresh, view: Mutex::default() }
    }

    /// Reads the sources and asks each node again, unless that was done within `max_age`. It gives
    /// the warnings that the last time did not.
    pub(crate) async fn refresh(&self, max_age: Duration) -> Vec<String> {
        let mut refresh = self.refresh.lock().await;
        if refresh.last_ended.is_some_and(|ended| ended.elapsed() < max_age) {
            return Vec::new();
        }
        let mut warnings = Vec::from_iter(self.store.reload().err().map(|it| format!("{it:#}")));
        let earlier = self.nodes();
        let nodes =
            refresh.sources.survey(&earlier, &self.demands, &self.store, &mut warnings).await;
        {
            let mut view = self.view();
            view.cooldowns.keep_only(&nodes);
            view.nodes = nodes.into();
        }
        refresh.last_ended = Some(Instant::now());
        let earlier = std::mem::replace(&mut refresh.warnings, warnings.clone());
        warnings.retain(|warning| !earlier.contains(warning));
        warnings
    }

    pub(crate) fn nodes(&self) -> Arc<[Arc<Node>]> {
        self.view().nodes.clone()
    }

    /// Each model that any node lists, once.
    pub(crate) fn models(&self) -> Vec<String> {
        let nodes = self.nodes();
        let offers = nodes.iter().flat_map(|node| &node.offers);
        let mut models: Vec<_> = offers.map(|offer| offer.model.clone()).collect();
        models.sort_unstable();
        models.dedup();
        models
    }

    /// Every offer of the model that `is_open` lets through, with its share of the draw.
    pub(crate) fn candidates(
        &self,
        model: &str,
        size: CallSize,
        is_open: impl Fn(&Node, &Offer) -> bool,
    ) -> Vec<Candidate> {
        let (view, now) = (self.view(), now());
        let judge = |node: &Arc<Node>| {
            let offer = node.offers.iter().find(|offer| offer.model == model)?;
            is_open(node, offer).then(|| Candidate {
                exclusion: match self.store.why_dropped(node, model, now) {
                    Some(why) => Some(Exclusion::Dropped(why)),
                    None => self.demands.check(node, offer, size, now).err(),
                },
                is_cooling_down: view.cooldowns.holds(&node.url),
                node: node.clone(),
                offer: offer.clone(),
                share: 0.0,
            })
        };
        let mut candidates: Vec<_> = view.nodes.iter().filter_map(judge).collect();
        drop(view);
        draw::set_shares(&mut candidates, size, now);
        candidates
    }

    /// The conversation's node if it is in the draw, and otherwise one at random.
    pub(crate) fn draw<'a>(
        &self,
        candidates: &'a [Candidate],
        conversation: Digest,
    ) -> Option<&'a Candidate> {
        let own = self.view().conversations.node_of(conversation);
        let is_own = |it: &&Candidate| it.share > 0.0 && Some(&it.node.url) == own.as_ref();
        let drawn = || candidates.choose_weighted(&mut rand::rng(), |it| it.share).ok();
        candidates.iter().find(is_own).or_else(drawn)
    }

    pub(crate) fn note_answer(&self, node: &NodeUrl, conversation: Digest) {
        let mut view = self.view();
        view.cooldowns.end(node);
        view.conversations.keep(conversation, node);
    }

    pub(crate) fn note_failure(&self, node: &NodeUrl) {
        self.view().cooldowns.begin(node);
    }

    /// It holds in this run even if it cannot be saved.
    pub(crate) fn drop_node(&self, dropped: Dropped) -> anyhow::Result<()> {
        self.store.drop_node(dropped)
    }

    fn view(&self) -> MutexGuard<'_, View> {
        self.view.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
