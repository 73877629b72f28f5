//! The real binaries, run apart from the user's own settings and files.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use serde_json::Value;

/// The root of the checkout.
pub fn checkout() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("the tests are one folder below the root")
}

/// A file or folder of the outside test vectors, which must exist.
pub fn vectors(path: &str) -> PathBuf {
    let root = std::env::var_os("VIN_VECTORS")
        .map_or_else(|| checkout().join("../shared/data"), PathBuf::from);
    let path = root.join(path);
    assert!(path.exists(), "{} is missing; set VIN_VECTORS", path.display());
    path
}

/// Where Cargo put one of the workspace's binaries, or where `VIN_BINARIES` says that they are installed.
pub fn binary_path(name: &str) -> PathBuf {
    if let Some(folder) = std::env::var_os("VIN_BINARIES") {
        return Path::new(&folder).join(name);
    }
    let this = std::env::current_exe().expect("the path of this program");
    let found = this
        .ancestors()
        .skip(1)
        .take(2)
        .map(|folder| folder.join(name))
        .find(|path| path.is_file());
    found.unwrap_or_else(|| {
        panic!("{name} is not built; run with --workspace, or `cargo build --workspace` first")
    })
}

/// `vin`, `vin-node` or `posw-orchestrator`, with `home` as its working folder and the place of its default files.
pub fn binary(name: &str, home: &Path) -> Command {
    isolated(binary_path(name), home)
}

/// Any program, set up as [`binary`] does.
pub fn isolated(program: impl AsRef<std::ffi::OsStr>, home: &Path) -> Command {
    let mut command = Command::new(program);
    for (variable, _) in std::env::vars_os() {
        let text = variable.to_string_lossy();
        if (text.starts_with("VIN_") || text.starts_with("POSW_")) && text != "VIN_CACHE_DIR" {
            command.env_remove(variable);
        }
    }
    command.current_dir(home).stdin(Stdio::null()).env("NO_PROXY", "127.0.0.1,localhost");
    command
        .env("XDG_DATA_HOME", home)
        .env("XDG_STATE_HOME", home)
        .env("VIN_STATE_DIR", home.join("state"));
    command
}

/// Prints the end of a server's log if the test has failed.
pub(crate) fn show_if_failing(url: &str, log: impl FnOnce() -> String) {
    if std::thread::panicking() {
        let log = log();
        let lines: Vec<_> = log.lines().collect();
        let end = lines[lines.len().saturating_sub(30)..].join("\n");
        eprintln!("The end of the log of {url}:\n{end}");
    }
}

/// A command that has ended.
#[derive(Debug)]
pub struct Ran {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Ran {
    /// Runs a command to its end.
    pub fn of(command: &mut Command) -> Self {
        Self::from(command.output().unwrap_or_else(|error| panic!("{command:?}: {error}")))
    }

    /// As [`Ran::of`], with this on its standard input.
    pub fn fed(command: &mut Command, input: &[u8]) -> Self {
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .expect("spawn");
        drop(child.stdin.take().expect("a pipe").write_all(input));
        Self::from(child.wait_with_output().expect("its output"))
    }

    /// Asserts that it exited with 0.
    #[track_caller]
    pub fn ok(self) -> Self {
        assert_eq!(self.code, Some(0), "{}\n{}", self.stdout, self.stderr);
        self
    }

    /// Its standard output as JSON.
    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|error| panic!("{error}: {self:?}"))
    }
}

impl From<std::process::Output> for Ran {
    fn from(output: std::process::Output) -> Self {
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        Self {
            code: output.status.code(),
            stdout: text(&output.stdout),
            stderr: text(&output.stderr),
        }
    }
}

/// The verdict of `vin verify --json` on a document.
pub fn vin_verify(document: &Value, flags: &[&str]) -> Value {
    vin_verify_text(&document.to_string(), flags)
}

/// The same, on a file's text.
pub fn vin_verify_text(text: &str, flags: &[&str]) -> Value {
    let mut command = binary("vin", &std::env::temp_dir());
    let ran = Ran::fed(command.args(["verify", "-", "--json"]).args(flags), text.as_bytes());
    let verdict = ran.json();
    assert_eq!(ran.code, Some(if verdict["valid"] == true { 0 } else { 1 }), "{ran:?}");
    verdict
}

/// A program of the rigs' Python environment.
pub fn python_tool(name: &str) -> Command {
    Command::new(checkout().join("tests/rigs/.venv/bin").join(name))
}

/// The independent verifier of `examples/js`, on a text.
pub fn verify_in_javascript(text: &str, flags: &[&str]) -> Ran {
    let script = checkout().join("examples/js/verify.mjs");
    Ran::fed(Command::new("node").arg(script).arg("-").args(flags), text.as_bytes())
}
