//! Directories and sites that a test scripts, for what a real chain or node would not do.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};

use alloy_primitives::{B256, Bytes, U64, U256};
use alloy_sol_types::{SolCall, SolValue};
use axum::extract::{Query, State};
use axum::http::{HeaderMap, Method, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodRouter, any, get, post};
use axum::{Json, Router};
use serde_json::{Value, json};
use vin_core::NodeKey;
use vin_tests::node::{Answer, http};
use vin_tests::registry::ADDRESS;
use vin_tests::served::Served;

pub const WELL_KNOWN: &str = "/.well-known/agent-registration.json";

alloy_sol_types::sol! {
    function tokenURI(uint256 id);
}

/// A server, with the state that it answers from.
pub struct Double<T> {
    server: Served,
    state: Shared<T>,
}

type Shared<T> = Arc<Mutex<T>>;

/// A provider's JSON-RPC endpoint, with a registry behind it.
#[derive(Default)]
pub struct Provider {
    pub chain_id: u64,
    pub last_block: u64,
    pub max_span: u64,
    /// It refuses every range that reaches this block.
    pub fails_from: Option<u64>,
    pub agents: Vec<Agent>,
    /// The ranges whose logs it gave.
    pub served: Vec<(u64, u64)>,
}

pub struct Agent {
    pub block: u64,
    pub uri: String,
    pub key: Vec<u8>,
}

#[derive(Default)]
pub struct Bazaar {
    pub entries: Vec<Value>,
    /// It refuses every page from this offset.
    pub fails_from: Option<usize>,
    pub pages_served: usize,
}

#[derive(Default)]
pub struct Site {
    pub files: HashMap<String, Value>,
    /// A node that gets every other request.
    pub relays_to: Option<String>,
    pub is_down: bool,
    pub requests: usize,
}

impl<T> Double<T> {
    fn serve(state: T, route: &str, handler: MethodRouter<Shared<T>>) -> Self
    where
        T: Send + 'static,
    {
        let state = Arc::new(Mutex::new(state));
        let router = Router::new().route(route, handler).with_state(state.clone());
        Self { server: Served::start(router), state }
    }

    pub fn url(&self) -> String {
        self.server.url()
    }

    pub fn state(&self) -> MutexGuard<'_, T> {
        self.state.lock().unwrap()
    }
}

impl Provider {
    pub fn start() -> Double<Self> {
        let state = Self { chain_id: 84532, last_block: 100, max_span: 500, ..Self::default() };
        let handler = async |State(state): State<Shared<Self>>, Json(call): Json<Value>| {
            let method = call["method"].as_str().unwrap();
            Json(match state.lock().unwrap().answer(method, &call["params"][0]) {
                Some(result) => json!({"result": result}),
                None => json!({"error": {"code": -32005, "message": "limit exceeded"}}),
            })
        };
        Double::serve(state, "/", post(handler))
    }

    /// In the last block. Ids count from 0.
    pub fn register(&mut self, uri: impl ToString, key: impl AsRef<[u8]>) {
        let (uri, key) = (uri.to_string(), key.as_ref().to_vec());
        self.agents.push(Agent { block: self.last_block, uri, key });
    }

    fn answer(&mut self, method: &str, param: &Value) -> Option<Value> {
        match method {
            "eth_chainId" => Some(json!(U64::from(self.chain_id))),
            "eth_blockNumber" => Some(json!(U64::from(self.last_block))),
            "eth_getCode" => Some(json!("0x01")),
            "eth_getLogs" => self.logs(param),
            _ => {
                let data: Bytes = param["data"].as_str()?.parse().unwrap();
                let agent = &self.agents[U256::from_be_slice(&data[4..36]).to::<usize>()];
                let is_uri = data.starts_with(&tokenURICall::SELECTOR);
                let answer = if is_uri { agent.uri.as_bytes() } else { &agent.key };
                Some(json!(Bytes::from(Bytes::copy_from_slice(answer).abi_encode())))
            }
        }
    }

