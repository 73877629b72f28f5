//! A client's request, and what tells a retry of it from a new call.

use std::fmt;

use hyper::HeaderMap;
use serde_json::{Value, json};
use vin_chat::{Conversation, Delivery, Dialect};
use vin_core::{ActionRequest, Digest, Nonce};

use super::failure::CallFailure;
use crate::{NodeUrl, Order};

/// OpenAI's and Anthropic's clients count their own retries here.
const RETRY_COUNT: &str = "x-stainless-retry-count";
const KEY_DIGITS: usize = 32;

pub(super) struct Call {
    pub(super) dialect: Dialect,
    pub(super) delivery: Delivery,
    /// Without an id of its own.
    pub(super) request: ActionRequest,
    pub(super) key: CallKey,
    pub(super) intent: Intent,
}

/// The same for the same request, in any dialect, under the same `Idempotency-Key` or none. It
/// begins the name of each of its purchases in the journal.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct CallKey(String);

/// What a client says about earlier calls with the same key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Intent {
    /// Nothing, so it is a retry only if an earlier one's client has gone without its answer.
    Unstated,
    Retry,
    /// By an `Idempotency-Key`: all are one call.
    Named,
}

impl Call {
    pub(super) fn read(
        dialect: Dialect,
        headers: &HeaderMap,
        body: &[u8],
    ) -> Result<Self, CallFailure> {
        let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
        let json = vin_core::json::parse_wide(body).map_err(CallFailure::invalid)?;
        let vin_chat::Call { request, delivery } = dialect.translate(json, "-")?;
        if request.llm("model_id").is_some_and(|model| !model.is_string()) {
            return Err(CallFailure::invalid("model must be a string").about("model"));
        }
        let name = headers.get("idempotency-key").filter(|name| !name.is_empty()).map(Digest::of);
        let intent = match (name, headers.get(RETRY_COUNT)) {
            (Some(_), _) => Intent::Named,
            (None, Some(count)) if count != "0" => Intent::Retry,
            _ => Intent::Unstated,
        };
        let key = Digest::of_json(&json!([request.fingerprint(), name])).to_string();
        let key = CallKey(key.chars().take(KEY_DIGITS).collect());
        Ok(Self { dialect, delivery, request, key, intent })
    }

    pub(super) fn model(&self) -> Option<&str> {
        self.request.llm("model_id")?.as_str()
    }

    /// Every later turn of a conversation repeats its opening.
    pub(super) fn conversation(&self) -> Digest {
        let turns = Conversation::of(self.request.inputs()).messages();
        let is_users = |turn: &Value| turn.get("role").is_some_and(|role| role == "user");
        Digest::of_json(&json!([self.model(), turns.split_inclusive(is_users).next()]))
    }

    /// Log probabilities come with the text, and so the text waits for them.
    pub(super) fn can_be_live(&self) -> bool {
        let logprobs = self.request.llm("params").and_then(|params| params.get("logprobs"));
        self.delivery.is_streamed && logprobs.is_none_or(|asked| asked != true)
    }

    /// Each has a new id, so that no two purchases share a name or a receipt.
    pub(super) fn order(&self, node: &NodeUrl) -> Result<Order, CallFailure> {
        let failed =
            |error: &dyn ToString| CallFailure::new(500, "proxy_failed", error.to_string());
        let id = Nonce::random().map_err(|error| failed(&error))?.to_string();
        let request =
            self.request.clone().with("request_id", id).map_err(|error| failed(&error))?;
        let filed_under = Some(self.key.to_string());
        Ok(Order { is_named: false, filed_under, ..Order::new(node.clone(), request) })
    }
}

impl CallKey {
    /// That of a purchase in the journal, if a proxy made it.
    pub(super) fn of_purchase(id: &str) -> Option<Self> {
        let (key, _) = id.split_once('-')?;
        (key.len() == KEY_DIGITS).then(|| Self(key.to_owned()))
    }
}

impl fmt::Display for CallKey {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}
