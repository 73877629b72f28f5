//! A dstack guest agent on a Unix socket and a PCCS on loopback. Intel has signed nothing that they serve.
//!
//! A test authority has, and a process that calls [`trust_test_root`] takes it for Intel.

mod authority;
mod hardware;
mod pccs;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};

use axum::Json;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use serde_json::{Value, json};
use sha2::{Digest, Sha256, Sha384};
use tokio::net::UnixListener;
use tokio::runtime::Runtime;

pub use self::hardware::Forgery;
pub use self::pccs::Pccs;
use crate::binaries::vectors;

/// The measured app, spaced so that serialising it again would change its hash.
pub const APP_COMPOSE: &str =
    "{\n    \"runner\": \"docker-compose\",\n    \"name\": \"test-node\"\n}";

/// The id of the KMS that the app booted with.
const KMS_ID: &str = "00";

/// Makes this whole process trust the test authority's root in place of Intel's, for good.
///
/// Processes that it starts are not affected; `vin-under-test-root` is a `vin` that calls this.
pub fn trust_test_root() {
    vin_tee::dangerously_replace_root(authority::AUTHORITY.root.der());
}

/// The text of a trust file that accepts the agent's app, OS and key provider.
pub fn trust_file() -> String {
    let compose_hash = hex::encode(Sha256::digest(APP_COMPOSE));
    let [mrtd, rtmr0, rtmr1, rtmr2] = hardware::OS_REGISTERS.map(hex::encode);
    format!(
        r#"schema = "vin.trust.v0"

[[app]]
compose_hash = "{compose_hash}"

[[os]]
mrtd = "{mrtd}"
rtmr0 = "{rtmr0}"
rtmr1 = "{rtmr1}"
rtmr2 = "{rtmr2}"

[[key_provider]]
name = "kms"
id = "{KMS_ID}"
"#
    )
}

/// A report of real hardware, with its collateral, from the outside test vectors.
pub fn genuine_report() -> Value {
    let read = |name: &str| std::fs::read(vectors(&format!("dstack/full-chain/{name}"))).unwrap();
    let json = |name| serde_json::from_slice::<Value>(&read(name)).unwrap();
    json!({
        "schema": "vin.dstack_report.v0",
        "quote": hex::encode(read("quote.bin")),
        "event_log": json("tcb_info.json")["event_log"],
        "app_compose": json("tcb_info.json")["app_compose"],
        "collateral": json("collateral.json"),
    })
}

/// A running agent. It ends when dropped.
pub struct Agent {
    app: Arc<App>,
    socket: PathBuf,
    /// Its own, so that a test may block on a process that calls the agent.
    runtime: Option<Runtime>,
    _dir: tempfile::TempDir,
}

struct App {
    root_key: String,
    forgery: Forgery,
    certified_at: AtomicU64,
    quotes: AtomicUsize,
    broken: AtomicBool,
}

impl Agent {
    /// An agent whose keys derive from `root_key`.
    pub fn start(root_key: &str, forgery: Forgery) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let socket = dir.path().join("agent.sock");
        let app = Arc::new(App {
            root_key: root_key.to_owned(),
            forgery,
            certified_at: 0.into(),
            quotes: 0.into(),
            broken: false.into(),
        });
        let router = axum::Router::new()
            .route("/{method}", axum::routing::post(answer))
            .with_state(app.clone());
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .enable_all()
            .build()
            .unwrap();
        let _entered = runtime.enter();
        runtime.spawn(axum::serve(UnixListener::bind(&socket).unwrap(), router).into_future());
        Self { app, socket, runtime: Some(runtime), _dir: dir }
    }

    /// The flags that make a node use this agent.
    pub fn flags(&self) -> [&str; 4] {
        ["--tee", "dstack", "--dstack-socket", self.socket.to_str().unwrap()]
    }

    /// The seed that `GetKey` gives for a path.
    pub fn seed(&self, path: &str) -> [u8; 32] {
        self.app.seed(path)
    }

    /// How many quotes it has made.
    pub fn quotes(&self) -> usize {
        self.app.quotes.load(Ordering::SeqCst)
    }

    /// Gives later quotes a PCK certificate that was issued at this Unix time, and not at 0.
    pub fn certify_at(&self, issued_at: u64) {
        self.app.certified_at.store(issued_at, Ordering::SeqCst);
    }

    /// Makes every call fail from now on.
    pub fn break_down(&self) {
        self.app.broken.store(true, Ordering::SeqCst);
    }
}

impl Drop for Agent {
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}

impl App {
    fn seed(&self, path: &str) -> [u8; 32] {
        Sha256::digest(format!("{}\n{path}", self.root_key)).into()
    }

    fn quote(&self, request: &Value) -> Option<Value> {
        let mut report_data =
            hex::decode(request["report_data"].as_str()?).ok().filter(|data| data.len() <= 64)?;
        report_data.resize(64, 0);
        self.quotes.fetch_add(1, Ordering::SeqCst);
        let (log, rtmr3) = event_log();
        let certified_at = self.certified_at.load(Ordering::SeqCst);
        let quote = hardware::quote(&rtmr3, &report_data, self.forgery, certified_at);
        Some(json!({
            "quote": hex::encode(quote),
            "event_log": log.to_string(),
            "report_data": hex::encode(report_data),
            "vm_config": vm_config().to_string(),
        }))
    }
}

/// The VM's shape, as a host states it. The registers do not follow from it.
fn vm_config() -> Value {
    json!({
        "spec_version": 1,
        "os_image_hash": hex::encode(Sha256::digest("test OS image")),
        "cpu_count": 2,
        "memory_size": 4_u64 << 30,
        "qemu_version": "9.2.0",
        "hugepages": false,
        "num_gpus": 0,
    })
}

async fn answer(
    State(app): State<Arc<App>>,
    Path(method): Path<String>,
    Json(request): Json<Value>,
) -> Result<Json<Value>, (StatusCode, Json<Value>)> {
    let reply = match method.as_str() {
        _ if app.broken.load(Ordering::SeqCst) => None,
        "GetKey" => request["path"]
            .as_str()
            .map(|path| json!({"key": hex::encode(app.seed(path)), "signature_chain": []})),
        "Info" => Some(
            json!({"app_name": "test-node", "tcb_info": json!({"app_compose": APP_COMPOSE}).to_string()}),
        ),
        "GetQuote" => app.quote(&request),
        _ => None,
    };
    reply
        .map(Json)
        .ok_or((StatusCode::BAD_REQUEST, Json(json!({"error": "the test agent refuses"}))))
}

/// A boot's events, with empty digests as current agents send them, and the register that they replay to.
fn event_log() -> (Value, Vec<u8>) {
    let hash = Sha256::digest(APP_COMPOSE);
    let provider = json!({"name": "kms", "id": KMS_ID}).to_string();
    let events: [(&str, &[u8]); 4] = [
        ("app-id", &hash[..20]),
        ("compose-hash", &hash),
        ("key-provider", provider.as_bytes()),
        ("system-ready", b""),
    ];
    let rtmr3 = events.iter().fold(vec![0; 48], |register, (name, payload)| {
        let digest =
            Sha384::digest([b"\x01\x00\x00\x08:", name.as_bytes(), b":", payload].concat());
        Sha384::new_with_prefix(register).chain_update(digest).finalize().to_vec()
    });
    let entry = |(name, payload)| json!({"imr": 3, "event_type": 0x0800_0001, "digest": "", "event": name, "event_payload": hex::encode(payload)});
    (events.into_iter().map(entry).collect(), rtmr3)
}
