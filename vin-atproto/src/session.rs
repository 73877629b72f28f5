//! Writing to one's own repository, with a login that renews itself.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::{Value, json};
use tokio::sync::Mutex;
use url::Url;
use vin_support::{guard, http};
use zeroize::Zeroizing;

use crate::data::{Cid, Record};
use crate::error::Error;
use crate::syntax::{AtUri, Did};
use crate::xrpc;

/// How often a write is tried when someone else keeps changing the record.
const WRITE_ATTEMPTS: usize = 3;

/// An account and the PDS that holds it.
#[derive(Clone)]
#[non_exhaustive]
pub struct Login {
    /// Lets the password travel over plain http to a host other than loopback.
    pub allow_plain_http: bool,
    /// The limit for each request.
    pub timeout: Duration,
    pds: Url,
    account: String,
    password: Zeroizing<String>,
}

impl Login {
    /// `account` is a handle, a DID or an email address. Use an app password.
    pub fn new(pds: Url, account: &str, password: String) -> Self {
        let (account, password) =
            (account.trim().trim_start_matches('@').to_owned(), Zeroizing::new(password));
        Self { allow_plain_http: false, timeout: xrpc::DEFAULT_TIMEOUT, pds, account, password }
    }
}

impl fmt::Debug for Login {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Login")
            .field("pds", &self.pds.host_str())
            .field("account", &self.account)
            .finish_non_exhaustive()
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Tokens {
    did: Did,
    access_jwt: String,
    refresh_jwt: String,
}

/// A client of the user's own PDS. It logs in on first use, and again whenever the PDS says that the login is over.
pub struct Session {
    login: Login,
    http: reqwest::Client,
    tokens: Mutex<Option<Arc<Tokens>>>,
}

impl fmt::Debug for Session {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_tuple("Session").field(&self.login).finish()
    }
}

impl Session {
    /// Checks the PDS's URL. Nothing is sent yet, so this works while the PDS is down.
    pub fn new(login: Login) -> Result<Self, Error> {
        guard::check_url(&login.pds, true)?;
        let is_local = guard::is_loopback(&login.pds);
        if login.pds.scheme() == "http" && !is_local && !login.allow_plain_http {
            let cause =
                "would get the password in the clear; use https, or pass --allow-private-network";
            return Err(Error::Forbidden(format!("{} {cause}", login.pds)));
        }
        let http = xrpc::build(
            if is_local { http::client().no_proxy() } else { http::client() },
            login.timeout,
        )?;
        Ok(Self { login, http, tokens: Mutex::default() })
    }

    /// The account's DID.
    pub async fn did(&self) -> Result<Did, Error> {
        Ok(self.tokens(None).await?.did.clone())
    }

    /// Stores what `change` makes of the record now at `uri`, unless that is the same. If someone else writes in
    /// between, `change` is run again on their version, so that nothing of theirs is lost.
    pub async fn update(
        &self,
        uri: &AtUri,
        change: impl Fn(Option<&Value>) -> Result<Value, Error>,
    ) -> Result<Record, Error> {
        let mut attempt = 1;
        loop {
            let stored = self.get(uri).await?;
            let record =
                Record::new(uri.clone(), change(stored.as_ref().map(|stored| &stored.value))?)?;
            let replaces = stored.map(|stored| stored.cid);
            if replaces == Some(record.cid) {
                return Ok(record);
            }
            match self.put(&record, replaces).await {
                Err(Error::Refused { code, .. })
                    if code == "InvalidSwap" && attempt < WRITE_ATTEMPTS =>
                {
                    attempt += 1
                }
                written => return written.map(|()| record),
            }
        }
    }

    /// Deletes a record, and says whether there was one.
    pub async fn delete(&self, uri: &AtUri) -> Result<bool, Error> {
        let existed = self.get(uri).await?.is_some();
        if existed {
            let body =
                json!({"repo": uri.did(), "collection": uri.collection(), "rkey": uri.rkey()});
            self.call::<IgnoredAny>("repo.deleteRecord", &body).await?;
        }
        Ok(existed)
    }

    pub(crate) async fn get(&self, uri: &AtUri) -> Result<Option<Record>, Error> {
        let own = self.did().await?;
        if *uri.did() != own {
            return Err(Error::Invalid(format!(
                "{uri} is not in the repository of this account, {own}"
            )));
        }
        let url = xrpc::endpoint(&self.login.pds, "repo.getRecord", &xrpc::naming("repo", uri));
        match xrpc::send(self.http.get(url.clone()), &url).await {
            Err(Error::NotFound(_)) => Ok(None),
            reply => xrpc::parse(&reply?, &url).map(Some),
        }
    }

    async fn put(&self, record: &Record, replaces: Option<Cid>) -> Result<(), Error> {
        #[derive(Deserialize)]
        struct Written {
            cid: Cid,
        }
        let Record { uri, value, .. } = record;
        let body = json!({
            "repo": uri.did(), "collection": uri.collection(), "rkey": uri.rkey(), "record": value, "swapRecord": replaces,
        });
        let Written { cid } = self.call("repo.putRecord", &body).await?;
        if cid == record.cid {
            Ok(())
        } else {
            Err(Error::Invalid(format!("the PDS altered {uri} as it stored it")))
        }
    }

    async fn call<T: DeserializeOwned>(&self, method: &str, body: &Value) -> Result<T, Error> {
        let tokens = self.tokens(None).await?;
        match self.post(method, Some(&tokens.access_jwt), Some(body)).await {
            Err(error) if ends_login(&error) => {
                self.post(method, Some(&self.tokens(Some(&tokens)).await?.access_jwt), Some(body))
                    .await
            }
            reply => reply,
        }
    }

    /// Tokens other than `stale`. The lock is held meanwhile, because a refresh token works only once.
    async fn tokens(&self, stale: Option<&Arc<Tokens>>) -> Result<Arc<Tokens>, Error> {
        let mut current = self.tokens.lock().await;
        let renewed = match &*current {
            Some(tokens) if stale.is_none_or(|stale| !Arc::ptr_eq(stale, tokens)) => {
                return Ok(Arc::clone(tokens));
            }
            Some(tokens) => {
                match self.post("server.refreshSession", Some(&tokens.refresh_jwt), None).await {
                    Err(error) if ends_login(&error) => self.log_in().await?,
                    refreshed => refreshed?,
                }
            }
            None => self.log_in().await?,
        };
        Ok(Arc::clone(current.insert(Arc::new(renewed))))
    }

    async fn log_in(&self) -> Result<Tokens, Error> {
        let body =
            json!({"identifier": self.login.account, "password": self.login.password.as_str()});
        self.post("server.createSession", None, Some(&body)).await
    }

    async fn post<T: DeserializeOwned>(
        &self,
        method: &str,
        token: Option<&str>,
        body: Option<&Value>,
    ) -> Result<T, Error> {
        let url = xrpc::endpoint(&self.login.pds, method, &[]);
        let mut request = self.http.post(url.clone());
        if let Some(token) = token {
            request = request.bearer_auth(token);
        }
        if let Some(body) = body {
            request = request.json(body);
        }
        xrpc::parse(&xrpc::send(request, &url).await?, &url)
    }
}

fn ends_login(error: &Error) -> bool {
    matches!(error, Error::Refused { status, code, .. } if *status == 401 || code == "ExpiredToken" || code == "InvalidToken")
}
