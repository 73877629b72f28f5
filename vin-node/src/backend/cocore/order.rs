//! What co/core is sent for a task. All that it cannot be sent is refused here, before any payment.

use serde_json::Value;
use vin_chat::Conversation;
use vin_cocore::{ChatError, ChatRequest};

use crate::backend::error::BackendError;
use crate::backend::task::Task;

const FORMAT: &str = "response_format";
/// Leaves room in the bodies that clients and `/v1/verify` take.
pub(super) const MAX_EVIDENCE_BYTES: usize = 768 << 10;
/// As JSON. It is half of what evidence may hold, which leaves room for the records and the answer.
const MAX_CARRIED_INPUT_BYTES: usize = MAX_EVIDENCE_BYTES / 2;

pub(super) struct Order {
    pub(super) request: ChatRequest,
    /// Whether the evidence will hold the input. If not, a verifier makes it from the bundle's request.
    pub(super) carries_input: bool,
}

impl Order {
    pub(super) fn new(task: &Task) -> Result<Self, BackendError> {
        let salt = task.nonce.to_string();
        let limit = task.params.get("max_tokens").and_then(Value::as_u64);
        let limit = limit.and_then(|limit| u32::try_from(limit).ok()).unwrap_or_default();
        if task.is_verbatim {
            return Self::of_conversation(task, &salt, limit);
        }
        let turns = task.job.prompt.messages().iter().map(|turn| (turn.role, &*turn.content));
        let request = ChatRequest::salted(&task.model, &salt, turns, limit).map_err(refusal)?;
        // A verifier that lacks the policy could not make this input again.
        if !fits_evidence(request.input()) {
            let most = MAX_CARRIED_INPUT_BYTES >> 10;
            let cause = format!("co/core's records can carry {most} KiB of this policy's prompt");
            return Err(BackendError::TooLong(cause));
        }
        Ok(Self { request, carries_input: true })
    }

    fn of_conversation(task: &Task, salt: &str, limit: u32) -> Result<Self, BackendError> {
        let conversation = Conversation::of(task.request.inputs());
        let format = conversation.response_format().map(format).transpose()?;
        let turns = conversation.messages();
        let request =
            ChatRequest::salted_conversation(&task.model, salt, turns, format.as_ref(), limit)
                .map_err(refusal)?;
        let carries_input = conversation.images() == 0 && fits_evidence(request.input());
        Ok(Self { request, carries_input })
    }
}

fn format(text: &str) -> Result<Value, BackendError> {
    let refused = |cause| BackendError::Refused { param: Some(FORMAT), cause };
    vin_core::json::parse_wide(text.as_bytes())
        .map_err(|error| refused(format!("{FORMAT} cannot be committed to: {error}")))
}

fn fits_evidence(input: &str) -> bool {
    input.len() <= MAX_CARRIED_INPUT_BYTES
        && Value::from(input).to_string().len() <= MAX_CARRIED_INPUT_BYTES
}

fn refusal(error: ChatError) -> BackendError {
    match error {
        ChatError::Unsupported { member, .. } => {
            BackendError::Refused { param: Some(member), cause: error.to_string() }
        }
        other => BackendError::refused(other),
    }
}
