//! What follows a reply: its bundle is saved and its purchase ended, or its node is dropped.

use std::sync::Arc;

use vin_core::Bundle;
use vin_summary::price;
use vin_support::now;
use vin_support::text::excerpt;
use vin_verify::At;

use super::active::{ActiveCall, Answered};
use super::bundles::Saved;
use super::call::Call;
use super::context::Proxy;
use super::log::{log, warn};
use crate::choice::Dropped;
use crate::{Client, Generation, NodeUrl, Rejected};

/// The cause may be on the way to the node, or this machine's clock.
const INVALID_REPLY_DROP: u64 = 3_600;

impl Proxy {
    /// A node that is no longer known is reached as a stranger's.
    pub(super) fn client_for(&self, node: &NodeUrl) -> Client {
        let nodes = self.directory.nodes();
        let client = self.client.clone();
        match nodes.iter().find(|known| known.url == *node) {
            Some(known) => client.with_transport(known.transport.clone()),
            None => client,
        }
    }

    /// Saves the bundle, and only then ends the call. `model` is the one that was chosen.
    ///
    /// It says whether the bundle is saved.
    pub(super) fn keep(
        &self,
        active: &ActiveCall,
        node: &NodeUrl,
        model: Option<&str>,
        generation: Generation,
    ) -> bool {
        let paid = generation.settlement().map_or("free".to_owned(), |paid| price(&paid.transfer));
        let (bundle, verdict, claim) = generation.into_parts();
        let saved = self.bundles.save(&bundle);
        let is_new = !matches!(saved, Ok(Saved { was_there: true, .. }));
        // What was paid for is delivered all the same, with the bundle inside.
        let file =
            saved.inspect_err(|error| warn(format_args!("a bundle could not be saved: {error}")));
        let answered = Answered::new(bundle, file.ok().map(|saved| saved.name));
        let signed = &answered.answer.head.model;
        let asked = || answered.bundle.request.llm("model_id")?.as_str();
        let model = model.or_else(asked).unwrap_or(signed);
        let ran = if signed == model {
            String::new()
        } else {
            format!(" (signed as {:?})", excerpt(signed, 100))
        };
        let nonce = answered.answer.head.nonce;
        let is_saved = answered.file.is_some();
        active.succeed(answered.clone(), claim.filter(|_| is_saved));
        if is_new {
            log(format_args!("{nonce}  {model}{ran}  {node}  {paid}"));
            self.samples.offer(node, model, answered.clone(), verdict);
        }
        is_saved
    }

    /// A client's connection has taken all of the answer.
    pub(super) fn note_delivery(&self, active: &ActiveCall, answered: &Answered) {
        let noted = answered.file.iter().try_for_each(|file| self.retries.note(&active.key, file));
        noted.err().into_iter().for_each(warn);
        active.mark_delivered().and_then(|claim| claim.finish().err()).into_iter().for_each(warn);
    }

    /// The answer that a client says it asked for before, although it was sent to it.
    pub(super) fn answered_before(&self, call: &Call) -> Option<Arc<Answered>> {
        let file = self.retries.find(call)?;
        let document = vin_core::json::parse(&self.bundles.read(&file).ok()?).ok()?;
        let (verdict, bundle) = self.client.verifier.verify_and_read(document, None, At::Issued);
        let is_of_call =
            |it: &Bundle| it.request.inputs_commitment() == call.request.inputs_commitment();
        bundle
            .filter(|it| verdict.is_valid() && is_of_call(it))
            .map(|it| Answered::new(it, Some(file)))
    }

    /// Keeps the reply as evidence, and drops its node. Its payment stays counted.
    pub(super) fn reject(&self, node: &NodeUrl, rejected: &Rejected) {
        match self.bundles.save_rejected(&rejected.bundle) {
            Ok(path) => {
                warn(format_args!(
                    "{node} is dropped for an hour; its reply is in {}",
                    path.display()
                ));
                let _taken_up_meanwhile =
                    rejected.pending.as_deref().map(|id| self.journal.forget(id));
            }
            Err(error) => warn(format_args!(
                "{node} is dropped for an hour; its reply could not be saved: {error}"
            )),
        }
        let until = now() + INVALID_REPLY_DROP;
        let dropped = Dropped {
            url: node.clone(),
            node_pubkey: None,
            model: None,
            until,
            why: rejected.to_string(),
        };
        self.directory.drop_node(dropped).err().into_iter().for_each(warn);
    }
}
