//! An inference server that is asked directly, as a node with `--weights` would ask it.

use std::time::Duration;

use serde_json::{Map, Value};
use url::Url;
use vin_chat::upstream::{Body, Reader};
use vin_chat::{Conversation, Message};
use vin_core::{ActionRequest, Nonce};
use vin_policies::Policies;

use crate::sampler::Fixed;
use crate::server::Endpoint;
use crate::{Claim, ReferenceError, prompts};

const ROUTE: &str = "v1/chat/completions";

/// What a reference is calibrated against.
pub struct SecondServer {
    endpoint: Endpoint,
    /// The reference's name for the model, and its own.
    model: String,
    upstream: String,
    sampler: Fixed,
    policies: Policies,
}

impl SecondServer {
    /// It fails unless the server lists one model, or this one.
    pub async fn connect(
        root: Url,
        model: &str,
        patience: Duration,
    ) -> Result<Self, ReferenceError> {
        let endpoint = Endpoint::new(root, patience)?;
        let upstream = endpoint.model(Some(model)).await?.id;
        let sampler = Fixed::of_server(&endpoint.props(&upstream).await.unwrap_or_default());
        let policies = Policies::built_in().map_err(unsuitable)?;
        Ok(Self { endpoint, model: model.to_owned(), upstream, sampler, policies })
    }

    /// Its answer to a fresh prompt.
    pub async fn answer(&self, temperature: f64) -> Result<Claim, ReferenceError> {
        if temperature > 0.0 && self.sampler.detail().is_none() {
            return Err(unsuitable("it is not llama.cpp, so leave out --temperature"));
        }
        let nonce = Nonce::random().map_err(unsuitable)?;
        let mut request = prompts::request("calibration", *nonce.as_bytes(), &self.model);
        let mut params = Map::from_iter([
            ("temperature".to_owned(), Value::from(temperature)),
            ("max_tokens".to_owned(), prompts::TOKENS.into()),
        ]);
        if let Some(asked) = request.pointer_mut("/llm/params") {
            *asked = params.clone().into();
        }
        let request = ActionRequest::from_value(request).map_err(unsuitable)?;
        self.sampler.complete(&mut params, nonce);
        let body = Body {
            model: &self.upstream,
            conversation: Conversation::of(request.inputs()),
            params: &params,
            is_streamed: false,
            spelling: None,
        };
        let reply: Value = self.endpoint.post(ROUTE, body.to_bytes()).await?;

        let (mut reader, mut deltas) = (Reader::new(nonce, None), Vec::new());
        reader.feed(reply.to_string().as_bytes(), &mut deltas).map_err(unsuitable)?;
        let ended = reader.end(&mut deltas).map_err(unsuitable)?;
        let mut message = Message::default();
        deltas.iter().for_each(|delta| message.push(delta));
        let mut provenance = Claim::no_provenance();
        provenance.params = params;
        provenance.truncated = ended.finish.is_cut();
        provenance.details.extend(self.sampler.detail());
        let claim = Claim::unsigned(request, &message.into_output(), provenance, &self.policies);
        claim.ok_or_else(|| unsuitable("the chat policy is missing"))
    }
}

fn unsuitable(cause: impl ToString) -> ReferenceError {
    ReferenceError::Unsuitable(cause.to_string())
}