    fn logs(&mut self, filter: &Value) -> Option<Value> {
        let block = |name: &str| filter[name].as_str().unwrap().parse::<U64>().unwrap().to::<u64>();
        let (from, to) = (block("fromBlock"), block("toBlock"));
        if to - from >= self.max_span || self.fails_from.is_some_and(|block| to >= block) {
            return None;
        }
        self.served.push((from, to));
        let agents = self.agents.iter().enumerate();
        let ids = agents.filter(|(_, it)| (from..=to).contains(&it.block)).map(|(id, _)| id);
        let topics = &filter["topics"];
        let log = |id| json!({"topics": [topics[0], B256::from(U256::from(id)), topics[2]]});
        Some(ids.map(log).collect())
    }
}

impl Bazaar {
    /// It ignores every filter, and gives shorter pages than it is asked for.
    pub fn start(entries: Vec<Value>) -> Double<Self> {
        type Asked = Query<HashMap<String, String>>;
        let handler = async |State(state): State<Shared<Self>>, Query(query): Asked| {
            let (mut state, offset) = (state.lock().unwrap(), query["offset"].parse().unwrap());
            if state.fails_from.is_some_and(|first| offset >= first) {
                return Err(StatusCode::SERVICE_UNAVAILABLE);
            }
            state.pages_served += 1;
            let items: Vec<_> = state.entries.iter().skip(offset).take(80).collect();
            let pagination = json!({"limit": 80, "offset": offset, "total": state.entries.len()});
            Ok(Json(json!({"items": items, "pagination": pagination})))
        };
        Double::serve(Self { entries, ..Self::default() }, "/discovery/resources", get(handler))
    }

    pub fn entry(node: &str) -> Value {
        json!({"resource": format!("{node}/v1/generate"), "tags": ["vin"], "lastUpdated": 1})
    }
}

impl Site {
    pub fn start() -> Double<Self> {
        Double::serve(Self::default(), "/{*path}", any(Self::answer))
    }

    async fn answer(
        State(state): State<Shared<Self>>,
        method: Method,
        uri: Uri,
        headers: HeaderMap,
        body: axum::body::Bytes,
    ) -> Response {
        let node = {
            let mut state = state.lock().unwrap();
            state.requests += 1;
            match (state.files.get(uri.path()), &state.relays_to) {
                _ if state.is_down => return StatusCode::BAD_GATEWAY.into_response(),
                (Some(file), _) => return Json(file).into_response(),
                (None, Some(node)) => node.clone(),
                (None, None) => return StatusCode::NOT_FOUND.into_response(),
            }
        };
        let request = http().request(method, format!("{node}{uri}")).headers(headers).body(body);
        let mut answer = Answer::to(request).await;
        answer.headers.remove("transfer-encoding");
        (StatusCode::from_u16(answer.status).unwrap(), answer.headers, answer.text).into_response()
    }
}

impl Double<Site> {
    /// Serves a paid node's file under a path prefix, and gives that node's URL.
    pub fn host(&self, prefix: &str, key: NodeKey, agent: u64) -> String {
        let url = format!("{}{prefix}", self.url());
        self.state().files.insert(format!("{prefix}{WELL_KNOWN}"), file(&url, key, agent));
        url
    }

    pub fn edit(&self, prefix: &str, change: impl FnOnce(&mut Value)) {
        change(self.state().files.get_mut(&format!("{prefix}{WELL_KNOWN}")).unwrap());
    }
}

pub fn file(url: &str, key: NodeKey, agent: u64) -> Value {
    json!({
        "services": [{"name": "VIN", "endpoint": url, "node_pubkey": key}],
        "x402Support": true,
        "registrations": [{"agentId": agent, "agentRegistry": format!("eip155:84532:{ADDRESS}")}],
    })
}

pub fn key(number: u8) -> NodeKey {
    NodeKey::from_bytes([number; 32])
}
