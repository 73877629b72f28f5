//! From a URL to a pool of connections.

use std::net::IpAddr;
use std::time::Duration;

use deadpool_postgres::{Hook, HookError, Manager, Pool};
use tokio_postgres::config::{Host, SslMode, TargetSessionAttrs};
use tokio_postgres::{Config, NoTls};
use tokio_postgres_rustls::MakeRustlsConnect;
use vin_support::text::with_causes;

use crate::StoreError;

const CONNECTIONS: usize = 16;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// Whatever the server's defaults: `vin_commit` must see what was committed while it waited for its locks, a commit
/// must be on disk, and a replica that vanishes must not keep its locks.
const SESSION: &str = "SET default_transaction_isolation = 'read committed'; SET synchronous_commit = on;
                       SET statement_timeout = '8s'; SET idle_in_transaction_session_timeout = '8s'";

/// Reads a URL. No message repeats it, since it may hold a password.
pub(super) fn configure(url: &str, password: Option<&str>) -> Result<Config, StoreError> {
    let invalid = |cause: &str| {
        StoreError::Invalid(format!(
            "the PostgreSQL URL {cause}; write postgres://USER@HOST:5432/DATABASE"
        ))
    };
    let url = url.trim();
    if !url.starts_with("postgres://") && !url.starts_with("postgresql://") {
        return Err(invalid("has the wrong scheme"));
    }
    if url.matches('@').count() > 1 {
        return Err(invalid("has more than one @ (in a name or password it is %40)"));
    }
    // The driver knows only `require`, and here that always verifies the chain and the name.
    let url = url
        .replace("sslmode=verify-full", "sslmode=require")
        .replace("sslmode=verify-ca", "sslmode=require");
    let mut config: Config =
        url.parse().map_err(|error| invalid(&format!("is malformed ({})", with_causes(&error))))?;
    if config.get_hosts().is_empty() {
        return Err(invalid("names no host"));
    }
    if !url.contains("sslmode=") {
        let local = config.get_hosts().iter().all(is_local)
            && config.get_hostaddrs().iter().all(IpAddr::is_loopback);
        config.ssl_mode(if local { SslMode::Disable } else { SslMode::Require });
    }
    if let Some(password) = password {
        config.password(password);
    }
    if config.get_connect_timeout().is_none() {
        config.connect_timeout(CONNECT_TIMEOUT);
    }
    if config.get_application_name().is_none() {
        config.application_name("vin-node");
    }
    config.target_session_attrs(TargetSessionAttrs::ReadWrite);
    Ok(config)
}

fn is_local(host: &Host) -> bool {
    match host {
        Host::Tcp(name) => {
            name == "localhost" || name.parse().is_ok_and(|address: IpAddr| address.is_loopback())
        }
        #[cfg(unix)]
        Host::Unix(_) => true,
    }
}

/// What messages call the server.
pub(super) fn server_name(config: &Config) -> String {
    let host = match config.get_hosts().first() {
        Some(Host::Tcp(name)) => name.clone(),
        _ => "a local socket".to_owned(),
    };
    format!("PostgreSQL at {host}, port {}", config.get_ports().first().unwrap_or(&5432))
}

pub(super) fn build(config: Config) -> Result<Pool, StoreError> {
    let manager = match config.get_ssl_mode() {
        SslMode::Disable => Manager::new(config, NoTls),
        _ => Manager::new(config, tls()?),
    };
    let prepare_session = Hook::async_fn(|client, _| {
        Box::pin(async move { client.batch_execute(SESSION).await.map_err(HookError::Backend) })
    });
    let pool = Pool::builder(manager).max_size(CONNECTIONS).post_create(prepare_session).build();
    pool.map_err(|error| StoreError::Unavailable(error.to_string()))
}

fn tls() -> Result<MakeRustlsConnect, StoreError> {
    vin_support::http::install_tls_provider();
    let (tls, _unreadable) = MakeRustlsConnect::with_native_certs().map_err(|_| {
        let cause = "no trusted certificates were found for TLS; install ca-certificates or set SSL_CERT_FILE";
        StoreError::Unavailable(cause.to_owned())
    })?;
    Ok(tls)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_local_server_goes_without_tls_unasked() {
        for (url, mode) in [
            ("postgres://vin@localhost/vin", SslMode::Disable),
            ("postgres://vin@[::1]:5433/vin", SslMode::Disable),
            ("postgres://vin@db.example/vin", SslMode::Require),
            ("postgres://vin@localhost,db.example/vin", SslMode::Require),
            ("postgres://vin@db.example/vin?sslmode=disable", SslMode::Disable),
            ("postgresql://vin@127.0.0.1/vin?sslmode=verify-full", SslMode::Require),
        ] {
            assert_eq!(configure(url, None).unwrap().get_ssl_mode(), mode, "{url}");
        }
    }

    #[test]
    fn a_bad_url_is_refused_without_repeating_its_password() {
        for url in [
            "mysql://vin:hunter2@localhost/vin",
            "postgres://vin:a@hunter2@localhost/vin",
            "postgres://vin:hunter2/vin",
            "postgres://vin:hunter2@/vin",
            "postgres://vin:hunter2@localhost/vin?sslmode=maybe",
        ] {
            let message = configure(url, None).unwrap_err().to_string();
            assert!(message.contains("write postgres://"), "{message}");
            assert!(!message.contains("hunter2"), "{message}");
        }
    }
}
