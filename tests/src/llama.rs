//! llama.cpp's own server on loopback, and the agent clients that call it. See `rigs/agents`.

use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use crate::binaries::{Ran, checkout};
use crate::node::NodeSetup;

/// Killed when dropped.
pub struct Llama {
    process: Child,
    url: String,
}

impl Llama {
    /// Decodes greedily where a request names no temperature. `template` is a file of the rig.
    pub fn start(template: &str) -> Self {
        Self::with(&["--temp", "0", "--chat-template-file", template])
    }

    /// The model, requantised to Q4_0 in this folder.
    pub fn cheaper_copy(folder: &Path) -> Self {
        let copy = folder.join("q4_0.gguf");
        let mut command = Command::new(rig().join(".venv/llama/bin/llama-quantize"));
        Ran::of(command.arg("--allow-requantize").arg(Self::weights()).arg(&copy).arg("Q4_0")).ok();
        Self::with(&["--model", copy.to_str().expect("a plain path")])
    }

    /// With these flags of `llama-server`.
    pub fn with(flags: &[&str]) -> Self {
        let mut command = Command::new(rig().join("llama"));
        command.args(["--port", "0"]).args(flags);
        command.current_dir(rig()).stdout(Stdio::null()).stderr(Stdio::piped());
        let mut process = command.spawn().expect("the agents rig is installed");
        let log = BufReader::new(process.stderr.take().expect("a pipe"));
        let mut lines = log.split(b'\n').map_while(Result::ok);
        let listening = lines.find_map(|line| {
            let line = String::from_utf8_lossy(&line);
            Some(line.split_once("server is listening on ")?.1.to_owned())
        });
        // A full pipe would stop the server.
        std::thread::spawn(move || lines.for_each(drop));
        let url = listening.expect("llama.cpp starts; run tests/rigs/agents/llama to see why not");
        Self { process, url }
    }

    /// The file that it serves.
    pub fn weights() -> PathBuf {
        rig().join(".venv/smollm2.gguf")
    }

    pub fn url(&self) -> &str {
        &self.url
    }

    /// A free node on this backend.
    pub fn node(&self) -> NodeSetup {
        let url = format!("{}/v1", self.url);
        NodeSetup::default().flags([
            "--backend",
            "openai",
            "--backend-url",
            &url,
            "--model",
            "smollm2",
        ])
    }
}

impl Drop for Llama {
    fn drop(&mut self) {
        drop(self.process.kill());
        drop(self.process.wait());
    }
}

/// One of the rig's scripts, in its language's interpreter.
pub fn script(name: &str) -> Command {
    let rig = rig();
    let interpreter =
        if name.ends_with(".py") { rig.join(".venv/bin/python") } else { "node".into() };
    let mut command = Command::new(interpreter);
    command.arg(name).current_dir(rig).env("NO_PROXY", "127.0.0.1");
    command
}

fn rig() -> PathBuf {
    checkout().join("tests/rigs/agents")
}
