//! Holding a sample of what was bought against a reference, in the background.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::sync::mpsc;
use vin_core::{Check, NodeKey, Verdict};
use vin_policies::Policies;
use vin_reference::{Claim, Finding, Measurement, Reference, ReferenceError, Spec};
use vin_support::now;

use super::active::Answered;
use super::log::{log, warn};
use crate::NodeUrl;
use crate::choice::{Directory, Dropped};

/// For one call, in which a server on a CPU may have to read a long prompt.
const PATIENCE: Duration = Duration::from_secs(300);
/// More answers than this do not wait for a slow reference, and go unaudited.
const QUEUE: usize = 64;
/// So many of a node's latest audited answers are judged together.
const WINDOW: usize = 32;
/// Once a node has matched, or filled its window, one answer in so many is audited.
const ONE_IN: u32 = 10;
const SCORED_TOKENS: usize = 256;
const MISMATCH_DROP: u64 = 86_400;

/// Takes answers for the [`Auditor`], and never waits.
pub(crate) struct Samples(Option<mpsc::Sender<Sample>>);

pub(crate) struct Auditor {
    queue: mpsc::Receiver<Sample>,
    references: Vec<ReferenceSlot>,
    windows: HashMap<(NodeKey, String), Window>,
}

struct Sample {
    node: NodeUrl,
    /// The one that was asked for.
    model: String,
    answered: Arc<Answered>,
    verdict: Verdict,
}

/// A reference is opened again after an outage.
struct ReferenceSlot {
    spec: Spec,
    open: Option<Reference>,
    has_warned: bool,
}

#[derive(Default)]
struct Window {
    measured: VecDeque<Measurement>,
    has_matched: bool,
}

impl Samples {
    pub(super) fn offer(
        &self,
        node: &NodeUrl,
        model: &str,
        answered: Arc<Answered>,
        verdict: Verdict,
    ) {
        if let Some(room) = self.0.as_ref().and_then(|queue| queue.try_reserve().ok()) {
            room.send(Sample { node: node.clone(), model: model.to_owned(), answered, verdict });
        }
    }
}

impl Auditor {
    /// It fails for a reference that can never work. One that is down only leaves a warning.
    pub(crate) async fn open(specs: Vec<Spec>) -> Result<(Self, Samples)> {
        let mut references = Vec::new();
        for spec in specs {
            let mut slot = ReferenceSlot { spec, open: None, has_warned: false };
            match Reference::open(&slot.spec, PATIENCE).await {
                Err(error @ ReferenceError::Unavailable(_)) => slot.report_outage(error),
                opened => slot.open = Some(opened.context("--reference")?),
            }
            references.push(slot);
        }
        let (sender, queue) = mpsc::channel(QUEUE);
        let samples = Samples((!references.is_empty()).then_some(sender));
        Ok((Self { queue, references, windows: HashMap::new() }, samples))
    }

    pub(super) async fn run(mut self, directory: &Directory, policies: &Policies) {
        while let Some(sample) = self.queue.recv().await {
            self.audit(directory, policies, sample).await;
        }
    }

    async fn audit(
        &mut self,
        directory: &Directory,
        policies: &Policies,
        sample: Sample,
    ) -> Option<()> {
        let Sample { node, model, answered, verdict } = sample;
        let signer = verdict.signer()?;
        let stands_for =
            |slot: &&mut ReferenceSlot| slot.spec.model.as_ref().is_none_or(|it| *it == model);
        let slot = self
            .references
            .iter_mut()
            .filter(stands_for)
            .min_by_key(|it| it.spec.model.is_none())?;
        let window = self.windows.entry((signer, model.clone())).or_default();
        let is_known = window.has_matched || window.measured.len() == WINDOW;
        if is_known && !rand::random_ratio(1, ONE_IN) {
            return None;
        }
        let claim = claim(&answered, &verdict, policies)?;
        let measured = slot.measure(claim).await?;
        let is_metered =
            answered.bundle.proof("payment").is_some_and(|it| it.get("scheme").is_some());
        let finding = match is_metered && measured.usage.check == Check::Fail {
            true => measured.usage,
            false => window.add(measured, slot.open.as_ref()?),
        };
        match finding.check {
            Check::Fail => {
                let nonce = answered.answer.head.nonce;
                warn(format_args!(
                    "{node} is dropped for a day for {model}, after {nonce}: {}",
                    finding.detail
                ));
                self.windows.remove(&(signer, model.clone()));
                let until = now() + MISMATCH_DROP;
                let dropped = Dropped {
                    url: node,
                    node_pubkey: Some(signer),
                    model: Some(model),
                    until,
                    why: finding.detail,
                };
                directory.drop_node(dropped).err().into_iter().for_each(warn);
            }
            Check::Pass if !window.has_matched => {
                window.has_matched = true;
                log(format_args!("audit: {node} on {model}: {}", finding.detail));
            }
            Check::NotChecked if !is_known && [1, WINDOW].contains(&window.measured.len()) => {
                log(format_args!(
                    "audit: {node} on {model} is not checked so far: {}",
                    finding.detail
                ));
            }
            _ => {}
        }
        Some(())
    }
}

/// A node that signs no provenance must not escape by that.
fn claim(answered: &Answered, verdict: &Verdict, policies: &Policies) -> Option<Claim> {
    let bundle = &answered.bundle;
    let claim = Claim::of_bundle(bundle, verdict, policies).or_else(|| {
        let is_bare = bundle.proof("provenance").is_none();
        is_bare.then(|| {
            Claim::unsigned(
                bundle.request.clone(),
                &bundle.output,
                Claim::no_provenance(),
                policies,
            )
        })?
    });
    claim.map(|claim| claim.first_tokens(SCORED_TOKENS))
}

impl ReferenceSlot {
    /// `None` while the reference is down, which says nothing about any node.
    async fn measure(&mut self, claim: Claim) -> Option<Measurement> {
        if self.open.is_none() {
            let opened = Reference::open(&self.spec, PATIENCE).await;
            self.open = opened.map_err(|error| self.report_outage(error)).ok();
        }
        let reference = self.open.as_ref()?;
        let measured = reference.measure(&[claim], || {}).await.pop();
        if let Some(outage) = reference.outage().map(str::to_owned) {
            self.open = None;
            self.report_outage(outage);
            return None;
        }
        self.has_warned = false;
        measured
    }

    fn report_outage(&mut self, cause: impl std::fmt::Display) {
        if !std::mem::replace(&mut self.has_warned, true) {
            warn(format_args!("answers go unaudited until the reference is back: {cause}"));
        }
    }
}

impl Window {
    /// The finding on the window with this answer in it.
    fn add(&mut self, measured: Measurement, reference: &Reference) -> Finding {
        if self.measured.len() == WINDOW {
            self.measured.pop_front();
        }
        self.measured.push_back(measured);
        reference.judge(self.measured.make_contiguous()).together
    }
}
