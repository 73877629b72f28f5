//! Running a node for long: overload, health, reloads, web pages and a growing store.

mod capping;
mod doors;
mod earnings;
mod health;
mod overload;
mod recipe;
mod reloading;
mod stores;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use tempfile::TempDir;
use tokio::sync::Semaphore;
use vin_tests::node::{Node, NodeSetup};
use vin_tests::upstream::{Act, MODEL, Upstream};

/// A node's configuration file and its folder of policies.
struct Files(TempDir);

impl Files {
    fn new() -> Self {
        let files = Self(tempfile::tempdir().unwrap());
        std::fs::create_dir(files.path("policies")).unwrap();
        files
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn write(&self, name: &str, text: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), text).unwrap();
    }

    /// `more` follows the keys that name the backend.
    fn configure(&self, upstream: &Upstream, more: &str) {
        let backend = format!("backend = 'openai'\nbackend-url = '{}'", upstream.url());
        self.write(
            "node.toml",
            format!("policies = 'policies'\n{backend}\nmodel = '{MODEL}'\n{more}"),
        );
    }

    fn node(&self) -> NodeSetup {
        Node::setup().flags([Path::new("--config"), &self.path("node.toml")].map(Path::display))
    }

    /// Writes `cert.pem` and `key.pem`, valid from the start of one year to that of another.
    fn certify(&self, from: i32, until: i32) -> String {
        let mut params = rcgen::CertificateParams::new(["127.0.0.1".to_owned()]).unwrap();
        params.not_before = rcgen::date_time_ymd(from, 1, 1);
        params.not_after = rcgen::date_time_ymd(until, 1, 1);
        let key = rcgen::KeyPair::generate().unwrap();
        let certificate = params.self_signed(&key).unwrap().pem();
        self.write("cert.pem", &certificate);
        self.write("key.pem", key.serialize_pem());
        certificate
    }
}

const TLS: &str = "tls-cert = 'cert.pem'\ntls-key = 'key.pem'\n";

/// A `[[models]]` table on this backend.
fn model(id: &str, upstream: &Upstream) -> String {
    let url = upstream.url();
    format!(
        "\n[[models]]\nid = '{id}'\nbackend = 'openai'\nbackend-url = '{url}'\nupstream-model = '{MODEL}'\n"
    )
}

/// Keeps every call waiting until the semaphore is given a permit, and then answers as to this prompt.
fn hold(upstream: &Upstream, prompt: &str) -> Arc<Semaphore> {
    let slots = Arc::new(Semaphore::new(0));
    upstream.always(Act::InSlot(slots.clone(), Duration::ZERO, Box::new(Act::echo(prompt))));
    slots
}

fn request_for(model: &str) -> serde_json::Value {
    let mut request = vin_tests::node::request("hi");
    request["llm"] = serde_json::json!({"model_id": model});
    request
}

#[track_caller]
fn assert_says(text: &str, words: &str) {
    assert!(text.contains(words), "{words:?} is not in:\n{text}");
}
