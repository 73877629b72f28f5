//! llama.cpp's own server on loopback, and the agent clients that call it. See `rigs/agents`.

use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::process::{Child, Command, Stdio};

use crate::binaries::checkout;
use crate::node::NodeSetup;

/// Killed when dropped.
pub struct Llama {
    process: Child,
    port: u16,
}

impl Llama {
    /// `template` is a file of the rig.
    pub fn start(template: &str) -> Self {
        // The server takes no port 0, and another test may take a free one first.
        for _ in 0..5 {
            let free = TcpListener::bind("127.0.0.1:0").and_then(|socket| socket.local_addr());
            let port = free.expect("a loopback port").port();
            let mut command = script("llama.py");
            command.arg(port.to_string()).args(["--template", template, "--greedy"]);
            let process = command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn();
            let mut llama = Self { process: process.expect("the agents rig is installed"), port };
            let said =
                BufReader::new(llama.process.stdout.as_mut().expect("a pipe")).lines().next();
            if said.is_some_and(|line| line.is_ok_and(|line| line == "ready")) {
                return llama;
            }
        }
        panic!("llama.cpp did not start; run tests/rigs/agents/llama.py to see why");
    }

    /// A free node on this backend.
    pub fn node(&self) -> NodeSetup {
        let url = format!("http://127.0.0.1:{}/v1", self.port);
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
    let rig = checkout().join("tests/rigs/agents");
    let interpreter =
        if name.ends_with(".py") { rig.join(".venv/bin/python") } else { "node".into() };
    let mut command = Command::new(interpreter);
    command.arg(name).current_dir(rig).env("NO_PROXY", "127.0.0.1");
    command
}
