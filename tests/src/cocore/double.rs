//! The double's chat API, and its provider.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::extract::{DefaultBodyLimit, State};
use axum::http::{HeaderMap, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use axum::{Json, Router};
use futures::stream::once;
use futures::{Stream, StreamExt};
use serde_json::{Value, json};
use tokio::sync::Semaphore;

use super::job::{self, input};
use super::repos::{self, Owner, PdsFault, Repos};
use super::signer::{self, Signer};
use crate::node::NodeSetup;
use crate::pds::Pds;
use crate::served::Served;

pub const MODEL: &str = signer::MODEL;
pub const API_KEY: &str = "cocore-key-of-the-double";
/// Untrimmed and not in NFC, so that it differs from the clean text.
pub const ANSWER: &str = " Bonjour, c\u{327}a va ?\n";

/// What the double does with one job.
#[derive(Clone)]
pub enum Act {
    /// Signs this answer and streams it.
    Answer(String),
    /// Sends the role delta, and the answer only after this long.
    Silence(Duration),
    /// Edits the receipt before it is signed.
    Missign(fn(&mut Value)),
    /// Runs another job than the one asked for, and signs that.
    Substitute(fn(&mut Value)),
    /// Edits the job's record before it is published.
    Misfile(fn(&mut Value)),
    /// Streams this text to its end, and publishes nothing.
    Unsigned(&'static str),
    /// Sends the words of another act, and its end only after [`Cocore::release`].
    Hold(Box<Act>),
    /// Writes a word every few milliseconds, for ever.
    Ramble,
    /// Signs a part of an answer with estimated token counts, as after an engine's failure.
    FailPartWay,
    /// Has [`Cocore::brokerage`] countersign, with its own key or with another.
    Countersign { genuine: bool },
    /// Has it countersign for the attestation with this URI, as after a renewal.
    CountersignFor(Value),
    /// Edits the stream of a signed answer.
    Garble(fn(String) -> String),
    /// Points to the receipt of the job before.
    ReuseReceipt,
    /// Signs `answer`, and sends a recorded `{status, headers, body}` with the new receipt's URI in it.
    Replay { reply: Value, answer: String, reasoning: Option<String> },
    /// Answers with this status and error code.
    Refuse(u16, &'static str),
}

/// A running double. Dropping it stops it.
pub struct Cocore {
    pub(super) service: Arc<Service>,
    server: Served,
}

pub(super) struct Service {
    pub(super) repos: Repos,
    signer: Signer,
    attestation: Value,
    acts: Mutex<VecDeque<Act>>,
    calls: Mutex<Vec<(String, Value)>>,
    key_refusal: Mutex<Option<Value>>,
    releases: Semaphore,
    /// Each job's receipt and authorization.
    pub(super) work: Mutex<Vec<(Value, Value)>>,
}

impl Cocore {
    /// With a PDS double of its own, which can be made to fail and gives no repository proofs.
    pub async fn start() -> Self {
        Self::with(Repos::double()).await
    }

    /// With its records on a real PDS.
    pub async fn on(pds: &Pds) -> Self {
        Self::with(Repos::real(pds).await).await
    }

    async fn with(repos: Repos) -> Self {
        let (signer, now) = (Signer::new(1), vin_support::now());
        // As older agents did (cocore pull 147): signed with an empty chain, and stored without it.
        let mut attestation = signer.attestation(now);
        attestation["mdaCertChain"] = json!([]);
        let mut attestation = signer.sign(attestation, "selfSignature");
        attestation.as_object_mut().unwrap().remove("mdaCertChain");
        let attestation = repos.put(Owner::Provider, attestation).await;
        repos.put(Owner::Provider, signer.listing(now)).await;
        repos.put(Owner::Provider, Signer::new(9).listing(now)).await;
        let (acts, calls, key_refusal, work) = Default::default();
        let releases = Semaphore::new(0);
        let service = Arc::new(Service {
            repos,
            signer,
            attestation,
            acts,
            calls,
            key_refusal,
            releases,
            work,
        });
        let models =
            axum::routing::get(async || Json(json!({"object": "list", "data": [{"id": MODEL}]})));
        let server = Served::start(
            Router::new()
                .route("/v1/models", models)
                .fallback(chat)
                .layer(DefaultBodyLimit::disable())
                .with_state(service.clone()),
        );
        Self { service, server }
    }

    /// A free node on this backend.
    pub fn node(&self) -> NodeSetup {
        self.guarded_node().flags(["--allow-private-network"])
    }

    /// As [`Cocore::node`], but with the address guard on, so that it cannot reach the records.
    pub fn guarded_node(&self) -> NodeSetup {
        let url = format!("{}/v1", self.server.url());
        let flags = [
            "--backend",
            "cocore",
            "--backend-url",
            &url,
            "--model",
            MODEL,
            "--plc-url",
            self.plc_url(),
        ];
        NodeSetup::default()
            .flags(flags)
            .env("VIN_BACKEND_API_KEY", API_KEY)
            .env("VIN_PDS_TIMEOUT", "2m")
    }

    pub fn plc_url(&self) -> &str {
        &self.service.repos.plc_url
    }

    pub fn provider(&self) -> &str {
        self.service.repos.did(Owner::Provider)
    }

    /// A `did:web` that the PDS double serves.
    pub fn brokerage(&self) -> String {
        self.service.repos.web_did()
    }

    /// Queues what to do with the next job. With nothing queued, the double signs [`ANSWER`].
    pub fn next(&self, act: Act) {
        self.service.acts.lock().unwrap().push_back(act);
    }

    /// Lets one [`Act::Hold`] end.
    pub fn release(&self) {
        self.service.releases.add_permits(1);
    }

    /// Answers every call with 401 and this body from now on, or takes the key again.
    pub fn set_key_refusal(&self, body: Option<Value>) {
        *self.service.key_refusal.lock().unwrap() = body;
    }

    /// Makes the PDS double fail from now on, or heals it.
    pub fn set_pds_fault(&self, fault: Option<PdsFault>) {
        self.service.repos.shelf.lock().unwrap().fault = fault;
    }

    /// The path and query of each request that the PDS double has had.
    pub fn pds_reads(&self) -> Vec<String> {
        self.service.repos.shelf.lock().unwrap().reads.clone()
    }

    /// The path and body of each job.
    pub fn calls(&self) -> Vec<(String, Value)> {
        self.service.calls.lock().unwrap().clone()
    }
}

impl Service {
    /// Publishes a job's records, and gives the receipt's URI.
    async fn publish(
        &self,
        request: &Value,
        answer: &str,
        edit: impl FnOnce(&mut Value),
    ) -> String {
        self.publish_edited(request, answer, |_| {}, edit).await
    }

    async fn publish_edited(
        &self,
        request: &Value,
        answer: &str,
        edit_job: fn(&mut Value),
        edit: impl FnOnce(&mut Value),
    ) -> String {
        let (now, exchange) = (vin_support::now(), self.repos.did(Owner::Exchange));
        let mut authorization = signer::authorization(now);
        authorization["exchange"] = exchange.into();
        let authorization = self.repos.put(Owner::Requester, authorization).await;
        let mut job = signer::job(&authorization, &input(request), now);
        job::add_terms(&mut job, request);
        job["acceptedExchanges"] = json!([exchange]);
        edit_job(&mut job);
        let job = self.repos.put(Owner::Requester, job).await;
        let mut receipt = signer::receipt(&job, &self.attestation, answer, now);
        job::add_schema_hash(&mut receipt, &job["value"]);
        edit(&mut receipt);
        let receipt =
            self.repos.put(Owner::Provider, self.signer.sign(receipt, "enclaveSignature")).await;
        self.work.lock().unwrap().push((receipt, authorization));
        self.last_receipt()
    }

    fn last_receipt(&self) -> String {
        self.work.lock().unwrap().last().unwrap().0["uri"].as_str().unwrap().to_owned()
    }
}

async fn chat(
    State(service): State<Arc<Service>>,
    uri: Uri,
    headers: HeaderMap,
    Json(request): Json<Value>,
) -> Response {
    if headers.get("authorization").is_none_or(|key| *key != format!("Bearer {API_KEY}")) {
        return refusal(401, "invalid_api_key");
    }
    if let Some(body) = service.key_refusal.lock().unwrap().clone() {
        return (StatusCode::UNAUTHORIZED, Json(body)).into_response();
    }
    if request.get("model").is_none() {
        return refusal(400, "model_required");
    }
    service.calls.lock().unwrap().push((uri.path().to_owned(), request.clone()));
    let act =
        service.acts.lock().unwrap().pop_front().unwrap_or_else(|| Act::Answer(ANSWER.to_owned()));
    let (act, is_held) = match act {
        Act::Hold(act) => (*act, true),
        act => (act, false),
    };
    let signed = async |answer: &str, edit: fn(&mut Value)| {
        frames(answer, &service.publish(&request, answer, edit).await)
    };
    let (silence, frames) = match act {
        Act::Answer(answer) => (Duration::ZERO, signed(&answer, |_| {}).await),
        Act::Silence(silence) => (silence, signed(ANSWER, |_| {}).await),
        Act::Missign(edit) => (Duration::ZERO, signed(ANSWER, edit).await),
        Act::Garble(edit) => (Duration::ZERO, edit(signed(ANSWER, |_| {}).await)),
        Act::Substitute(edit) => {
            let mut other = request.clone();
            edit(&mut other);
            (Duration::ZERO, frames(ANSWER, &service.publish(&other, ANSWER, |_| {}).await))
        }
        Act::Misfile(edit) => {
            let uri = service.publish_edited(&request, ANSWER, edit, |_| {}).await;
            (Duration::ZERO, frames(ANSWER, &uri))
        }
        Act::Unsigned(text) => (Duration::ZERO, frames(text, "").replace("receiptUri", "credit")),
        Act::Hold(_) => panic!("an act is held once"),
        Act::Ramble => {
            return event_stream(futures::stream::repeat(word("on ")).then(|word| async {
                tokio::time::sleep(Duration::from_millis(10)).await;
                word
            }));
        }
        Act::FailPartWay => {
            let tokens = json!({"in": input(&request).len().div_ceil(4), "out": 2});
            let uri =
                service.publish(&request, "Bonjo", |receipt| receipt["tokens"] = tokens).await;
            (Duration::ZERO, frames("Bonjo", &uri))
        }
        Act::Countersign { genuine } => {
            let (key, brokerage) = (
                Signer::new(if genuine { repos::DOCUMENT_KEY } else { 9 }),
                service.repos.web_did(),
            );
            let uri = service
                .publish(&request, ANSWER, |receipt| key.countersign(receipt, &brokerage))
                .await;
            (Duration::ZERO, frames(ANSWER, &uri))
        }
        Act::CountersignFor(attestation) => {
            let (key, brokerage) = (Signer::new(repos::DOCUMENT_KEY), service.repos.web_did());
            let witness =
                |receipt: &mut Value| key.countersign_for(attestation, receipt, &brokerage);
            (Duration::ZERO, frames(ANSWER, &service.publish(&request, ANSWER, witness).await))
        }
        Act::ReuseReceipt => (Duration::ZERO, frames(ANSWER, &service.last_receipt())),
        Act::Refuse(status, code) => return refusal(status, code),
        Act::Replay { reply, answer, reasoning } => {
            let think = |receipt: &mut Value| {
                reasoning
                    .into_iter()
                    .for_each(|text| receipt["reasoningCommitment"] = signer::hash(&text).into());
            };
            return replay(&reply, &service.publish(&request, &answer, think).await);
        }
    };
    let role = frame(
        json!({"choices": [{"index": 0, "delta": {"role": "assistant"}, "finish_reason": null}]}),
    );
    let last_frame = frames.find(r#""finish_reason":"stop""#).unwrap_or(frames.len());
    let (words, end) = frames.split_at(frames[..last_frame].rfind("data: ").unwrap_or(0));
    let (words, end) = (words.to_owned(), end.to_owned());
    let words = async move {
        tokio::time::sleep(silence).await;
        words
    };
    let end = async move {
        if is_held {
            service.releases.acquire().await.unwrap().forget();
        }
        end
    };
    event_stream(futures::stream::iter([role]).chain(once(words)).chain(once(end)))
}

fn event_stream(parts: impl Stream<Item = String> + Send + 'static) -> Response {
    let body = axum::body::Body::from_stream(parts.map(Ok::<_, std::convert::Infallible>));
    ([("content-type", "text/event-stream; charset=utf-8")], body).into_response()
}

fn word(word: &str) -> String {
    frame(json!({"choices": [{"index": 0, "delta": {"content": word}, "finish_reason": null}]}))
}

fn frames(answer: &str, receipt_uri: &str) -> String {
    let last = json!({"choices": [{"index": 0, "delta": {}, "finish_reason": "stop"}], "x_cocore": {"receiptUri": receipt_uri}});
    answer
        .split_inclusive(' ')
        .map(word)
        .chain([frame(last), "data: [DONE]\n\n".to_owned()])
        .collect()
}

fn frame(json: Value) -> String {
    format!("data: {json}\n\n")
}

fn refusal(status: u16, code: &str) -> Response {
    let error = json!({"error": {"message": "refused by the double", "type": "server_error", "code": code, "param": null}});
    (StatusCode::from_u16(status).unwrap(), Json(error)).into_response()
}

fn replay(reply: &Value, receipt_uri: &str) -> Response {
    let body = reply["body"].as_str().unwrap();
    let body = match body.split_once("at://") {
        Some((before, rest)) => {
            format!("{before}{receipt_uri}\"{}", rest.split_once('"').unwrap().1)
        }
        None => body.to_owned(),
    };
    let status =
        StatusCode::from_u16(reply["status"].as_u64().unwrap().try_into().unwrap()).unwrap();
    (status, [("content-type", reply["headers"]["content-type"].as_str().unwrap())], body)
        .into_response()
}
