//! What a node has signed: that a model wrote this message for this prompt, in this way.

use serde::Deserialize;
use serde_json::{Map, Value, json};
use vin_chat::Message;
use vin_core::{ActionRequest, Bundle, Check, Digest, Output, Provenance, Verdict};
use vin_policies::{Job, Policies};

use crate::WEIGHTS_SHA256;

/// The links without which a bundle's text, prompt and provenance are not the signer's.
const SIGNED: [&str; 5] = ["request", "output", "signature", "provenance", "prompt"];

/// One answer, ready to be measured.
#[derive(Clone, Debug)]
pub struct Claim {
    pub(crate) request: ActionRequest,
    pub(crate) job: Job,
    /// Whether the message is byte for byte as the model wrote it.
    pub(crate) is_verbatim: bool,
    pub(crate) message: Message,
    pub(crate) provenance: Provenance,
    /// How many tokens of the answer to score, from its start.
    pub(crate) most_tokens: usize,
}

impl Claim {
    /// `None` unless the verdict shows that the node signed this prompt and this text.
    pub fn of_bundle(bundle: &Bundle, verdict: &Verdict, policies: &Policies) -> Option<Self> {
        let is_signed = SIGNED.iter().all(|link| verdict.check(link) == Check::Pass);
        let provenance = Provenance::deserialize(bundle.proof("provenance").filter(|_| is_signed)?);
        Self::unsigned(bundle.request.clone(), &bundle.output, provenance.ok()?, policies)
    }

    /// An answer that the caller saw being made. `None` if no policy admits the request.
    pub fn unsigned(
        request: ActionRequest,
        output: &Output,
        mut provenance: Provenance,
        policies: &Policies,
    ) -> Option<Self> {
        let policy = policies.for_request(&request).ok()?;
        // A node could otherwise sign a looser sampler than the one that it was asked for.
        let asked = request.llm("params").and_then(Value::as_object);
        for (name, value) in asked.into_iter().flat_map(Map::iter) {
            let steers = name != "max_tokens" && vin_chat::params::sampling().any(|it| it == name);
            if steers && !value.is_null() {
                provenance.params.insert(name.clone(), value.clone());
            }
        }
        Some(Self {
            job: policy.admit(&request).ok()?,
            is_verbatim: policy.is_verbatim(),
            message: Message::of_output(output),
            request,
            provenance,
            most_tokens: usize::MAX,
        })
    }

    /// What stands for a provenance that is missing: it says nothing, not even that the text is whole.
    pub fn no_provenance() -> Provenance {
        let mut provenance = Provenance::new("", "", Digest::of(""), Digest::of(""));
        provenance.truncated = true;
        provenance
    }

    /// Has a server score only the start of the answer, which bounds what a node can make it cost.
    pub fn first_tokens(self, most_tokens: usize) -> Self {
        Self { most_tokens, ..self }
    }

    /// The model that the node says it ran.
    pub fn model(&self) -> &str {
        &self.provenance.model
    }

    /// That name, and the one that the request asked for.
    pub(crate) fn names(&self) -> impl Iterator<Item = &str> {
        let asked = self.request.llm("model_id").and_then(Value::as_str);
        std::iter::once(self.model()).chain(asked)
    }

    /// The digest of the weights, if the node signed one.
    pub(crate) fn weights(&self) -> Option<Digest> {
        self.detail(WEIGHTS_SHA256)?.parse().ok()
    }

    pub(crate) fn detail(&self, name: &str) -> Option<&str> {
        self.provenance.details.get(name)?.as_str()
    }

    /// What the backend was given, as a [`vin_chat::Conversation`] reads it.
    pub(crate) fn conversation(&self) -> Value {
        match self.is_verbatim {
            true => self.request.inputs().clone(),
            false => json!({"messages": self.job.prompt.messages()}),
        }
    }

    /// The parameters that the request asked for and the node says it sent. One of the node's own
    /// must never reach a chat template, where it could put another prompt in place of the buyer's.
    pub(crate) fn asked_params(&self) -> Map<String, Value> {
        let asked = self.request.llm("params").and_then(Value::as_object);
        let mut asked = asked.cloned().unwrap_or_default();
        asked.retain(|name, _| self.provenance.params.contains_key(name));
        asked
    }

    /// Whether the model chose to end here, rather than a limit or a stop sequence.
    pub(crate) fn has_ended(&self) -> bool {
        let is_finished = self.provenance.finish_reason.as_deref().is_none_or(|it| it == "stop");
        is_finished && !self.provenance.truncated && self.stops().next().is_none()
    }

    pub(crate) fn stops(&self) -> impl Iterator<Item = &str> {
        let stops = self.provenance.params.get("stop").map(|stop| match stop {
            Value::Array(stops) => stops.as_slice(),
            one => std::slice::from_ref(one),
        });
        stops.unwrap_or_default().iter().filter_map(Value::as_str)
    }

    /// The same for two answers that would repeat one another's rounding, and so count once.
    pub(crate) fn identity(&self) -> Digest {
        let Message { content, reasoning, .. } = &self.message;
        Digest::of_json(&json!([self.job.prompt.hash(), reasoning, content]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_can_neither_loosen_the_sampler_nor_reach_the_template() {
        let request = ActionRequest::from_value(crate::prompts::request("id", [0; 16], "model"));
        let mut provenance = Claim::no_provenance();
        provenance.params.insert("temperature".to_owned(), 1.into());
        provenance.params.insert("chat_template_kwargs".to_owned(), json!({"messages": []}));
        let policies = Policies::built_in().unwrap();
        let claim = Claim::unsigned(request.unwrap(), &Output::plain(""), provenance, &policies);
        let claim = claim.unwrap();
        assert_eq!(claim.provenance.params["temperature"], 0);
        assert_eq!(Value::from(claim.asked_params()), json!({"temperature": 0}));
    }
}
