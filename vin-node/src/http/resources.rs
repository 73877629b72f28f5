//! What each generating route sells, as a 402 describes it to buyers and directories.

use std::sync::{Arc, Mutex, PoisonError, Weak};

use serde_json::{Value, json};
use vin_chat::Dialect;
use vin_core::Bundle;
use vin_policies::{Policies, Policy};
use vin_x402::Resource;

use crate::node::Offering;

pub(super) const GENERATE: &str = "/v1/generate";
/// `--discover` knows a node's entries in a bazaar by the first.
const TAGS: [&str; 5] = ["vin", "ai", "llm", "inference", "signed-receipts"];

pub(super) struct Resources {
    pub(super) generation: Resource,
    chat: Resource,
    responses: Resource,
    messages: Resource,
}

/// The resources of the latest offering.
#[derive(Default)]
pub(super) struct Cache(Mutex<Option<(Weak<Offering>, Arc<Resources>)>>);

impl Cache {
    pub(super) fn of(&self, offering: &Arc<Offering>, name: &str) -> Arc<Resources> {
        let mut cached = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        cached.take_if(|(made_for, _)| made_for.as_ptr() != Arc::as_ptr(offering));
        let new = || (Arc::downgrade(offering), Arc::new(Resources::new(offering, name)));
        cached.get_or_insert_with(new).1.clone()
    }
}

impl Resources {
    fn new(offering: &Offering, name: &str) -> Self {
        let model = offering.catalogue.ids().first().copied();
        let named = |resource: Resource| resource.with_service(name, &TAGS);
        let [chat, responses, messages] =
            Dialect::ALL.map(|dialect| named(conversation(dialect, model)));
        Self { generation: named(generation(&offering.policies)), chat, responses, messages }
    }

    pub(super) fn of(&self, dialect: Dialect) -> &Resource {
        match dialect {
            Dialect::Chat => &self.chat,
            Dialect::Responses => &self.responses,
            Dialect::Messages => &self.messages,
        }
    }
}

/// Buyers copy it from directories, so it is never taken: each call with it is a purchase of its own.
pub(super) const EXAMPLE_ID: &str = "unique-for-each-call";

/// A request under the first policy that is served, which it fits if that is a built-in one.
pub(crate) fn example_request(policies: Option<&Policies>, request_id: &str) -> Value {
    let policy = policies.and_then(|served| served.iter().next());
    let inputs = match policy.is_some_and(Policy::is_verbatim) {
        true => json!({"messages": [{"role": "user", "content": "Hello"}]}),
        false => json!({"topic": "the ocean"}),
    };
    json!({
        "schema": "vin.action_request.v0",
        "request_id": request_id,
        "action_type": policy.map_or("compose_post", Policy::action_type),
        "policy_id": policy.map_or(vin_policies::COMPOSE_POST, Policy::id),
        "inputs": inputs,
    })
}

fn generation(policies: &Policies) -> Resource {
    let required = ["schema", "request_id", "action_type", "policy_id", "inputs"];
    Resource::new(GENERATE, "A generated text with a signed receipt that anyone can verify offline").with_bazaar(
        example_request(Some(policies), EXAMPLE_ID),
        json!({"type": "object", "required": required, "properties": {"inputs": {"type": "object"}}}),
        json!({"output": {"clean_text": "…"}, "receipt": {"sig": "…"}}),
    )
}

fn conversation(dialect: Dialect, model: Option<&str>) -> Resource {
    let (what, input, output, example) = match dialect {
        Dialect::Chat => {
            let choice = json!({"message": {"role": "assistant", "content": "…"}});
            ("An OpenAI-compatible chat completion", "messages", "choices", choice)
        }
        Dialect::Responses => {
            let item =
                json!({"type": "message", "content": [{"type": "output_text", "text": "…"}]});
            ("An OpenAI-compatible response", "input", "output", item)
        }
        Dialect::Messages => {
            let block = json!({"type": "text", "text": "…"});
            ("An Anthropic-compatible message", "messages", "content", block)
        }
    };
    Resource::new(dialect.route(), &format!("{what} with a signed receipt")).with_bazaar(
        json!({"model": model, input: [{"role": "user", "content": "Hello"}]}),
        json!({"type": "object", "required": [input], "properties": {input: {"type": "array"}}}),
        json!({output: [example], Bundle::CHAT_FIELD: {}}),
    )
}
