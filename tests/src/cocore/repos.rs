//! Where the double's records live: on a real PDS, or on a PDS double that is also its own PLC directory.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use axum::extract::{Query, State};
use axum::http::{HeaderMap, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use axum::{Json, Router};
use serde_json::{Value, json};
use vin_atproto::{AtUri, Record, RecordKey};

use super::signer::Signer;
use crate::pds::{Account, Pds};
use crate::served::Served;

/// The seed of the key in each of the double's DID documents.
pub(super) const DOCUMENT_KEY: u8 = 3;
const NAMES: [&str; 3] = ["lender", "borrower", "clearer"];

#[derive(Clone, Copy)]
pub enum Owner {
    Provider,
    Requester,
    Exchange,
}

/// How the PDS double fails. DID documents are served regardless.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum PdsFault {
    /// Never answers.
    Hang,
    /// Answers 502, as a proxy before a dead server would.
    Down,
    /// Has no record in this collection.
    Missing(&'static str),
    /// Misses the next record asked for, and then heals.
    Lag,
    /// Sends a body without end.
    Flood,
    /// Serves a repository proof that proves nothing.
    BadProof,
    /// Answers a request for a repository proof with its home page.
    PageForProof,
    /// Gives the same cursor with every page of a listing.
    EndlessList,
    /// Puts a number in DID documents that no bundle can carry.
    HugeNumber,
}

#[derive(Default)]
pub(super) struct Shelf {
    records: Vec<Record>,
    pub(super) fault: Option<PdsFault>,
    pub(super) reads: Vec<String>,
}

pub(super) struct Repos {
    pub(super) plc_url: String,
    pub(super) shelf: Arc<Mutex<Shelf>>,
    dids: Vec<String>,
    accounts: Vec<Account>,
    written: AtomicU64,
    _server: Option<Served>,
}

impl Repos {
    pub(super) async fn real(pds: &Pds) -> Self {
        let accounts = futures::future::join_all(NAMES.map(|name| pds.account(name))).await;
        let dids = accounts.iter().map(|account| account.did.to_string()).collect();
        Self {
            plc_url: pds.plc_url.clone(),
            shelf: Arc::default(),
            dids,
            accounts,
            written: 1.into(),
            _server: None,
        }
    }

    pub(super) fn double() -> Self {
        let shelf = Arc::<Mutex<Shelf>>::default();
        let server = Served::start(Router::new().fallback(read).with_state(shelf.clone()));
        let dids = NAMES.map(|name| format!("did:plc:{name:a<24}")).into();
        Self {
            plc_url: server.url(),
            shelf,
            dids,
            accounts: Vec::new(),
            written: 1.into(),
            _server: Some(server),
        }
    }

    pub(super) fn did(&self, owner: Owner) -> &str {
        &self.dids[owner as usize]
    }

    pub(super) fn web_did(&self) -> String {
        web_did(&self.plc_url)
    }

    /// Stores a record and gives it back as `{uri, cid, value}`.
    pub(super) async fn put(&self, owner: Owner, value: Value) -> Value {
        self.put_at(owner, self.new_record(owner, value)).await
    }

    /// Replaces any record at its address.
    pub(super) async fn put_at(&self, owner: Owner, record: Record) -> Value {
        let Record { uri, value, .. } = &record;
        if let Some(account) = self.accounts.get(owner as usize) {
            return json!(account.put(uri.collection().as_str(), uri.rkey().as_str(), value).await);
        }
        let records = &mut self.shelf.lock().unwrap().records;
        records.retain(|old| old.uri != *uri);
        records.push(record.clone());
        json!(record)
    }

    pub(super) async fn put_all(&self, owner: Owner, values: Vec<Value>) -> Vec<Value> {
        let records: Vec<_> =
            values.into_iter().map(|value| self.new_record(owner, value)).collect();
        match self.accounts.get(owner as usize) {
            Some(account) => account.create_all(&records).await,
            None => self.shelf.lock().unwrap().records.extend(records.clone()),
        }
        records.iter().map(|record| json!(record)).collect()
    }

    pub(super) async fn delete(&self, owner: Owner, uri: &AtUri) {
        match self.accounts.get(owner as usize) {
            Some(account) => account.delete(uri).await,
            None => self.shelf.lock().unwrap().records.retain(|record| record.uri != *uri),
        }
    }

    fn new_record(&self, owner: Owner, value: Value) -> Record {
        let rkey = RecordKey::tid(self.written.fetch_add(1, Ordering::Relaxed));
        let uri = format!("at://{}/{}/{rkey}", self.did(owner), value["$type"].as_str().unwrap());
        Record::new(uri.parse().unwrap(), value).unwrap()
    }
}

fn web_did(url: &str) -> String {
    format!("did:web:{}", url.trim_start_matches("http://").replace(':', "%3A"))
}

async fn read(
    State(shelf): State<Arc<Mutex<Shelf>>>,
    uri: Uri,
    headers: HeaderMap,
    Query(query): Query<HashMap<String, String>>,
) -> Response {
    assert!(!headers.contains_key("authorization"), "a credential reached the PDS");
    let (fault, mut records) = {
        let mut shelf = shelf.lock().unwrap();
        shelf.reads.push(uri.to_string());
        (shelf.fault, shelf.records.clone())
    };
    let Some(method) = uri.path().strip_prefix("/xrpc/com.atproto.") else {
        let endpoint = format!("http://{}", headers["host"].to_str().unwrap());
        let did = if uri.path() == "/.well-known/did.json" {
            web_did(&endpoint)
        } else {
            uri.path()[1..].to_owned()
        };
        let mut document = Signer::new(DOCUMENT_KEY).document(&did);
        let mut repository_key = Signer::new(5).document(&did)["verificationMethod"][0].take();
        repository_key["id"] = "#atproto".into();
        document["verificationMethod"].as_array_mut().unwrap().push(repository_key);
        document["service"] = json!([{"id": "#atproto_pds", "type": "AtprotoPersonalDataServer", "serviceEndpoint": endpoint}]);
        document["number"] = if fault == Some(PdsFault::HugeNumber) { u64::MAX } else { 0 }.into();
        return Json(document).into_response();
    };
    let asked = |name: &str, value: &str| query.get(name).is_none_or(|asked| asked == value);
    records.retain(|Record { uri, .. }| {
        asked("repo", uri.did().as_str())
            && asked("collection", uri.collection().as_str())
            && asked("rkey", uri.rkey().as_str())
    });
    match fault {
        Some(PdsFault::Hang) => std::future::pending().await,
        Some(PdsFault::Down) => return StatusCode::BAD_GATEWAY.into_response(),
        Some(PdsFault::Missing(name)) => {
            records.retain(|record| !record.uri.collection().as_str().ends_with(name))
        }
        Some(PdsFault::Lag) => {
            shelf.lock().unwrap().fault = None;
            records.clear();
        }
        Some(PdsFault::Flood) => {
            let blanks =
                futures::stream::repeat(Ok::<_, std::convert::Infallible>(vec![b' '; 1 << 16]));
            return axum::body::Body::from_stream(blanks).into_response();
        }
        Some(PdsFault::BadProof) if method == "sync.getRecord" => {
            return b"\x11\xa2\x65roots\x80\x67version\x01".into_response();
        }
        Some(PdsFault::PageForProof) if method == "sync.getRecord" => {
            return "<!doctype html>".into_response();
        }
        Some(PdsFault::EndlessList) if method == "repo.listRecords" => {
            return Json(json!({"records": records, "cursor": "again"})).into_response();
        }
        _ => {}
    }
    match (method, records.first()) {
        ("repo.listRecords", _) => {
            let is_next = |record: &&Record| {
                query.get("cursor").is_none_or(|last| record.uri.rkey().as_str() < last.as_str())
            };
            let page: Vec<_> = records.iter().rev().filter(is_next).take(100).collect();
            Json(json!({"records": page, "cursor": page.last().map(|last| last.uri.rkey())}))
                .into_response()
        }
        ("repo.getRecord", Some(record)) => Json(record).into_response(),
        ("repo.getRecord", None) => {
            (StatusCode::BAD_REQUEST, Json(json!({"error": "RecordNotFound"}))).into_response()
        }
        _ => (StatusCode::NOT_IMPLEMENTED, Json(json!({"error": "MethodNotImplemented"})))
            .into_response(),
    }
}
