//! What one endpoint is asked, and the forms that this request can take.

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use vin_core::{ActionRequest, Digest};

use super::Solution;

/// No answer is held to fewer tokens to bring its price under the cap.
pub(crate) const LEAST_TOKENS: u64 = 512;

/// Long words, so that a stand-in has no more tokens than the text that it hides.
const FILLER: &str = "question ";
/// Members of a conversation without which a node would refuse it.
const STRUCTURE: [&str; 5] = ["role", "type", "image_url", "tools", "response_format"];

/// A request, and the right answer if there is one.
pub(crate) struct Instance {
    pub(crate) request: ActionRequest,
    pub(crate) solution: Option<Solution>,
    /// Whether the task itself limits the length of the answer.
    pub(crate) has_own_limit: bool,
    /// Only an answer that has one can be scored on a reference. Those with the lowest keys are.
    pub(crate) sample_key: Option<SampleKey>,
    /// A generated question that is asked under the chat policy.
    chat_question: Option<String>,
}

/// Drawn from the round's secret, so that a node cannot tell which of its answers will be scored.
pub(crate) type SampleKey = [u8; 16];

/// How a request was changed to suit one node.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Adaptation {
    /// The node lacks the chat policy, and is asked under the one that the protocol requires.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub(crate) without_chat: bool,
    /// As many tokens as the cap on one call pays for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) max_tokens: Option<u64>,
}

impl Adaptation {
    pub(crate) fn is_none(&self) -> bool {
        *self == Self::default()
    }
}

impl Instance {
    pub(super) fn new(
        request: ActionRequest,
        solution: Option<Solution>,
        chat_question: Option<String>,
    ) -> Self {
        let max_tokens = request.llm("params").and_then(|params| params.get("max_tokens"));
        let has_own_limit = max_tokens.or(request.constraint("max_chars")).is_some();
        Self { request, solution, has_own_limit, sample_key: None, chat_question }
    }

    pub(crate) fn can_do_without_chat(&self) -> bool {
        self.chat_question.is_some()
    }

    /// It fails for a change that no round may make.
    pub(crate) fn adapted(self, adaptation: Adaptation) -> Result<Self> {
        if adaptation.is_none() {
            return Ok(self);
        }
        Ok(Self { request: self.request_with(adaptation)?, ..self })
    }

    /// The request of [`Self::adapted`].
    pub(crate) fn request_with(&self, adaptation: Adaptation) -> Result<ActionRequest> {
        let mut request = self.request.clone();
        if adaptation.without_chat {
            let question = self.chat_question.as_ref().context("its task has one policy only")?;
            request = request
                .with("action_type", "challenge_response")?
                .with("policy_id", "P1_CHALLENGE_RESP_V1")?
                .with("inputs", json!({"challenge": question}))?;
        }
        if let Some(max_tokens) = adaptation.max_tokens {
            ensure!(
                max_tokens >= LEAST_TOKENS && !self.has_own_limit,
                "its answer may not be held to {max_tokens} tokens"
            );
            let members = |of: Option<&Value>| of.and_then(Value::as_object).cloned();
            let mut llm = members(request.as_json().get("llm")).unwrap_or_default();
            let mut params = members(llm.get("params")).unwrap_or_default();
            params.insert("max_tokens".to_owned(), max_tokens.into());
            llm.insert("params".to_owned(), params.into());
            request = request.with("llm", llm)?;
        }
        Ok(request)
    }
}

/// A request that every tariff prices alike, and that holds nothing of the question but its size.
pub(crate) fn stand_in(request: ActionRequest) -> Result<ActionRequest> {
    let id = Digest::of(request.request_id()).to_string();
    let mut inputs = request.inputs().clone();
    hide(&mut inputs, request.policy_id() == vin_chat::POLICY);
    Ok(request.with("inputs", inputs)?.with("request_id", id)?)
}

fn hide(value: &mut Value, is_chat: bool) {
    match value {
        Value::String(text) => *text = FILLER.chars().cycle().take(text.len()).collect(),
        Value::Number(number) => *number = 1.into(),
        Value::Array(items) => items.iter_mut().for_each(|item| hide(item, is_chat)),
        Value::Object(members) => {
            // Other policies take turns too, and any further member may be the question.
            let is_turn = is_chat || ["content", "text"].iter().any(|it| members.contains_key(*it));
            for (key, member) in members {
                if !(is_turn && STRUCTURE.contains(&key.as_str())) {
                    hide(member, is_chat);
                }
            }
        }
        Value::Bool(_) | Value::Null => {}
    }
}

#[cfg(test)]
mod tests {
    use vin_core::Tariff;

    use super::*;

    #[test]
    fn a_stand_in_has_the_size_of_the_question_and_none_of_its_words() {
        let parts = json!([{"type": "text", "text": "secret"}]);
        let turns =
            json!([{"role": "system", "content": "secret 潮"}, {"role": "user", "content": parts}]);
        for (policy, inputs) in [
            (vin_chat::POLICY, json!({"messages": turns})),
            ("G0_GENERIC_V1", json!({"messages": turns})),
            ("MINE_V1", json!({"type": "secret", "terms": [4711, {"of": "secret"}]})),
        ] {
            let request = ActionRequest::new(policy, "generic", inputs.clone()).unwrap();
            let hidden = stand_in(request.clone()).unwrap();
            assert_eq!(Tariff::input_estimate(hidden.inputs()), Tariff::input_estimate(&inputs));
            assert_ne!(hidden.request_id(), request.request_id());
            let text = hidden.inputs().to_string();
            assert!(!["secret", "4711"].iter().any(|word| text.contains(word)), "{text}");
            assert_eq!(
                hidden.inputs().pointer("/messages/1/role"),
                inputs.pointer("/messages/1/role")
            );
        }
    }
}
