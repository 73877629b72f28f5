//! A request as a backend sees it.

use std::borrow::Cow;
use std::sync::Arc;

use serde_json::{Map, Value, json};
use vin_core::{ActionRequest, Nonce};
use vin_policies::Job;

pub(crate) struct Task {
    pub(crate) request: Arc<ActionRequest>,
    pub(crate) job: Job,
    /// Whether the conversation and its answer pass unchanged.
    pub(crate) is_verbatim: bool,
    /// One of the backend's models.
    pub(crate) model: String,
    /// Checked, under Chat Completions' names. It holds only what the backend takes.
    pub(crate) params: Map<String, Value>,
    /// Whether `max_tokens` is a cap of the node's, rather than what the caller wrote.
    pub(crate) is_capped_by_node: bool,
    /// The nonce that the receipt will have.
    pub(crate) nonce: Nonce,
}

impl Task {
    /// What the model is given, as a [`vin_chat::Conversation`] reads it.
    pub(crate) fn conversation(&self) -> Cow<'_, Value> {
        match self.is_verbatim {
            true => Cow::Borrowed(self.request.inputs()),
            false => Cow::Owned(json!({"messages": self.job.prompt.messages()})),
        }
    }
}
