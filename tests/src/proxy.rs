//! A real `vin proxy` on a free loopback port, with a state folder of its own.

use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use serde_json::Value;
use tempfile::TempDir;
use vin_chat::Dialect;

use crate::binaries::{Ran, binary_path, isolated, show_if_failing};
use crate::facilitator::PAYER_KEY;
use crate::node::{Answer, http};

/// Killed when dropped.
pub struct Proxy {
    /// Without a final slash.
    pub url: String,
    /// As it printed it.
    pub token: String,
    program: PathBuf,
    args: Vec<String>,
    process: Child,
    home: TempDir,
}

impl Proxy {
    /// It pays with [`PAYER_KEY`]. Returns once it listens.
    pub fn start(args: &[&str]) -> Self {
        Self::start_as(binary_path("vin"), args)
    }

    /// The same, with another build of `vin`.
    pub fn start_as(program: PathBuf, args: &[&str]) -> Self {
        let home = tempfile::tempdir().expect("a folder");
        let args: Vec<_> = args.iter().map(|arg| (*arg).to_owned()).collect();
        let (process, url, token) = spawn(&program, home.path(), &args);
        Self { url, token, program, args, process, home }
    }

    /// SIGKILL, and a start on the same folder and a new port.
    pub fn restart(&mut self) {
        self.kill();
        (self.process, self.url, self.token) = spawn(&self.program, self.home.path(), &self.args);
    }

    pub fn kill(&mut self) {
        drop(self.process.kill());
        drop(self.process.wait());
    }

    pub fn pid(&self) -> u32 {
        self.process.id()
    }

    pub fn state_dir(&self) -> PathBuf {
        self.home.path().join("state")
    }

    /// Its standard error so far, over all its runs.
    pub fn log(&self) -> String {
        std::fs::read_to_string(self.home.path().join("log")).unwrap_or_default()
    }

    /// Runs `vin ARGS` on its state folder, with its payer.
    pub fn vin(&self, args: &[&str]) -> Ran {
        Ran::of(vin(&self.program, self.home.path()).args(args))
    }

    /// What `vin nodes --json` gives for its own arguments.
    pub fn nodes(&self) -> Vec<Value> {
        let ran = Ran::of(
            vin(&self.program, self.home.path()).args(["nodes", "--json"]).args(&self.args),
        );
        serde_json::from_value(ran.json()).expect("a list")
    }

    /// A POST with the token, to complete and pass to [`Answer::to`].
    pub fn request(&self, dialect: Dialect, body: &Value) -> reqwest::RequestBuilder {
        http().post(format!("{}{}", self.url, dialect.route())).bearer_auth(&self.token).json(body)
    }

    /// A Chat Completions call that is not streamed.
    pub async fn ask(&self, prompt: &str) -> Answer {
        self.post(Dialect::Chat, &crate::chat::body(Dialect::Chat, prompt, false)).await
    }

    pub async fn post(&self, dialect: Dialect, body: &Value) -> Answer {
        Answer::to(self.request(dialect, body)).await
    }

    pub async fn get(&self, route: &str) -> Answer {
        Answer::to(http().get(format!("{}{route}", self.url)).bearer_auth(&self.token)).await
    }

    /// The JSON files in a folder of its state.
    pub fn files(&self, folder: &str) -> Vec<PathBuf> {
        let files = self.state_dir().join(folder).read_dir().into_iter().flatten();
        let files = files.map(|file| file.expect("a file").path());
        files.filter(|path| path.extension().is_some_and(|it| it == "json")).collect()
    }

    /// Every saved bundle. Each must pass `vin verify` with these flags.
    #[track_caller]
    pub fn bundles(&self, flags: &[&str]) -> Vec<Value> {
        let files = self.files("bundles");
        if !files.is_empty() {
            Ran::of(vin(&self.program, self.home.path()).arg("verify").args(flags).args(&files))
                .ok();
        }
        let read = |path| serde_json::from_slice(&std::fs::read(path).expect("a bundle"));
        files.iter().map(|path| read(path).expect("JSON")).collect()
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.kill();
        show_if_failing(&self.url, || self.log());
    }
}

fn vin(program: &Path, home: &Path) -> Command {
    let mut command = isolated(program, home);
    command.env("VIN_PAYER_KEY", PAYER_KEY);
    command
}

fn spawn(program: &Path, home: &Path, args: &[String]) -> (Child, String, String) {
    let log = std::fs::File::options().create(true).append(true).open(home.join("log"));
    let mut command = vin(program, home);
    command.args(["proxy", "--listen", "127.0.0.1:0"]).args(args);
    let mut process =
        command.stdout(Stdio::piped()).stderr(log.expect("a log")).spawn().expect("spawn");
    let mut banner =
        BufReader::new(process.stdout.take().expect("a pipe")).lines().map_while(Result::ok);
    let found = banner.find_map(|line| {
        let (url, token) =
            line.strip_prefix("export ANTHROPIC_BASE_URL=")?.split_once(" ANTHROPIC_API_KEY=")?;
        Some((url.to_owned(), token.to_owned()))
    });
    let Some((url, token)) = found else {
        let status = process.wait();
        panic!("the proxy ended with {status:?}: {:?}", std::fs::read_to_string(home.join("log")));
    };
    (process, url, token)
}
