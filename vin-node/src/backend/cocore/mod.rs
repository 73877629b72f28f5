//! `--backend cocore`: a co/core provider does the work, and its signed records are verified before anyone pays.

mod live;
mod options;
mod order;
mod records;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, ensure};
use async_trait::async_trait;
use futures::channel::mpsc::unbounded;
use futures::{FutureExt, StreamExt, future, stream};
use vin_chat::upstream::whole_message;
use vin_cocore::{ChatClient, ChatError, Pool};

use self::live::{Relay, Sender};
pub(crate) use self::options::Options;
use self::order::Order;
use self::records::RecordChecker;
use super::contract::{Abilities, Backend, Ending, Event, Events, Spec};
use super::error::{BackendError, Cause, Failure};
use super::task::Task;

/// co/core bills the operator for each token, so a longer answer is for `--max-tokens` to allow.
const MAX_TOKENS: u32 = 2048;
/// In seconds. The node has itself tried for a while by the time that it says so.
const BUSY_ENGINE_WAIT: u64 = 10;

const NO_TOOLS: &str = "are not sold here, nor are their calls and results: no co/core receipt \
                        commits to tool calls, so they could not be verified";
const NO_CONFIDENTIAL_WORKER: &str = "the confidential pool reaches no current worker: co/core's \
    chat API cannot encrypt to their keys, so expect every job to be refused; \
    use --cocore-pool verified";

pub(super) struct Bridge {
    chat: ChatClient,
    records: RecordChecker,
    pool: Pool,
    models: Vec<String>,
    /// How long after its first try a job may be sent again.
    retry_for: Duration,
    key_setting: String,
    /// Set when co/core refuses the key, and cleared when it takes it.
    is_key_refused: AtomicBool,
}

impl Bridge {
    pub(super) fn start(spec: &Spec, own: &Options, timeout: Duration) -> anyhow::Result<Self> {
        let base = spec.url.as_deref().unwrap_or(ChatClient::PUBLIC_URL);
        ensure!(
            !spec.models.is_empty(),
            "--backend cocore needs --model; {base}/models lists them"
        );
        let key_setting = spec.key_setting().to_owned();
        let api_key = spec
            .key()?
            .with_context(|| format!("--backend cocore needs an API key in {key_setting}"))?;
        Ok(Self {
            chat: ChatClient::new(&base.parse()?, &api_key, own.cocore_pool)?,
            records: RecordChecker::new(own)?,
            pool: own.cocore_pool,
            models: spec.models.clone(),
            // A job that starts too late to end in time is billed, and cannot be sold.
            retry_for: timeout / 2,
            key_setting,
            is_key_refused: AtomicBool::new(false),
        })
    }
}

/// It keeps the default of `broken_off`: a part of an answer has no records, and is never signed.
#[async_trait]
impl Backend for Bridge {
    fn models(&self) -> &[String] {
        &self.models
    }

    fn abilities(&self) -> Abilities {
        Abilities {
            params: vec!["max_tokens"],
            why_no_tools: Some(NO_TOOLS),
            images: true,
            // That pool drops it without a word.
            response_format: self.pool != Pool::ProBono,
            streams: true,
            max_tokens: Some(MAX_TOKENS),
            ..Abilities::default()
        }
    }

    fn admit(&self, task: &mut Task) -> Result<(), BackendError> {
        Order::new(task).map(drop)
    }

    /// The end comes only once the provider's records are verified. Unless `is_live`, so do the words.
    fn run(self: Arc<Self>, task: Arc<Task>, is_live: bool) -> Events {
        // It holds no more than the answer, whose size is bounded.
        let (sender, events) = unbounded();
        let work = async move {
            let ending = self.complete(&task, is_live, &sender).await;
            let _reader_left = sender.unbounded_send(ending.map(Box::new).map(Event::End));
        };
        stream::select(events, work.into_stream().filter_map(|()| future::ready(None))).boxed()
    }

    async fn check(&self) -> Result<Option<String>, Failure> {
        let (listed, key) = tokio::join!(self.chat.models(), self.chat.check_key());
        self.learn_of_key(key.as_ref().err());
        let doubt = match key {
            Ok(()) => None,
            Err(error) if error.is_key_refused() => return Err(self.explain(error)),
            Err(error) if self.is_known_to_fail() => {
                let cause = self.explain(error);
                let text = format!("the node's key was refused, and cannot be tested: {cause}");
                return Err(Cause::Unauthorized.with(text));
            }
            Err(error) => Some(format!("the key could not be tested: {}", self.explain(error))),
        };
        let listed = listed.map_err(|error| self.explain(error))?;
        match self.models.iter().find(|model| !listed.contains(model)) {
            Some(missing) => {
                Err(Cause::NotFound.with(format!("co/core does not list the model {missing:?}")))
            }
            None => Ok(doubt),
        }
    }

    fn is_known_to_fail(&self) -> bool {
        self.is_key_refused.load(Ordering::Relaxed)
    }

    fn warning(&self) -> Option<&'static str> {
        (self.pool == Pool::Confidential).then_some(NO_CONFIDENTIAL_WORKER)
    }
}

impl Bridge {
    async fn complete(
        &self,
        task: &Task,
        is_live: bool,
        sender: &Sender,
    ) -> Result<Ending, BackendError> {
        let order = Order::new(task)?;
        let mut relay = is_live.then(|| Relay::new(sender));
        let answer = self.chat.stream(&order.request, self.retry_for, |piece| {
            if let Some(relay) = &mut relay {
                relay.show(piece);
            }
        });
        let answer = answer.await;
        self.learn_of_key(answer.as_ref().err());
        let answer = answer.map_err(|error| self.sort(error))?;

        let message = whole_message(&answer.text, answer.reasoning.as_deref());
        let ending = self.records.verify(answer, task, &order).await?;
        match relay {
            Some(relay) => relay.end(&message)?,
            None => drop(sender.unbounded_send(Ok(Event::Written(message.deltas(&[]))))),
        }
        Ok(ending)
    }

    /// Most failures say nothing about the key, and leave what is known as it is.
    fn learn_of_key(&self, failure: Option<&ChatError>) {
        if failure.is_none_or(ChatError::is_key_refused) {
            self.is_key_refused.store(failure.is_some(), Ordering::Relaxed);
        }
    }

    fn sort(&self, error: ChatError) -> BackendError {
        match error {
            ChatError::Status(429) => BackendError::RateLimited(None),
            ChatError::EngineBusy => BackendError::Busy(Some(BUSY_ENGINE_WAIT)),
            _ if error.is_busy() => BackendError::Busy(None),
            _ => BackendError::Failed(self.explain(error)),
        }
    }

    /// co/core's own message is left out, in case it quotes the prompt or the key.
    fn explain(&self, error: ChatError) -> Failure {
        let setting = &self.key_setting;
        let cause = match error {
            _ if error.is_key_refused() => Cause::Unauthorized,
            ChatError::Unreachable(_) => Cause::Unreachable,
            _ => Cause::BadAnswer,
        };
        cause.with(match error {
            ChatError::LoginLapsed => format!(
                "the co/core login behind the node's key has lapsed; its operator should sign in \
                 again, and put a new key in {setting} if this one is still refused"
            ),
            _ if error.is_key_refused() => format!(
                "co/core refused the node's key; its operator should sign in again or check {setting}"
            ),
            ChatError::Refused { code, .. } => format!("co/core refused the job ({code})"),
            other => other.to_string(),
        })
    }
}
