//! AT Protocol records through the real commands: as files, and on the reference PDS.

mod files;
mod orchestrator;
mod publishing;

use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use axum::http::StatusCode;
use serde_json::{Value, json};
use tempfile::TempDir;
use vin_core::SecretKey;
use vin_core::posw::Score;
use vin_tests::binaries::{Ran, binary};
use vin_tests::pds::{self, Account, Pds};
use vin_tests::served::Served;

/// Someone with a home folder, and the settings that their commands get.
struct User {
    home: TempDir,
    settings: Vec<(&'static str, String)>,
}

impl User {
    fn new() -> Self {
        Self { home: tempfile::tempdir().unwrap(), settings: Vec::new() }
    }

    fn reading(pds: &Pds) -> Self {
        Self::new().with("PLC_URL", &pds.plc_url).with("ALLOW_PRIVATE_NETWORK", "true")
    }

    fn of(pds: &Pds, account: &Account) -> Self {
        Self::reading(pds)
            .with("PDS", &pds.url)
            .with("PDS_ACCOUNT", &account.handle)
            .with("PDS_PASSWORD", &account.password)
    }

    fn with(mut self, name: &'static str, value: &str) -> Self {
        self.settings.push((name, value.to_owned()));
        self
    }

    fn command(&self, program: &str) -> Command {
        let mut command = binary(program, self.home.path());
        for (name, value) in &self.settings {
            let prefix = if program == "vin" || *name == "PDS_PASSWORD" { "VIN" } else { "POSW" };
            command.env(format!("{prefix}_{name}"), value);
        }
        command
    }

    /// Runs `vin` with these words, none of which may hold a space.
    fn vin(&self, words: &str) -> Ran {
        Ran::of(self.command("vin").args(words.split_whitespace()))
    }

    /// What a command that succeeds prints.
    #[track_caller]
    fn output(&self, words: &str) -> String {
        self.vin(words).ok().stdout.trim().to_owned()
    }

    #[track_caller]
    fn fails(&self, words: &str, code: i32, cause: &str) {
        let ran = self.vin(words);
        assert!(ran.code == Some(code), "{words}: {ran:?}");
        assert!((ran.stderr.contains(cause) || ran.stdout.contains(cause)), "{words}: {ran:?}");
    }

    #[track_caller]
    fn verdict(&self, words: &str) -> Value {
        let ran = self.vin(&format!("atproto verify --json {words}"));
        assert_eq!(ran.code, Some(i32::from(ran.json()["valid"] != true)), "{ran:?}");
        ran.json()
    }

    /// The verdict's reason, or `valid`.
    #[track_caller]
    fn reason(&self, words: &str) -> String {
        self.verdict(words)["reason"].as_str().unwrap_or("valid").to_owned()
    }

    fn write(&self, name: impl AsRef<Path>, content: impl ToString) {
        std::fs::write(self.home.path().join(name), content.to_string()).unwrap();
    }

    fn read(&self, name: impl AsRef<Path>) -> Value {
        serde_json::from_slice(&std::fs::read(self.home.path().join(name)).unwrap()).unwrap()
    }

    /// What the npm implementation says of each signature in a file, after checking it against `lexicons/` if asked.
    async fn second_opinion(&self, file: &str, with_lexicons: bool) -> Vec<bool> {
        let mut script = pds::script("verify.mjs");
        script
            .arg(self.home.path().join(file))
            .args(with_lexicons.then(|| self.home.path().join("lexicons")));
        let verdict = Ran::from(script.output().await.unwrap()).ok().json();
        verdict["entries"].as_array().unwrap().iter().map(|entry| entry["ok"] == true).collect()
    }
}

/// A score with fractions in it, which a PDS would refuse.
fn score(round_id: &str) -> Value {
    let figures = json!({
        "round_id": round_id, "nodes_tested": 3, "confidence": 0.1 + 0.2, "signals": {"completion_rate": 2.0 / 3.0},
        "valid_until": vin_support::now() + 3600,
    });
    Score::sign(figures.as_object().unwrap().clone(), &SecretKey::from_seed(&[7; 32]))
        .unwrap()
        .as_json()
        .clone()
}

fn note() -> Value {
    json!({"$type": "com.example.note", "text": "slack water at noon ❤️", "bytes": {"$bytes": "AQID"}})
}

/// Counts requests, and answers each with this status and no body, or never.
fn counting_server(status: Option<StatusCode>) -> (Served, Arc<AtomicUsize>) {
    let requests = Arc::new(AtomicUsize::new(0));
    let counter = Arc::clone(&requests);
    let answer = move || async move {
        counter.fetch_add(1, Ordering::SeqCst);
        if let Some(status) = status { status } else { std::future::pending().await }
    };
    (Served::start(axum::Router::new().fallback(answer)), requests)
}
