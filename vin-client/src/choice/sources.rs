//! Where nodes come from: the user, challengers' scores, and discovery, in that order of trust.

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use futures::{StreamExt, stream};
use vin_buyer::BaseUrl;
use vin_buyer::discovery::{Discovery, Guard, Listed, merged, read_list};
use vin_core::NodeKey;

use super::demands::Demands;
use super::node::{Node, Origin};
use super::probe::probe;
use super::rating::Rating;
use super::scores::{Challenger, ScoreSource};
use super::search::Search;
use super::store::ChoiceStore;
use crate::transport::Transport;

/// Each node is asked for its offers again and again, so strangers' are taken within bounds.
const MAX_SCORED: usize = 256;
const MAX_SCORED_FOR_A_MODEL: usize = 64;
const MAX_DISCOVERED: usize = 128;
const PROBES_AT_ONCE: usize = 64;

pub(crate) struct Sources {
    given: Vec<Listed>,
    list: Option<PathBuf>,
    /// Those that were given, and those of the last good list.
    own: Vec<Listed>,
    challengers: Vec<Challenger>,
    challenger_keys: Vec<NodeKey>,
    search: Option<Search>,
    guard: Guard,
    http: reqwest::Client,
    open: Transport,
    pub(crate) guarded: Transport,
}

impl Sources {
    /// It fails on a list that cannot be read, and sends nothing.
    pub(crate) fn new(given: Vec<Listed>, list: Option<PathBuf>, guard: Guard) -> Result<Self> {
        let follows = reqwest::redirect::Policy::limited(5);
        let mut sources = Self {
            given,
            list,
            own: Vec::new(),
            challengers: Vec::new(),
            challenger_keys: Vec::new(),
            search: None,
            guard,
            http: vin_support::http::client().redirect(follows).build()?,
            open: Transport::new()?,
            guarded: Transport::guarded(guard)?,
        };
        sources.read_own()?;
        // Standard input can be read only once.
        if sources.list.take_if(|list| list.as_os_str() == "-").is_some() {
            sources.given.clone_from(&sources.own);
        }
        Ok(sources)
    }

    pub(crate) fn with_scores(self, scores: Vec<ScoreSource>, keys: Vec<NodeKey>) -> Self {
        let challengers = scores.into_iter().map(Challenger::new).collect();
        Self { challengers, challenger_keys: keys, ..self }
    }

    pub(crate) fn with_discovery(self, discovery: Option<Discovery>) -> Self {
        Self { search: discovery.map(Search::new), ..self }
    }

    /// Every node, as it is now. A source that fails leaves a warning, and what it last gave.
    pub(super) async fn survey(
        &mut self,
        earlier: &[Arc<Node>],
        demands: &Demands,
        store: &ChoiceStore,
        warnings: &mut Vec<String>,
    ) -> Vec<Arc<Node>> {
        self.update(store, warnings).await;
        let mut nodes = self.gather(warnings);
        let earlier: HashMap<_, _> = earlier.iter().map(|node| (&node.url, node)).collect();
        for node in &mut nodes {
            if let Some(earlier) = earlier.get(&node.url) {
                node.key = node.key.or(earlier.key);
                node.offers.clone_from(&earlier.offers);
            }
        }
        let probes: Vec<_> = nodes.into_iter().map(|node| probe(node, demands)).collect();
        let nodes: Vec<_> = stream::iter(probes).buffered(PROBES_AT_ONCE).collect().await;
        for node in nodes.iter().filter(|it| matches!(it.origin, Origin::Given | Origin::Pinned)) {
            warnings.extend(node.problem.iter().map(|problem| format!("{}: {problem}", node.url)));
            let before = earlier.get(&node.url).and_then(|earlier| earlier.key);
            if let Some((before, key)) = before.zip(node.key).filter(|(before, key)| before != key)
            {
                warnings.push(format!("{} changed its key from {before} to {key}", node.url));
            }
        }
        nodes.into_iter().map(|node| Arc::new(self.rated(node))).collect()
    }

    fn read_own(&mut self) -> Result<()> {
        let listed = self.list.as_deref().map(read_list).transpose()?;
        self.own = merged(&self.given, listed.unwrap_or_default())?;
        Ok(())
    }

    async fn update(&mut self, store: &ChoiceStore, warnings: &mut Vec<String>) {
        warnings.extend(self.read_own().err().map(|error| format!("{error:#}")));
        for challenger in &mut self.challengers {
            if let Err(error) = challenger.update(&self.http, &self.challenger_keys, store).await {
                warnings.push(format!("no new score from {}: {error:#}", challenger.source));
            }
        }
        if let Some(search) = &mut self.search {
            search.update().await;
            warnings.extend_from_slice(&search.found.warnings);
        }
    }

    /// Each URL once, and a stranger's only if no earlier one goes by its key.
    fn gather(&self, warnings: &mut Vec<String>) -> Vec<Node> {
        let node = |url: &BaseUrl, key, origin, transport: &Transport| Node {
            url: url.clone().into(),
            key,
            origin,
            transport: transport.clone(),
            problem: None,
            offers: Vec::new(),
        };
        let own = |Listed { url, node_pubkey, .. }: &Listed| {
            let origin = if node_pubkey.is_some() { Origin::Pinned } else { Origin::Given };
            node(url, *node_pubkey, origin, &self.open)
        };
        let mut nodes: Vec<_> = self.own.iter().map(own).collect();
        let mut urls: HashSet<_> = self.own.iter().map(|it| &it.url).collect();
        let mut keys: HashSet<_> = self.own.iter().filter_map(|it| it.node_pubkey).collect();
        let mut per_model = HashMap::<_, usize>::new();
        let mut first_refusal = None;
        for Challenger { source, rounds } in &self.challengers {
            for result in rounds.iter().flat_map(|round| round.proved()) {
                if !keys.insert(result.node_pubkey) || !urls.insert(&result.url) {
                    continue;
                }
                let transport = match self.guard.check(&result.url) {
                    Ok(()) => &self.guarded,
                    // A challenger's own guard lets no stranger list such a URL.
                    Err(_) if source.is_local() => &self.open,
                    Err(refusal) => {
                        first_refusal
                            .get_or_insert(format!("a node of {source} is left out: {refusal}"));
                        continue;
                    }
                };
                let count = per_model.entry(&result.model).or_default();
                *count += 1;
                if *count <= MAX_SCORED_FOR_A_MODEL && nodes.len() < self.own.len() + MAX_SCORED {
                    nodes.push(node(
                        &result.url,
                        Some(result.node_pubkey),
                        Origin::Scored,
                        transport,
                    ));
                }
            }
        }
        warnings.extend(first_refusal);
        let is_new = |it: &&Listed| {
            !urls.contains(&it.url) && it.node_pubkey.is_some_and(|key| !keys.contains(&key))
        };
        let discovered = self.search.iter().flat_map(|search| &search.found.nodes);
        let discovered = discovered.filter(is_new).take(MAX_DISCOVERED);
        nodes.extend(
            discovered.map(|it| node(&it.url, it.node_pubkey, Origin::Discovered, &self.guarded)),
        );
        nodes
    }

    fn rated(&self, mut node: Node) -> Node {
        let rounds: Vec<_> = self.challengers.iter().map(|challenger| &challenger.rounds).collect();
        for offer in &mut node.offers {
            let rating = node.key.and_then(|key| Rating::of(&rounds, key, &offer.model));
            Arc::make_mut(offer).rating = rating;
        }
        node
    }
}
