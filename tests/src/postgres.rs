//! A real, throw-away PostgreSQL cluster on loopback.

use std::fs;
use std::net::TcpListener;
use std::os::unix::fs::chown;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

/// A running cluster. Its methods block, and dropping it ends the server.
pub struct Postgres {
    programs: PathBuf,
    dir: TempDir,
    port: u16,
    /// The user and group to run as, since PostgreSQL refuses root.
    account: Option<(u32, u32)>,
}

impl Postgres {
    /// The password of the user in [`Self::url`].
    pub const PASSWORD: &'static str = "throw-away p@ssword";

    /// Makes a cluster in a temporary folder and starts it on a free port.
    pub fn start() -> Result<Self> {
        let account =
            if rustix::process::geteuid().is_root() { Some((id("-u")?, id("-g")?)) } else { None };
        let port = TcpListener::bind("127.0.0.1:0")?.local_addr()?.port();
        let mut cluster = Self { programs: programs()?, dir: tempfile::tempdir()?, port, account };
        cluster.hand_over(cluster.dir.path())?;
        cluster.write("password", Self::PASSWORD)?;
        let options = [
            "--username=vin",
            "--pwfile=password",
            "--auth=scram-sha-256",
            "--no-sync",
            "--no-locale",
        ];
        run(cluster.command("initdb").args(options))?;
        cluster.resume()?;
        Ok(cluster)
    }

    /// Where it listens, without the password.
    pub fn url(&self) -> String {
        format!("postgres://vin@127.0.0.1:{}/postgres", self.port)
    }

    /// Stops the server as a crash would, with no checkpoint.
    pub fn stop(&mut self) -> Result<()> {
        run(self.command("pg_ctl").args(["stop", "--mode=immediate"])).map(drop)
    }

    /// Starts a stopped server on the same port, and waits until it takes connections.
    pub fn resume(&mut self) -> Result<()> {
        let options = format!("-p {} -h 127.0.0.1 -k '' -c shared_buffers=32MB", self.port);
        let log = self.dir.path().join("log");
        run(self.command("pg_ctl").args(["start", "--log=log", "-o", &options]))
            .map(drop)
            .with_context(|| fs::read_to_string(log).unwrap_or_default())
    }

    /// Restarts the server offering TLS, with a certificate and key in PEM.
    pub fn offer_tls(&mut self, certificate: &str, key: &str) -> Result<()> {
        self.write("data/server.crt", certificate)?;
        self.write("data/server.key", key)?;
        self.sql("ALTER SYSTEM SET ssl = on")?;
        self.stop()?;
        self.resume()
    }

    /// Runs SQL and returns what `psql` prints, bare.
    pub fn sql(&self, sql: &str) -> Result<String> {
        run(self.command("psql").env("PGPASSWORD", Self::PASSWORD).args([
            "-XAtq",
            "-c",
            sql,
            &self.url(),
        ]))
    }

    fn command(&self, program: &str) -> Command {
        let mut command = Command::new(self.programs.join(program));
        command
            .current_dir(self.dir.path())
            .env_clear()
            .env("PGDATA", self.dir.path().join("data"));
        if let Some((user, group)) = self.account {
            command.uid(user).gid(group);
        }
        command
    }

    fn write(&self, name: &str, text: &str) -> Result<()> {
        let path = self.dir.path().join(name);
        vin_support::files::create(&path, text.as_bytes())?;
        self.hand_over(&path)
    }

    fn hand_over(&self, path: &Path) -> Result<()> {
        let (user, group) = self.account.unzip();
        Ok(chown(path, user, group)?)
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        let _already_stopped = self.stop();
    }
}

fn programs() -> Result<PathBuf> {
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let installed = versions
        .map(|version| version.path().join("bin"))
        .filter(|bin| bin.join("initdb").exists());
    installed
        .max()
        .context("no PostgreSQL server under /usr/lib/postgresql; install the package postgresql")
}

fn id(which: &str) -> Result<u32> {
    Ok(run(Command::new("id").args([which, "postgres"]))?.parse()?)
}

fn run(command: &mut Command) -> Result<String> {
    let program = command.get_program().display().to_string();
    let output = command.output().with_context(|| format!("cannot run {program}"))?;
    ensure!(
        output.status.success(),
        "{program} failed: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    Ok(String::from_utf8_lossy(&output.stdout).trim().to_owned())
}
