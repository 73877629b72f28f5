//! One generation, from an admitted request to the signed reply. Both generating routes come through here.

use std::collections::HashSet;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Instant;

use axum::http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use bytes::Bytes;
use serde_json::Value;
use tokio::sync::OwnedSemaphorePermit;
use vin_core::{ActionRequest, Digest, Output, Provenance, ReceiptDraft, clean_text};
use vin_store::{Commit, Expect, Write};
use vin_support::now;
use vin_x402::{ORDERS, Order};

use crate::backend::Task;
use crate::error::ApiError;
use crate::issuer::{Draft, DraftSchema};
use crate::node::Node;
use crate::tee::Tee;

const MAX_REQUEST_ID_BYTES: usize = 256;

/// A request that the policy and the backend both take. Only [`Node::admit`] makes one.
struct Admitted {
    request: Arc<ActionRequest>,
    task: Task,
    policy_hash: Digest,
    manifest: bool,
}

pub(crate) struct Served {
    pub(crate) reply: Bytes,
    pub(crate) payment_response: Option<(HeaderName, HeaderValue)>,
}

impl Node {
    /// Generates, for a payment if the node takes one. `order` says which requests are the same purchase.
    pub(crate) async fn serve(
        self: &Arc<Self>,
        request: Arc<ActionRequest>,
        order: Order<'_>,
        headers: &HeaderMap,
    ) -> Result<Served, ApiError> {
        let id = request.request_id();
        if id.len() > MAX_REQUEST_ID_BYTES || id.chars().any(char::is_control) {
            return Err(ApiError::invalid(format!(
                "request_id must be at most {MAX_REQUEST_ID_BYTES} bytes, with no control characters"
            )));
        }
        tracing::Span::current().record("request_id", id);
        let (reply, payment_response) = match (&self.gate, self.admit(request)) {
            (None, admitted) => (self.give(admitted?).await?, None),
            (Some(gate), Ok(admitted)) => {
                let start = || {
                    self.check_report()?;
                    let (node, slot) = (self.clone(), self.slot()?);
                    // Boxed, because the gate's futures would each hold a copy of this large one.
                    Ok(Box::pin(async move {
                        let draft = node.produce(admitted, slot).await?;
                        // The report may have been renewed meanwhile, and the receipt will name the new one.
                        node.check_report()?;
                        serde_json::to_vec(&draft).map_err(ApiError::generation_failed)
                    }))
                };
                let sold = gate.sell(headers, order, start).await?;
                (sold.reply, Some(sold.header))
            }
            // It may have been sold before the model or the policies changed, and then its reply is still owed.
            (Some(gate), Err(refusal)) => {
                let sold = Box::pin(gate.resume(headers, order)).await.ok_or(refusal)??;
                (sold.reply, Some(sold.header))
            }
        };
        let omit_report = headers.get("vin-attestation").is_some_and(|value| value == "omit");
        let with_report = if omit_report { None } else { self.with_report(&reply).await };
        Ok(Served { reply: with_report.unwrap_or(reply), payment_response })
    }

    /// Every refusal by the policy or the backend, so that it comes before any payment.
    fn admit(&self, request: Arc<ActionRequest>) -> Result<Admitted, ApiError> {
        let policy = self.policies.for_request(&request)?;
        let task = Task::new(&request, policy, self.backend.as_ref())?;
        Ok(Admitted { request, task, policy_hash: policy.hash(), manifest: policy.has_manifest() })
    }

    /// A free generation. Its id is recorded only once there is a reply, so a failed one can be tried again.
    async fn give(&self, admitted: Admitted) -> Result<Bytes, ApiError> {
        let taken = || {
            let message = "this request_id has been served, or is being served; send a new one";
            ApiError::new(StatusCode::CONFLICT, "replay_detected", message)
        };
        let id = admitted.request.request_id().to_owned();
        let _serving = self.serving.enter(&id).ok_or_else(taken)?;
        if self.store.get(ORDERS, id.as_bytes(), now()).await?.is_some() {
            return Err(taken());
        }
        let draft = self.produce(admitted, self.slot()?).await?;
        let reply = self.issuer.issue(draft, None).map_err(ApiError::generation_failed)?;
        let served =
            Write::put(ORDERS, id.as_bytes(), []).until(now() + self.issuer.validity.as_secs());
        match self
            .metrics
            .timed("store", self.store.commit(vec![served.expecting(Expect::Absent)], now()))
            .await?
        {
            Commit::Applied => Ok(reply.into()),
            Commit::Conflict(_) => Err(taken()),
        }
    }

