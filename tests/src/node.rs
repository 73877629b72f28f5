//! A real `vin-node` process on a free loopback port, with a data folder of its own.

use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};

use anyhow::bail;
use reqwest::header::HeaderMap;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::binaries::{Ran, binary, show_if_failing};

/// The flags and variables of a node. Its rate limit is off unless a flag sets it.
#[derive(Clone, Debug, Default)]
pub struct NodeSetup {
    flags: Vec<String>,
    variables: Vec<(String, String)>,
}

impl NodeSetup {
    pub fn flags(mut self, flags: impl IntoIterator<Item = impl ToString>) -> Self {
        self.flags.extend(flags.into_iter().map(|flag| flag.to_string()));
        self
    }

    pub fn env(mut self, name: &str, value: impl ToString) -> Self {
        self.variables.push((name.to_owned(), value.to_string()));
        self
    }

    /// Returns once the node listens. If it exits instead, the error holds its log.
    pub fn try_start(self) -> anyhow::Result<Node> {
        let home = tempfile::tempdir()?;
        let (process, url, key) = self.spawn(home.path(), "127.0.0.1:0")?;
        Ok(Node { url, key, process, setup: self, home })
    }

    #[track_caller]
    pub fn start(self) -> Node {
        self.try_start().expect("the node starts")
    }

    /// Runs `vin-node SUBCOMMAND` with these settings, in a new folder.
    pub fn run(&self, subcommand: &str) -> Ran {
        let home = tempfile::tempdir().expect("a folder");
        Ran::of(&mut self.command_with(home.path(), &[subcommand]))
    }

    /// `vin-node WORDS` with these settings, and with its data folder in `home`.
    pub fn command_with(&self, home: &Path, words: &[&str]) -> Command {
        let mut command = self.command(home, "127.0.0.1:0");
        command.args(words).args(&self.flags);
        command
    }

    fn command(&self, home: &Path, listen: &str) -> Command {
        let mut command = binary("vin-node", home);
        command
            .env("VIN_LISTEN", listen)
            .env("VIN_DATA_DIR", home.join("data"))
            .env("VIN_RATE_LIMIT", "0");
        command.envs(self.variables.clone());
        command
    }

    fn spawn(&self, home: &Path, listen: &str) -> anyhow::Result<(Child, String, String)> {
        let log = std::fs::File::options().create(true).append(true).open(home.join("log"))?;
        let mut process = self
            .command(home, listen)
            .args(&self.flags)
            .stdout(Stdio::piped())
            .stderr(log)
            .spawn()?;
        let banner =
            BufReader::new(process.stdout.take().expect("a pipe")).lines().map_while(Result::ok);
        let mut last_words =
            banner.filter_map(|line| line.split_whitespace().last().map(str::to_owned));
        match (last_words.next(), last_words.next()) {
            (Some(url), Some(key)) => Ok((process, url, key)),
            _ => bail!(
                "the node ended with {}: {}",
                process.wait()?,
                std::fs::read_to_string(home.join("log"))?
            ),
        }
    }
}

/// Killed when dropped.
#[derive(Debug)]
pub struct Node {
    /// Without a final slash.
    pub url: String,
    pub key: String,
    /// What [`Node::restart`] uses.
    pub setup: NodeSetup,
    process: Child,
    home: TempDir,
}

impl Node {
    /// With no flags, a free node on the embedded model. See also [`crate::upstream::Upstream::node`].
    pub fn setup() -> NodeSetup {
        NodeSetup::default()
    }

    pub fn pid(&self) -> u32 {
        self.process.id()
    }

    /// A scratch folder that lives as long as this value.
    pub fn home(&self) -> &Path {
        self.home.path()
    }

    pub fn data_dir(&self) -> PathBuf {
        self.home().join("data")
    }

    /// Its standard error so far, over all its runs.
    pub fn log(&self) -> String {
        std::fs::read_to_string(self.home().join("log")).unwrap_or_default()
    }

