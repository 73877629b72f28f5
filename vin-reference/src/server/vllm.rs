//! vLLM, which scores a whole answer in one call. It does not mark its end tokens, so the end of
//! an answer is not scored.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::json;

use super::Endpoint;
use super::calls::ScoringRequest;
use crate::ReferenceError;
use crate::margins::{Candidate, Position, Token};

const ROUTE: &str = "v1/completions";

#[derive(Deserialize)]
struct Completion {
    choices: [Choice; 1],
}

#[derive(Deserialize)]
struct Choice {
    /// For each token that was sent, but the first: itself and the likeliest in its place.
    prompt_logprobs: Vec<Option<BTreeMap<Token, Likely>>>,
}

#[derive(Deserialize)]
struct Likely {
    logprob: f64,
    decoded_token: Option<String>,
}

pub(super) async fn positions(
    endpoint: &Endpoint,
    request: ScoringRequest<'_>,
) -> Result<Vec<Position>, ReferenceError> {
    let answer = || request.written.iter().flatten().copied();
    let tokens: Vec<Token> = request.prompt.iter().copied().chain(answer()).collect();
    let body = json!({
        "model": request.model, "prompt": tokens, "max_tokens": 1, "temperature": 0,
        "prompt_logprobs": request.candidates,
    });
    let reply: Completion = endpoint.post(ROUTE, body.to_string()).await?;
    let [Choice { prompt_logprobs }] = reply.choices;
    if prompt_logprobs.len() != tokens.len() {
        let cause = "it scored other tokens than were sent".to_owned();
        return Err(ReferenceError::Refused { route: ROUTE, cause });
    }
    let candidate = |(token, likely): (Token, Likely)| Candidate {
        token,
        logprob: likely.logprob,
        text: likely.decoded_token.unwrap_or_default().into_bytes(),
    };
    let scored = prompt_logprobs.into_iter().skip(request.prompt.len()).zip(answer());
    let position = |(likely, written): (Option<BTreeMap<_, _>>, Token)| Position {
        written: Some(written),
        candidates: likely.into_iter().flatten().map(candidate).collect(),
    };
    Ok(scored.map(position).collect())
}
