//! Who may spend the wallet: a program on this machine that has the token, and no web page.

use std::io::ErrorKind;
use std::net::IpAddr;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use hyper::HeaderMap;
use hyper::header::{AUTHORIZATION, HOST, ORIGIN};
use hyper::http::uri::Authority;
use vin_core::{Digest, Nonce};
use vin_support::{files, secrets};

use super::failure::CallFailure;

const VARIABLE: &str = "VIN_PROXY_TOKEN";

/// What a client sends as its API key.
pub(crate) struct AccessToken {
    /// Hashes are compared, so that the time taken says nothing about the token.
    hash: Digest,
    /// For a shell. A token of the user's own is not printed.
    pub(crate) shown: String,
}

impl AccessToken {
    /// `VIN_PROXY_TOKEN`, or else the one in the state folder, made on first use.
    pub(crate) fn load(state_dir: &Path) -> Result<Self> {
        if let Some(token) = secrets::read(VARIABLE).context("VIN_PROXY_TOKEN_FILE")? {
            ensure!(
                token.bytes().all(|byte| byte.is_ascii_graphic()),
                "{VARIABLE} must be ASCII, without blanks"
            );
            let is_in_variable = std::env::var(VARIABLE).is_ok_and(|it| !it.trim().is_empty());
            let shown = if is_in_variable {
                "$VIN_PROXY_TOKEN"
            } else {
                "$(cat \"$VIN_PROXY_TOKEN_FILE\")"
            };
            return Ok(Self { hash: Digest::of(token), shown: shown.to_owned() });
        }
        let path = state_dir.join("proxy.token");
        match files::create(&path, format!("vin-{}\n", Nonce::random()?).as_bytes()) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            made => made.with_context(|| format!("cannot write {}", path.display()))?,
        }
        let token = secrets::unquoted(&files::read_text(&path)?).to_owned();
        ensure!(
            !token.is_empty(),
            "{} is empty; delete it, and a new token is made",
            path.display()
        );
        Ok(Self { hash: Digest::of(&token), shown: token })
    }

    pub(super) fn admit(&self, headers: &HeaderMap) -> Result<(), CallFailure> {
        let text = |name| headers.get(name).and_then(|value| value.to_str().ok());
        // A page can have its own name resolve to this machine, but then sends that name.
        let Some(host) = text(HOST.as_str()).filter(|host| is_loopback(host)) else {
            let message = "call the proxy as 127.0.0.1 or localhost; it takes no other Host";
            return Err(CallFailure::new(403, "forbidden_host", message));
        };
        if headers.get_all(ORIGIN).iter().any(|origin| *origin != format!("http://{host}")) {
            return Err(CallFailure::new(
                403,
                "forbidden_origin",
                "the proxy takes no call from a web page",
            ));
        }
        let bearer = text(AUTHORIZATION.as_str()).and_then(|value| value.split_once(' '));
        let bearer = bearer.filter(|(kind, _)| kind.eq_ignore_ascii_case("bearer"));
        let mut given = bearer.map(|(_, token)| token).into_iter().chain(text("x-api-key"));
        // A client may take the token from the same file, quotes and all.
        if !given.any(|token| Digest::of(secrets::unquoted(token)) == self.hash) {
            let message = "send the token that `vin proxy` printed at its start as the API key";
            return Err(CallFailure::new(401, "invalid_api_key", message));
        }
        Ok(())
    }
}

fn is_loopback(host: &str) -> bool {
    let authority = host.parse::<Authority>().ok().filter(|_| !host.contains('@'));
    authority.is_some_and(|authority| {
        let address = authority.host().trim_matches(['[', ']']).parse::<IpAddr>();
        address.is_ok_and(|it| it.is_loopback())
            || authority.host().eq_ignore_ascii_case("localhost")
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_that_was_saved_in_quotes_is_taken_with_or_without_them() {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("proxy.token"), "\"mine\"\n").unwrap();
        let token = AccessToken::load(folder.path()).unwrap();
        let admits = |given: &str| {
            let headers =
                [(HOST, "localhost".to_owned()), (AUTHORIZATION, format!("Bearer {given}"))];
            let headers = headers.map(|(name, value)| (name, value.parse().unwrap()));
            token.admit(&HeaderMap::from_iter(headers)).is_ok()
        };
        assert_eq!(["mine", "\"mine\"", "\"\""].map(admits), [true, true, false]);
    }
}
