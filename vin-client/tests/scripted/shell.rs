//! The `vin` binary in a folder of its own.

use std::path::PathBuf;
use std::process::{Command, Stdio};

use serde_json::Value;

use crate::node::{Node, PAYER_KEY};

pub(crate) struct Shell(tempfile::TempDir);

#[derive(Debug)]
pub(crate) struct Run {
    pub(crate) code: i32,
    pub(crate) out: String,
    pub(crate) err: String,
}

impl Shell {
    pub(crate) fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub(crate) fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), content).unwrap();
    }

    pub(crate) fn read(&self, name: &str) -> Value {
        serde_json::from_slice(&std::fs::read(self.path(name)).unwrap()).unwrap()
    }

    /// `words` are split at spaces.
    pub(crate) fn vin(&self, words: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_vin"));
        command
            .args(words.split_whitespace())
            .current_dir(self.0.path())
            .stdin(Stdio::null())
            .env_clear();
        command.env("VIN_STATE_DIR", "state").env("VIN_PAYER_KEY", PAYER_KEY);
        command
    }

    pub(crate) fn run(&self, words: &str) -> Run {
        Run::of(&mut self.vin(words))
    }

    pub(crate) fn generate(&self, node: &Node, words: &str) -> Run {
        self.run(&format!("generate {} {words}", node.url))
    }

    pub(crate) fn pending(&self) -> Vec<Value> {
        serde_json::from_str(&self.run("pending --json").expect(0, "").out).unwrap()
    }
}

impl Run {
    pub(crate) fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Self {
            code: output.status.code().unwrap(),
            out: text(output.stdout),
            err: text(output.stderr),
        }
    }

    /// Asserts the exit code, and that it said these words on either stream.
    #[track_caller]
    pub(crate) fn expect(self, code: i32, words: &str) -> Self {
        assert!(self.code == code, "{words:?}: {self:#?}");
        assert!((self.out.contains(words) || self.err.contains(words)), "{words:?}: {self:#?}");
        self
    }
}
