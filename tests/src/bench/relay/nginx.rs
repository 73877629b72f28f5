//! Debian's nginx as an ordinary reverse proxy on loopback, with all its files in a temporary folder.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::bench::load::{PATIENCE, Server};

const PROGRAM: &str = "/usr/sbin/nginx";
const ERROR_LOG: &str = "error.log";
const PID_FILE: &str = "nginx.pid";

/// Stopped, with its workers, when dropped.
pub struct Nginx {
    master: Child,
    address: SocketAddr,
    home: TempDir,
}

impl Nginx {
    /// Returns once it listens. If it exits instead, the error holds its log.
    pub fn start(backend: SocketAddr) -> Result<Self> {
        let home = tempfile::tempdir()?;
        let address = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
        fs::write(home.path().join("nginx.conf"), config(address, backend))?;
        let master = Command::new(PROGRAM)
            .args(["-c", "nginx.conf", "-e", "stderr", "-p"])
            .arg(home.path())
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(File::create(home.path().join(ERROR_LOG))?)
            .spawn()
            .with_context(|| format!("cannot run {PROGRAM}; install the package nginx"))?;
        let mut nginx = Self { master, address, home };
        nginx.wait_until_listening()?;
        Ok(nginx)
    }

    pub fn server(&self) -> Server {
        Server { address: self.address, pid: self.master.id() }
    }

    /// Fails if nginx has warned of anything. A body spilled to disk or a lost worker would skew its figures.
    pub fn check_log(&self) -> Result<()> {
        match self.log()?.lines().next() {
            Some(warning) => bail!("nginx logged: {warning}"),
            None => Ok(()),
        }
    }

    /// It writes its pid file once it has the port.
    fn wait_until_listening(&mut self) -> Result<()> {
        let deadline = Instant::now() + PATIENCE;
        while !self.home.path().join(PID_FILE).exists() {
            if let Some(status) = self.master.try_wait()? {
                bail!("nginx ended with {status}: {}", self.log()?);
            }
            ensure!(Instant::now() < deadline, "nginx did not start: {}", self.log()?);
            std::thread::sleep(Duration::from_millis(10));
        }
        Ok(())
    }

    fn log(&self) -> Result<String> {
        Ok(fs::read_to_string(self.home.path().join(ERROR_LOG))?)
    }
}

impl Drop for Nginx {
    fn drop(&mut self) {
        // Once it has been waited for, its id may be another process's.
        if let Ok(None) = self.master.try_wait() {
            // SIGKILL would leave the workers running.
            let _it_has_just_ended = kill_process(Pid::from_child(&self.master), Signal::TERM);
            drop(self.master.wait());
        }
    }
}

fn config(address: SocketAddr, backend: SocketAddr) -> String {
    format!(
        r#"daemon off;
worker_processes auto;
pid {PID_FILE};
error_log stderr warn;
events {{
    worker_connections 768;
}}
http {{
    # The node too logs each request to a file.
    access_log access.log;
    # The built-in folders are the system's.
    client_body_temp_path body;
    proxy_temp_path proxy;
    fastcgi_temp_path fastcgi;
    uwsgi_temp_path uwsgi;
    scgi_temp_path scgi;
    client_body_buffer_size 128k;
    keepalive_requests 1000000000;
    upstream backend {{
        server {backend};
        keepalive 256;
        keepalive_requests 1000000000;
    }}
    server {{
        listen {address};
        location / {{
            proxy_pass http://backend;
            proxy_http_version 1.1;
            proxy_set_header Connection "";
            proxy_buffering off;
        }}
    }}
}}
"#
    )
}