    /// Runs `vin-node ARGS` on this node's data folder and variables.
    pub fn run(&self, args: &[&str]) -> Ran {
        Ran::of(self.setup.command(self.home(), "127.0.0.1:0").args(args))
    }

    /// SIGKILL.
    pub fn kill(&mut self) {
        drop(self.process.kill());
        drop(self.process.wait());
    }

    /// SIGTERM, without waiting.
    pub fn terminate(&self) {
        kill_process(Pid::from_child(&self.process), Signal::TERM).expect("the node is running");
    }

    /// SIGHUP. Gives what the node logs until it has reloaded or failed to.
    pub async fn reload(&self) -> String {
        let before = self.log().len();
        kill_process(Pid::from_child(&self.process), Signal::HUP).expect("the node is running");
        let since = || self.log().split_off(before);
        let has_ended = |log: &str| log.contains("reloaded") || log.contains("reload failed");
        crate::eventually("it has reloaded", async || {
            since().rsplit_once('\n').is_some_and(|(lines, _)| has_ended(lines))
        })
        .await;
        since()
    }

    pub fn wait(&mut self) -> ExitStatus {
        self.process.wait().expect("the node's exit")
    }

    /// Kills it if it runs, and starts it again on the same folder and port.
    pub fn restart(&mut self) -> anyhow::Result<()> {
        self.kill();
        let listen = self.url.rsplit('/').next().unwrap_or_default().to_owned();
        // While the node is down, the system may lend its port to an outgoing connection for a moment.
        for tries_left in (0..100).rev() {
            match self.setup.spawn(self.home.path(), &listen) {
                Ok(started) => {
                    (self.process, self.url, self.key) = started;
                    break;
                }
                Err(_)
                    if tries_left > 0
                        && self
                            .log()
                            .lines()
                            .last()
                            .is_some_and(|line| line.contains("cannot listen")) =>
                {
                    std::thread::sleep(std::time::Duration::from_millis(100));
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    pub async fn get(&self, route: &str) -> Answer {
        Answer::to(http().get(format!("{}{route}", self.url))).await
    }

    pub async fn post(&self, route: &str, body: &Value) -> Answer {
        Answer::to(self.request(route).json(body)).await
    }

    /// A POST to complete and pass to [`Answer::to`].
    pub fn request(&self, route: &str) -> reqwest::RequestBuilder {
        http().post(format!("{}{route}", self.url))
    }

    /// Generates on a free node, and returns the bundle.
    pub async fn bundle(&self, request: &Value) -> Value {
        let mut answer = self.post("/v1/generate", request).await;
        assert_eq!(answer.status, 200, "{}", answer.text);
        answer.json["request"] = request.clone();
        answer.json
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.kill();
        show_if_failing(&self.url, || self.log());
    }
}

/// A client for loopback.
pub fn http() -> reqwest::Client {
    vin_support::http::client().no_proxy().tls_certs_only([]).build().expect("an HTTP client")
}

/// A whole reply.
#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    pub headers: HeaderMap,
    pub text: String,
    /// Null if the body is not JSON.
    pub json: Value,
}

impl Answer {
    pub async fn to(request: reqwest::RequestBuilder) -> Self {
        let response = request.send().await.expect("a reply");
        let (status, headers) = (response.status().as_u16(), response.headers().clone());
        let text = response.text().await.expect("a body");
        Self { status, headers, json: serde_json::from_str(&text).unwrap_or_default(), text }
    }

    /// The status and the error code.
    pub fn refusal(&self) -> (u16, &str) {
        (self.status, self.json["error"].as_str().unwrap_or_default())
    }
}

/// A request under the generic policy, with a fresh id.
pub fn request(prompt: &str) -> Value {
    json!(
        vin_core::ActionRequest::new(vin_policies::GENERIC, "generic", json!({"prompt": prompt}))
            .expect("a request")
    )
}

/// A request for a post, whose text carries a manifest.
pub fn post_request(topic: &str) -> Value {
    json!(
        vin_core::ActionRequest::new(
            vin_policies::COMPOSE_POST,
            "compose_post",
            json!({"topic": topic})
        )
        .expect("a request")
    )
}
