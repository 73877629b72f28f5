//! Which node to buy from: the nodes that are known, what rules one out, and the draw among the rest.

mod demands;
mod draw;
mod memory;
mod node;
mod rating;
mod recent;
mod scores;
mod search;
mod sources;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use rand::seq::IndexedRandom;
use vin_core::{Check, Digest};
use vin_support::now;

pub(crate) use self::demands::{Demands, Exclusion};
pub(crate) use self::memory::{Dropped, Memory};
pub(crate) use self::node::{Need, Node, Offer, Terms};
use self::recent::{Conversations, Rests};
pub(crate) use self::sources::Sources;
use crate::NodeUrl;

/// The nodes as last seen, and what this buyer has learned of them.
pub(crate) struct Directory {
    demands: Demands,
    memory: Memory,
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
    rests: Rests,
    conversations: Conversations,
}

/// One node's offer of a model, judged for one call.
#[derive(Clone)]
pub(crate) struct Candidate {
    pub(crate) node: Arc<Node>,
    pub(crate) offer: Arc<Offer>,
    pub(crate) exclusion: Option<Exclusion>,
    /// Whether it has just failed, and so comes last.
    pub(crate) is_resting: bool,
    /// Its chance in the draw.
    pub(crate) share: f64,
}

impl Directory {
    /// It knows no node until it is refreshed.
    pub(crate) fn new(sources: Sources, demands: Demands, memory: Memory) -> Self {
        let refresh = Refresh { sources, last_ended: None, warnings: Vec::new() }.into();
        Self { demands, memory, refresh, view: Mutex::default() }
    }

    /// Reads the sources and asks each node again, unless that was done within `max_age`. It gives
    /// the warnings that the last time did not.
    pub(crate) async fn refresh(&self, max_age: Duration) -> Vec<String> {
        let mut refresh = self.refresh.lock().await;
        if refresh.last_ended.is_some_and(|ended| ended.elapsed() < max_age) {
            return Vec::new();
        }
        let mut warnings = Vec::from_iter(self.memory.reload().err().map(|it| format!("{it:#}")));
        let earlier = self.nodes();
        let nodes =
            refresh.sources.survey(&earlier, &self.demands, &self.memory, &mut warnings).await;
        {
            let mut view = self.view();
            view.rests.keep_only(&nodes);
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
        need: Need,
        is_open: impl Fn(&Node, &Offer) -> bool,
    ) -> Vec<Candidate> {
        let (view, now) = (self.view(), now());
        let judge = |node: &Arc<Node>| {
            let offer = node.offers.iter().find(|offer| offer.model == model)?;
            is_open(node, offer).then(|| Candidate {
                exclusion: match self.memory.why_dropped(node, model, now) {
                    Some(why) => Some(Exclusion::Dropped(why)),
                    None => self.demands.check(node, offer, need, now).err(),
                },
                is_resting: view.rests.holds(&node.url),
                node: node.clone(),
                offer: offer.clone(),
                share: 0.0,
            })
        };
        let mut candidates: Vec<_> = view.nodes.iter().filter_map(judge).collect();
        drop(view);
        draw::set_shares(&mut candidates, need, now);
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
        view.rests.end(node);
        view.conversations.keep(conversation, node);
    }

    pub(crate) fn note_failure(&self, node: &NodeUrl) {
        self.view().rests.begin(node);
    }

    /// It holds in this run even if it cannot be saved.
    pub(crate) fn drop_node(&self, dropped: Dropped) -> anyhow::Result<()> {
        self.memory.drop_node(dropped)
    }

    fn view(&self) -> MutexGuard<'_, View> {
        self.view.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Candidate {
    pub(crate) fn model_check(&self, now: u64) -> Check {
        self.offer.rating(now).map_or(Check::NotChecked, |rating| rating.model_check)
    }
}
