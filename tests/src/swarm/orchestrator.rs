//! The real `posw-orchestrator`, with a data folder of its own.

use std::ffi::OsStr;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Arc;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

use crate::binaries::{Ran, binary};
use crate::facilitator::PAYER_KEY;
use crate::node::{Answer, http};

pub struct Orchestrator(Arc<TempDir>);

/// A finished round's `--out` folder.
pub struct Round {
    pub dir: PathBuf,
    pub ran: Ran,
    pub score: Value,
    pub nodes: Vec<Value>,
    _home: Arc<TempDir>,
}

/// `serve`, killed when dropped.
pub struct Serving {
    pub url: String,
    process: Child,
}

impl Orchestrator {
    pub fn fresh() -> Self {
        Self(Arc::new(tempfile::tempdir().expect("a folder")))
    }

    /// Its working folder.
    pub fn home(&self) -> &Path {
        self.0.path()
    }

    /// Writes a file there.
    pub fn write(&self, name: &str, text: impl ToString) {
        vin_support::files::replace(&self.home().join(name), text.to_string().as_bytes())
            .expect("a file");
    }

    pub fn command(&self, subcommand: &str) -> Command {
        let mut command = binary("posw-orchestrator", self.home());
        command.arg(subcommand).env("POSW_DATA_DIR", "data").env("VIN_PAYER_KEY", PAYER_KEY);
        command
    }

    /// Runs a round, which must succeed and pass its audit.
    #[track_caller]
    pub fn round(&self, urls: &[impl AsRef<OsStr>], flags: &[&str]) -> Round {
        let dir = tempfile::tempdir_in(self.home()).expect("a folder").keep();
        let ran = Ran::of(self.command("round").args(urls).args(flags).arg("--out").arg(&dir)).ok();
        self.audit(&dir, &[]).ok();
        let read = |name| std::fs::read(dir.join(name)).expect("a round's file");
        let (score, nodes) = (
            serde_json::from_slice(&read("score.json")),
            serde_json::from_slice(&read("nodes.json")),
        );
        Round {
            score: score.expect("a score"),
            nodes: nodes.expect("results"),
            dir,
            ran,
            _home: self.0.clone(),
        }
    }

    pub fn audit(&self, dir: &Path, flags: &[&str]) -> Ran {
        Ran::of(self.command("audit").arg(dir).arg("--json").args(flags))
    }

    pub fn serve(&self, flags: &[&str]) -> Serving {
        self.serve_logging_to(Stdio::inherit(), flags)
    }

    pub fn serve_logging_to(&self, log: impl Into<Stdio>, flags: &[&str]) -> Serving {
        let mut command = self.command("serve");
        let mut process = command
            .args(["--listen", "127.0.0.1:0"])
            .args(flags)
            .stdout(Stdio::piped())
            .stderr(log)
            .spawn()
            .expect("spawn");
        let banner = BufReader::new(process.stdout.take().expect("a pipe")).lines().next();
        let url = banner.and_then(|line| Some(line.ok()?.split_whitespace().last()?.to_owned()));
        Serving {
            url: url.unwrap_or_else(|| panic!("serve ended with {:?}", process.wait())),
            process,
        }
    }
}

impl Round {
    /// The result of one URL.
    #[track_caller]
    pub fn node(&self, url: &str) -> &Value {
        self.nodes.iter().find(|node| node["url"] == url).expect("a result for that URL")
    }
}

impl Serving {
    pub async fn get(&self, route: &str) -> Answer {
        Answer::to(http().get(format!("{}{route}", self.url))).await
    }

    /// SIGTERM, and its exit.
    pub fn stop(mut self) -> ExitStatus {
        kill_process(Pid::from_child(&self.process), Signal::TERM).expect("it is running");
        self.process.wait().expect("its exit")
    }
}

impl Drop for Serving {
    fn drop(&mut self) {
        drop(self.process.kill());
        drop(self.process.wait());
    }
}
