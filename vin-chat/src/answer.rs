//! All that a reply shows, read from what was signed.

use serde::Deserialize;
use serde_json::{Map, Value};
use vin_core::{Nonce, Output, Receipt, Usage};

use crate::fields::text_at;
use crate::message::{Finish, Logprob, Message};

/// The member of `proof_bundle` that holds the log probabilities. The provenance signs their hash.
pub const LOGPROBS: &str = "logprobs";

/// What every event of a stream may state, and so must be known before the first.
#[derive(Clone, Debug)]
pub struct Head {
    /// The receipt's nonce, from which each id is made.
    pub nonce: Nonce,
    /// In Unix seconds.
    pub created: u64,
    /// As the provenance names it.
    pub model: String,
}

impl Head {
    /// That of a node's Chat Completions stream, from any of its chunks.
    pub fn of_chunk(chunk: &Value) -> Option<Self> {
        Some(Self {
            nonce: Self::nonce_in(text_at(chunk, "id"))?,
            created: chunk.get("created")?.as_u64()?,
            model: text_at(chunk, "model").to_owned(),
        })
    }

    /// The nonce in a reply's id, in any dialect.
    pub fn nonce_in(id: &str) -> Option<Nonce> {
        let prefixes = ["chatcmpl-", "resp_", "msg_"];
        prefixes.iter().find_map(|prefix| id.strip_prefix(prefix)?.parse().ok())
    }
}

/// A finished generation. The node renders replies from it, and the verifier renders them again.
#[derive(Clone, Debug)]
pub struct Answer {
    /// Its names.
    pub head: Head,
    /// What the model wrote.
    pub message: Message,
    /// Why it stopped.
    pub finish: Finish,
    /// Token counts, if the backend gave them.
    pub usage: Option<Usage>,
    /// Empty unless they were asked for.
    pub logprobs: Vec<Logprob>,
}

impl Answer {
    /// Reads the parts of a bundle. It verifies nothing.
    pub fn read(output: &Output, receipt: &Receipt, proofs: &Map<String, Value>) -> Self {
        let stated = proofs.get("provenance").unwrap_or(&Value::Null);
        // Earlier releases signed only whether the text was cut.
        let was_cut = stated.get("truncated").is_some_and(|cut| cut == true);
        let implied = if was_cut { Finish::Length } else { Finish::Stop };
        let logprobs = stated.get("logprobs_hash").and(proofs.get(LOGPROBS));
        Self {
            head: Head {
                nonce: receipt.nonce(),
                created: receipt.iat(),
                model: text_at(stated, "model").to_owned(),
            },
            message: Message::of_output(output),
            finish: Finish::from_signed(text_at(stated, "finish_reason")).unwrap_or(implied),
            usage: stated.get("usage").and_then(|usage| Usage::deserialize(usage).ok()),
            logprobs: logprobs.and_then(|all| Vec::deserialize(all).ok()).unwrap_or_default(),
        }
    }
}

/// Tokens read and written together.
pub(crate) fn total_tokens(usage: &Usage) -> u64 {
    u64::from(usage.prompt_tokens) + u64::from(usage.completion_tokens)
}
