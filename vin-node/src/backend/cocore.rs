//! `--backend cocore`: a co/core provider does the work, and its signed records are verified before anyone pays.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use async_trait::async_trait;
use futures::{StreamExt, TryStreamExt, stream};
use serde_json::{Map, Value, json};
use vin_atproto::{Did, Network, NetworkOptions};
use vin_chat::Finish;
use vin_chat::upstream::whole_message;
use vin_cocore::{
    Answer, ChatClient, ChatError, ChatRequest, Evidence, Fetcher, Pool, TrustLevel, Verifier, Work,
};
use vin_core::{Digest, Usage};

use super::contract::{Abilities, Backend, Ending, Event, Events, Spec};
use super::error::BackendError;
use super::task::Task;
use crate::settings::period;

/// co/core bills the operator for each token, so a longer answer is for `--max-tokens` to allow.
const MAX_TOKENS: u32 = 2048;
const NAME: &str = "cocore";
/// Leaves room in the bodies that clients and `/v1/verify` take.
const MAX_EVIDENCE_BYTES: usize = 768 << 10;

#[derive(Debug, clap::Args)]
#[group(skip)]
pub(crate) struct Options {
    /// Which providers co/core picks from: open, private, verified, confidential or probono
    #[arg(long, value_name = "POOL", default_value = "open")]
    cocore_pool: Pool,
    /// The least trust level that a provider's records must prove: self-attested or hardware-attested
    /// [default: hardware-attested in the verified and confidential pools]
    #[arg(long, value_name = "LEVEL")]
    cocore_min_trust: Option<TrustLevel>,
    /// Sell only this provider's work. co/core still bills you for any other's
    #[arg(long, value_name = "DID", value_delimiter = ',')]
    cocore_provider: Vec<Did>,
    /// Trust this brokerage's countersignature, and no other [default: co/core's]
    #[arg(long, value_name = "DID", value_delimiter = ',')]
    cocore_brokerage: Vec<Did>,
    /// Also sell answers whose token counts are estimates, the only trace of an engine that failed part-way
    #[arg(long)]
    cocore_allow_estimated_tokens: bool,
    /// The directory that resolves did:plc
    #[arg(long, value_name = "URL", default_value_t = NetworkOptions::default().plc_url)]
    plc_url: String,
    /// The deadline of each read of a record or a DID document
    #[arg(long, value_name = "SECS", value_parser = period, default_value = "15s")]
    pds_timeout: Duration,
    /// Let DID documents and records lead to plain http and private addresses, as on a local PDS
    #[arg(long)]
    allow_private_network: bool,
}

pub(super) struct Bridge {
    chat: ChatClient,
    fetcher: Fetcher,
    verifier: Verifier,
    models: Vec<String>,
    allow_estimated_tokens: bool,
    key_setting: String,
}

impl Bridge {
    pub(super) fn start(spec: &Spec, own: &Options) -> anyhow::Result<Self> {
        let base = spec.url.as_deref().unwrap_or(ChatClient::PUBLIC_URL);
        ensure!(
            !spec.models.is_empty(),
            "--backend cocore needs --model; {base}/models lists them"
        );
        let key_setting = spec.key_setting().to_owned();
        let api_key = spec
            .key()?
            .with_context(|| format!("--backend cocore needs an API key in {key_setting}"))?;

        let mut network = NetworkOptions::default();
        network.plc_url.clone_from(&own.plc_url);
        network.allow_private_network = own.allow_private_network;
        network.timeout = own.pds_timeout;

        // co/core puts the account's own machines before any pool's filter, so the pool's promise is checked here.
        let attested_pool = matches!(own.cocore_pool, Pool::Verified | Pool::Confidential);
        let promised =
            if attested_pool { TrustLevel::HardwareAttested } else { TrustLevel::SelfAttested };
        let mut verifier = Verifier::default();
        verifier.min_trust = own.cocore_min_trust.unwrap_or(promised);
        verifier.providers.clone_from(&own.cocore_provider);
        verifier.brokerages.clone_from(&own.cocore_brokerage);

        Ok(Self {
            chat: ChatClient::new(&base.parse()?, &api_key, own.cocore_pool)?,
            fetcher: Fetcher::new(Network::new(&network).context("--plc-url")?),
            verifier,
            models: spec.models.clone(),
            allow_estimated_tokens: own.cocore_allow_estimated_tokens,
            key_setting,
        })
    }
}

#[async_trait]
impl Backend for Bridge {
    fn models(&self) -> &[String] {
        &self.models
    }

    fn abilities(&self) -> Abilities {
        Abilities {
            params: vec!["max_tokens"],
            max_tokens: Some(MAX_TOKENS),
            ..Abilities::default()
        }
    }

    fn admit(&self, task: &mut Task) -> Result<(), BackendError> {
        request(task).map(drop)
    }

    /// Nothing is passed on before the provider's records are verified.
    fn run(self: Arc<Self>, task: Arc<Task>, _is_live: bool) -> Events {
        let verified = stream::once(async move { self.complete(&task).await });
        verified.map_ok(|events| stream::iter(events.map(Ok))).try_flatten().boxed()
    }

