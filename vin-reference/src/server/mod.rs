//! A server that has the claimed weights, and tells how likely each token of a given text is.

mod calls;
mod endpoint;
mod llama;
mod vllm;

use serde_json::{Map, Value, json};
use vin_chat::Conversation;
use vin_chat::upstream::Body;

use self::calls::{ScoringRequest, Tokenized};
pub(crate) use self::endpoint::Endpoint;
use self::llama::Llama;
use crate::margins::{Position, Token};
use crate::{ReferenceError, Weights};

/// The parameters that a chat template reads.
const OF_THE_TEMPLATE: [&str; 4] =
    ["chat_template_kwargs", "reasoning_effort", "tool_choice", "parallel_tool_calls"];
/// A prompt's last tokens, in which a template may have opened the model's reasoning.
const ENDING_TOKENS: usize = 8;

pub(crate) struct Server {
    endpoint: Endpoint,
    /// Its own name for the model.
    pub(crate) model: String,
    kind: Kind,
}

enum Kind {
    Llama(Llama),
    Vllm,
}

pub(crate) struct Prompt {
    pub(crate) tokens: Vec<Token>,
    pub(crate) ending: String,
}

impl Server {
    /// `model` chooses among several. A server with one model may call it anything.
    pub(crate) async fn connect(
        endpoint: Endpoint,
        model: Option<&str>,
    ) -> Result<Self, ReferenceError> {
        let listed = endpoint.model(model).await?;
        let kind = match listed.owned_by.as_str() {
            "vllm" => Kind::Vllm,
            other => match Llama::connect(&endpoint, &listed.id).await {
                Ok(llama) => Kind::Llama(llama),
                Err(ReferenceError::Refused { .. }) if other != "llamacpp" => {
                    let why = "a reference must be llama.cpp's own server or vLLM, since others \
                               cannot score a given text; this one answers as neither does";
                    return Err(ReferenceError::Unsuitable(why.to_owned()));
                }
                Err(error) => return Err(error),
            },
        };
        Ok(Self { endpoint, model: listed.id, kind })
    }

    /// The file that it has loaded, if it runs on this machine and says.
    pub(crate) fn weights(&self) -> Option<Weights> {
        let Kind::Llama(llama) = &self.kind else { return None };
        llama.file().filter(|_| self.endpoint.is_loopback()).map(Weights::File)
    }

    /// How many answers to score at once.
    pub(crate) fn concurrency(&self) -> usize {
        match &self.kind {
            // It clears an idle slot when a call comes for another, so two answers would evict each other.
            Kind::Llama(_) => 1,
            Kind::Vllm => 4,
        }
    }

    /// A conversation under the server's chat template.
    pub(crate) async fn prompt(
        &self,
        conversation: Conversation<'_>,
        mut params: Map<String, Value>,
    ) -> Result<Prompt, ReferenceError> {
        params.retain(|name, _| OF_THE_TEMPLATE.contains(&name.as_str()));
        let model = &self.model;
        let body =
            Body { model, conversation, params: &params, is_streamed: false, spelling: None };
        let tokens = match &self.kind {
            Kind::Llama(_) => {
                let text = llama::apply_template(&self.endpoint, body.to_bytes()).await?;
                self.tokenize(&text, true).await?
            }
            Kind::Vllm => {
                self.endpoint.post::<Tokenized>("tokenize", body.to_bytes()).await?.tokens
            }
        };
        let last = tokens.get(tokens.len().saturating_sub(ENDING_TOKENS)..);
        let body = json!({"model": model, "tokens": last});
        let text: Value = self.endpoint.post("detokenize", body.to_string()).await?;
        let ending = ["content", "prompt"].iter().find_map(|name| text.get(name)?.as_str());
        Ok(Prompt { ending: ending.unwrap_or_default().to_owned(), tokens })
    }

    /// The tokens of a text that follows a prompt. Some vocabularies put a blank before a text that
    /// stands alone, so it is split after a line break.
    pub(crate) async fn continuation(&self, text: &str) -> Result<Vec<Token>, ReferenceError> {
        let line_break = self.tokenize("\n", false).await?;
        match self.tokenize(&format!("\n{text}"), false).await?.strip_prefix(&*line_break) {
            Some(tokens) => Ok(tokens.to_vec()),
            None => self.tokenize(text, false).await,
        }
    }

    /// The likeliest `candidates` before each `written` token.
    pub(crate) async fn positions(
        &self,
        prompt: &[Token],
        written: &[Option<Token>],
        candidates: usize,
    ) -> Result<Vec<Position>, ReferenceError> {
        let request = ScoringRequest { model: &self.model, prompt, written, candidates };
        let mut positions = match &self.kind {
            Kind::Llama(llama) => llama.positions(&self.endpoint, request).await?,
            Kind::Vllm => vllm::positions(&self.endpoint, request).await?,
        };
        for position in &mut positions {
            position.candidates.sort_by(|one, other| other.logprob.total_cmp(&one.logprob));
        }
        // Without rivals every token would seem to be the best.
        if positions.iter().any(|it| it.candidates.len() < 2) {
            return Err(ReferenceError::Unsuitable("the reference gave no logprobs".to_owned()));
        }
        Ok(positions)
    }

    async fn tokenize(&self, text: &str, is_prompt: bool) -> Result<Vec<Token>, ReferenceError> {
        let body = match self.kind {
            Kind::Llama(_) => {
                json!({"model": self.model, "content": text, "add_special": is_prompt})
            }
            Kind::Vllm => json!({"model": self.model, "prompt": text, "add_special_tokens": false}),
        };
        Ok(self.endpoint.post::<Tokenized>("tokenize", body.to_string()).await?.tokens)
    }
}
