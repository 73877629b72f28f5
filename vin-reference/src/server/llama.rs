//! llama.cpp's server. It has no logprobs for a prompt, so each token takes a call.

use std::path::PathBuf;

use serde::Deserialize;
use serde_json::json;

use super::Endpoint;
use super::calls::{ScoringRequest, Tokenized};
use crate::ReferenceError;
use crate::margins::{Candidate, Position, Token};

pub(super) struct Llama {
    props: Props,
    /// What each call is made to write. The logprobs are from before that, and a token that ends
    /// inside a character would come without them.
    filler: Token,
}

#[derive(Deserialize)]
struct Props {
    model_path: PathBuf,
}

#[derive(Deserialize)]
struct Templated {
    prompt: String,
}

#[derive(Deserialize)]
struct Completion {
    completion_probabilities: [Step; 1],
}

#[derive(Deserialize)]
struct Step {
    top_logprobs: Vec<Likely>,
}

#[derive(Deserialize)]
struct Likely {
    id: Token,
    logprob: f64,
    bytes: Vec<u8>,
}

impl Llama {
    pub(super) async fn connect(endpoint: &Endpoint, model: &str) -> Result<Self, ReferenceError> {
        let unknown =
            |route| ReferenceError::Refused { route, cause: "not llama.cpp's reply".into() };
        let props = Props::deserialize(endpoint.props(model).await?).or(Err(unknown("props")))?;
        let letter = json!({"model": model, "content": "a"}).to_string();
        let Tokenized { tokens } = endpoint.post("tokenize", letter).await?;
        Ok(Self { props, filler: *tokens.last().ok_or(unknown("tokenize"))? })
    }

    /// A relative path is from the server's working folder, which is not known.
    pub(super) fn file(&self) -> Option<PathBuf> {
        Some(self.props.model_path.clone()).filter(|path| path.is_absolute() && path.is_file())
    }

    /// The server keeps what it has read, so each call reads one token more.
    pub(super) async fn positions(
        &self,
        endpoint: &Endpoint,
        request: ScoringRequest<'_>,
    ) -> Result<Vec<Position>, ReferenceError> {
        let mut read = request.prompt.to_vec();
        let mut positions = Vec::with_capacity(request.written.len());
        for written in request.written {
            let body = json!({
                "model": request.model, "prompt": read, "cache_prompt": true,
                "n_predict": 1, "temperature": 0, "logit_bias": [[self.filler, 1000]],
                "n_probs": request.candidates, "post_sampling_probs": false,
                "response_fields": ["completion_probabilities"],
            });
            let reply: Completion = endpoint.post("completion", body.to_string()).await?;
            let [Step { top_logprobs }] = reply.completion_probabilities;
            let candidate =
                |it: Likely| Candidate { token: it.id, logprob: it.logprob, text: it.bytes };
            let candidates = top_logprobs.into_iter().map(candidate).collect();
            positions.push(Position { written: *written, candidates });
            read.extend(written);
        }
        Ok(positions)
    }
}

pub(super) async fn apply_template(
    endpoint: &Endpoint,
    body: Vec<u8>,
) -> Result<String, ReferenceError> {
    Ok(endpoint.post::<Templated>("apply-template", body).await?.prompt)
}