    async fn check(&self) -> Result<Option<String>, String> {
        let listed = self.chat.models().await.map_err(|error| self.explain(error))?;
        match self.models.iter().find(|model| !listed.contains(model)) {
            Some(missing) => Err(format!("co/core does not list the model {missing:?}")),
            None => Ok(None),
        }
    }
}

impl Bridge {
    async fn complete(&self, task: &Task) -> Result<[Event; 2], BackendError> {
        let request = request(task)?;
        let answer = self.chat.complete(&request).await.map_err(|error| match error {
            ChatError::Status(429) => BackendError::RateLimited(None),
            _ if error.is_busy() => BackendError::Busy(None),
            _ => BackendError::Failed(self.explain(error)),
        })?;
        self.verify(answer, task, &request).await.map_err(BackendError::Failed)
    }

    async fn verify(
        &self,
        answer: Answer,
        task: &Task,
        request: &ChatRequest,
    ) -> Result<[Event; 2], String> {
        let message = whole_message(&answer.text, answer.reasoning.as_deref());
        let fetched = self.fetcher.fetch(&answer.receipt_uri, &self.verifier).await;
        let mut evidence =
            fetched.map_err(|error| format!("the co/core records are out of reach: {error}"))?;
        evidence.input = Some(request.input().to_owned());
        evidence.output = Some(answer.text);
        evidence.reasoning = answer.reasoning;

        let work = self.accept(&evidence, task, request)?;
        let receipt = &evidence.records.receipt;
        let carried = carriable(&evidence)?;
        let binding = json!({"receipt_uri": receipt.uri, "receipt_cid": receipt.cid, "evidence_hash": Digest::of_json(&carried)});
        // A pro bono receipt counts nothing.
        let counts = work
            .tokens_in
            .try_into()
            .ok()
            .zip(work.tokens_out.try_into().ok())
            .filter(|both| *both != (0, 0));
        let usage = counts.map(|(read, written)| Usage::new(read, written));
        // co/core says `stop` even when the limit was reached.
        let is_cut = work.tokens_out >= request.max_tokens().into();
        let ending = Ending {
            details: Map::from_iter([(NAME.to_owned(), binding)]),
            proof: Map::from_iter([(NAME.to_owned(), carried)]),
            ..Ending::new(
                if is_cut { Finish::Length } else { Finish::Stop },
                usage,
                task.params.clone(),
            )
        };
        Ok([Event::Written(message.deltas(&[])), Event::End(Box::new(ending))])
    }

    /// co/core's own message is left out, in case it quotes the prompt or the key.
    fn explain(&self, error: ChatError) -> String {
        match error {
            ChatError::Refused { code, .. }
                if matches!(&*code, "invalid_api_key" | "onboarding_required") =>
            {
                format!(
                    "co/core refused the node's key ({code}); its operator should sign in again or check {}",
                    self.key_setting
                )
            }
            ChatError::Refused { code, .. } => format!("co/core refused the job ({code})"),
            other => other.to_string(),
        }
    }

    fn accept(
        &self,
        evidence: &Evidence,
        task: &Task,
        request: &ChatRequest,
    ) -> Result<Work, String> {
        let now = vin_support::now();
        let report = self.verifier.allow_documents_of(evidence).verify(evidence, now);
        // The agent knows none of the operator's settings, and must not be sold what it would then refuse.
        let for_agent = (!self.verifier.brokerages.is_empty())
            .then(|| Verifier::default().verify(evidence, now));
        if let Some(error) = report.error().or_else(|| for_agent.as_ref()?.error()) {
            tracing::warn!(receipt = %evidence.records.receipt.uri, "refused co/core records: {}", error.message);
            return Err(format!(
                "the co/core provider's records fail the check {} ({})",
                error.check.name(),
                error.code
            ));
        }
        if !self.allow_estimated_tokens
            && report.findings.iter().any(|finding| finding.code == "tokens-estimated")
        {
            return Err(
                "the co/core provider's engine seems to have failed part-way (tokens-estimated)"
                    .to_owned(),
            );
        }
        let same_limit =
            evidence.records.job.value.get("maxTokensOut") == Some(&request.max_tokens().into());
        let work = report.work.filter(|work| work.model == task.model && same_limit);
        work.ok_or_else(|| {
            "co/core ran another model, or another max_tokens, than it was asked to".to_owned()
        })
    }
}

fn request(task: &Task) -> Result<ChatRequest, BackendError> {
    let turns = task.job.prompt.messages().iter().map(|turn| (turn.role, turn.content.as_str()));
    let max_tokens =
        task.params.get("max_tokens").and_then(|limit| u32::try_from(limit.as_u64()?).ok());
    ChatRequest::salted(&task.model, &task.nonce.to_string(), turns, max_tokens.unwrap_or_default())
        .map_err(BackendError::refused)
}

/// The evidence as JSON, unless a stranger has put something in it that would make the bundle unreadable.
fn carriable(evidence: &Evidence) -> Result<Value, String> {
    // As deep as a chat completion holds it: x_vin.proof_bundle.cocore.
    let nested = serde_json::to_vec(&[[[evidence]]]).map_err(|error| error.to_string())?;
    if nested.len() > MAX_EVIDENCE_BYTES || vin_core::json::parse(&nested).is_err() {
        return Err("the co/core records are too large or too odd for a bundle to carry".to_owned());
    }
    Ok(json!(evidence))
}