    fn check_report(&self) -> Result<(), ApiError> {
        self.issuer.tee.as_deref().map_or(Ok(()), Tee::check_fit_to_sell).map_err(|cause| {
            let message = format!("{cause}, so it sells nothing for now; nothing was charged");
            ApiError::unavailable("attestation_unavailable", message)
        })
    }

    fn slot(&self) -> Result<OwnedSemaphorePermit, ApiError> {
        let full = |_| {
            ApiError::unavailable(
                "overloaded",
                "the node's queue is full; nothing was charged; try again",
            )
        };
        self.slots.clone().try_acquire_owned().map_err(full)
    }

    async fn produce(
        &self,
        admitted: Admitted,
        _slot: OwnedSemaphorePermit,
    ) -> Result<Draft, ApiError> {
        let Admitted { request, task, policy_hash, manifest } = admitted;
        let started = Instant::now();
        let completion =
            tokio::time::timeout(self.backend_timeout, self.backend.complete(&task)).await;
        self.metrics.stage("backend", started.elapsed());
        let completion = completion
            .unwrap_or_else(|_| {
                Err(format!("the backend gave no answer within {:?}", self.backend_timeout))
            })
            .map_err(ApiError::generation_failed)?;

        let output = Output::plain(clean_text(&completion.text, task.job.max_chars));
        if output.clean_text.is_empty() {
            let is_blank = completion.text.trim().is_empty();
            let cause = if is_blank {
                "the model's answer is empty"
            } else {
                "nothing of the answer fits max_chars"
            };
            return Err(ApiError::generation_failed(cause));
        }
        let mut provenance = Provenance::new(
            self.backend.name(),
            &completion.model,
            policy_hash,
            task.job.prompt.hash(),
        );
        provenance.params = task.params;
        provenance.usage = completion.usage;
        let is_cut = || output.clean_text != clean_text(&completion.text, usize::MAX);
        provenance.truncated =
            completion.truncated || output.clean_text != completion.text.trim() && is_cut();
        provenance.details = completion.details;
        Ok(Draft {
            schema: DraftSchema::V0,
            receipt: ReceiptDraft::new(&request, &output, task.nonce),
            clean_text: output.clean_text,
            manifest,
            nonce: task.nonce,
            provenance,
            proof: completion.proof,
        })
    }

    /// The reply with the attestation report that its receipt names, if the node has one.
    async fn with_report(&self, reply: &[u8]) -> Option<Bytes> {
        let tee = self.issuer.tee.as_ref()?;
        let mut reply: Value = serde_json::from_slice(reply).ok()?;
        let report = tee
            .report(reply.pointer("/receipt/attestation/report_hash")?.as_str()?.parse().ok()?)
            .await?;
        *reply.pointer_mut("/proof_bundle/attestation_report")? =
            URL_SAFE_NO_PAD.encode(report).into();
        serde_json::to_vec(&reply).ok().map(Bytes::from)
    }
}

/// The ids of free generations under way in this process.
#[derive(Default)]
pub(crate) struct Serving(Mutex<HashSet<String>>);

struct Entered<'a>(&'a Serving, &'a str);

impl Serving {
    fn enter<'a>(&'a self, id: &'a str) -> Option<Entered<'a>> {
        let first = self.0.lock().unwrap_or_else(PoisonError::into_inner).insert(id.to_owned());
        first.then(|| Entered(self, id))
    }
}

impl Drop for Entered<'_> {
    fn drop(&mut self) {
        self.0.0.lock().unwrap_or_else(PoisonError::into_inner).remove(self.1);
    }
}
