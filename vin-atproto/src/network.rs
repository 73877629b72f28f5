//! Reading DID documents and records from servers that are not trusted.

use std::time::Duration;

use serde::Deserialize;
use serde::de::DeserializeOwned;
use url::Url;
use vin_support::{guard, http};

use crate::data::Record;
use crate::document::DidDocument;
use crate::error::Error;
use crate::syntax::{AtUri, Did, Nsid, split_record_uri};
use crate::xrpc;

/// A record may name a hundred signers, and their documents are all kept.
const MAX_DOCUMENT_BYTES: usize = 64 << 10;

/// How [`Network`] reaches servers. Start from `default()` and change fields.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct NetworkOptions {
    /// The directory that resolves `did:plc`. The user chose it, so it may be private or plain http.
    pub plc_url: String,
    /// Lets DID documents and records lead to plain http and to private addresses.
    pub allow_private_network: bool,
    /// The limit for each request, its body included.
    pub timeout: Duration,
}

impl Default for NetworkOptions {
    fn default() -> Self {
        Self {
            plc_url: "https://plc.directory".to_owned(),
            allow_private_network: false,
            timeout: xrpc::DEFAULT_TIMEOUT,
        }
    }
}

/// One page of a collection, in descending order of record key.
#[derive(Debug, Clone, Deserialize)]
#[non_exhaustive]
pub struct Page {
    /// The records.
    pub records: Vec<Record>,
    /// Where the next page starts. The server chooses it, so bound any loop over it.
    pub cursor: Option<String>,
}

/// [`Network`], by a name that is not also that of a chain.
pub type NetworkReader = Network;

/// Reads public data: https to public addresses only, with no proxy, redirect or credentials, and 4 MiB a reply.
///
/// Nothing is cached. Resolve an account once and pass its document to each read.
#[derive(Debug, Clone)]
pub struct Network {
    plc_url: Url,
    directory: reqwest::Client,
    guarded: reqwest::Client,
    allow_private: bool,
}

impl Network {
    /// Makes the HTTP clients. Nothing is sent yet.
    pub fn new(options: &NetworkOptions) -> Result<Self, Error> {
        let plc_url = options
            .plc_url
            .parse::<Url>()
            .ok()
            .filter(|url| matches!(url.scheme(), "http" | "https"));
        let plc_url = plc_url.ok_or_else(|| {
            Error::invalid("the PLC directory's URL must start with https:// or http://")
        })?;
        let guarded = guard::restrict(http::client(), options.allow_private_network);
        let directory =
            if guard::is_loopback(&plc_url) { http::client().no_proxy() } else { http::client() };
        Ok(Self {
            plc_url,
            directory: xrpc::build(directory, options.timeout)?,
            guarded: xrpc::build(guarded, options.timeout)?,
            allow_private: options.allow_private_network,
        })
    }

    /// Fetches the document of a `did:plc` or `did:web`, and checks that it describes that DID.
    pub async fn resolve(&self, did: &Did) -> Result<DidDocument, Error> {
        let (body, url) =
            match did.as_str().strip_prefix("did:").and_then(|rest| rest.split_once(':')) {
                Some(("plc", _)) => {
                    let url = xrpc::join(&self.plc_url, did.as_str());
                    (xrpc::send(self.directory.get(url.clone()), &url).await?, url)
                }
                Some(("web", id)) => {
                    let url = web_url(id, self.allow_private);
                    let url = url.ok_or_else(|| {
                        Error::Invalid(format!("{did} does not name a web address"))
                    })?;
                    (self.bytes(&url).await?, url)
                }
                _ => {
                    return Err(Error::Invalid(format!(
                        "{did} has no document to fetch: only did:plc and did:web do"
                    )));
                }
            };
        if body.len() > MAX_DOCUMENT_BYTES {
            return Err(Error::Invalid(format!(
                "the document of {did} is larger than {MAX_DOCUMENT_BYTES} bytes"
            )));
        }
        let document: DidDocument = xrpc::parse(&body, &url)?;
        if document.id() != did {
            return Err(Error::Invalid(format!(
                "asked for the document of {did}, and got that of {}",
                document.id()
            )));
        }
        Ok(document)
    }

    /// Parses a record's address as a person gives it, with a DID or a handle.
    ///
    /// A handle is looked up at `/.well-known/atproto-did`, not in DNS, and the account must claim it back.
    pub async fn locate(&self, address: &str) -> Result<AtUri, Error> {
        let (account, collection, rkey) = split_record_uri(address)?;
        let did = match account.parse() {
            Ok(did) => did,
            Err(_) => self.resolve_handle(account).await.map_err(|error| {
                Error::NotFound(format!(
                    "cannot resolve the handle {account} ({error}); write the account's DID"
                ))
            })?,
        };
        Ok(AtUri::new(did, collection, rkey))
    }

    async fn resolve_handle(&self, handle: &str) -> Result<Did, Error> {
        self.resolve_handle_at(handle, &handle_url(handle)?).await
    }

    pub(crate) async fn resolve_handle_at(&self, handle: &str, url: &Url) -> Result<Did, Error> {
        let did = String::from_utf8_lossy(&self.bytes(url).await?).trim().parse()?;
        let claimed = self.resolve(&did).await?.claims_handle(handle);
        if claimed { Ok(did) } else { Err(Error::Invalid(format!("{did} does not claim it"))) }
    }

    /// The record at `uri`, on the word of its owner's PDS. A missing one is [`Error::NotFound`].
    pub async fn get_record(&self, uri: &AtUri, owner: &DidDocument) -> Result<Record, Error> {
        let record: Record = self
            .json(endpoint(uri.did(), owner, "repo.getRecord", &xrpc::naming("repo", uri))?)
            .await?;
        if record.uri != *uri {
            return Err(Error::Invalid(format!("asked for {uri}, and got {}", record.uri)));
        }
        Ok(record)
    }

    /// Up to 100 records of one of the owner's collections.
    pub async fn list_records(
        &self,
        owner: &DidDocument,
        collection: &Nsid,
        cursor: Option<&str>,
    ) -> Result<Page, Error> {
        let mut query = vec![
            ("repo", owner.id().as_str()),
            ("collection", collection.as_str()),
            ("limit", "100"),
        ];
        query.extend(cursor.map(|cursor| ("cursor", cursor)));
        let page: Page =
            self.json(endpoint(owner.id(), owner, "repo.listRecords", &query)?).await?;
        match page
            .records
            .iter()
            .find(|record| record.uri.did() != owner.id() || record.uri.collection() != collection)
        {
            Some(stray) => Err(Error::Invalid(format!(
                "asked for {collection} of {}, and got {}",
                owner.id(),
                stray.uri
            ))),
            None => Ok(page),
        }
    }

    /// The CAR file that proves what is at `uri`, for [`verify_inclusion`](crate::verify_inclusion).
    pub async fn get_repository_proof(
        &self,
        uri: &AtUri,
        owner: &DidDocument,
    ) -> Result<Vec<u8>, Error> {
        self.bytes(&endpoint(uri.did(), owner, "sync.getRecord", &xrpc::naming("did", uri))?).await
    }

    async fn json<T: DeserializeOwned>(&self, url: Url) -> Result<T, Error> {
        xrpc::parse(&self.bytes(&url).await?, &url)
    }

    async fn bytes(&self, url: &Url) -> Result<Vec<u8>, Error> {
        guard::check_url(url, self.allow_private)?;
        xrpc::send(self.guarded.get(url.clone()), url).await
    }
}

fn endpoint(
    did: &Did,
    owner: &DidDocument,
    method: &str,
    query: &[(&str, &str)],
) -> Result<Url, Error> {
    if owner.id() != did {
        return Err(Error::Invalid(format!("the PDS of {} cannot speak for {did}", owner.id())));
    }
    Ok(xrpc::endpoint(&owner.pds()?, method, query))
}

fn handle_url(handle: &str) -> Result<Url, Error> {
    format!("https://{handle}/.well-known/atproto-did")
        .parse()
        .map_err(|_| Error::invalid("not a host"))
}

/// Where the document of `did:web:ID` is. Loopback has no certificate, so when it is allowed at all it is plain http.
fn web_url(id: &str, allow_private: bool) -> Option<Url> {
    let (host, path) = id.split_once(':').unwrap_or((id, ".well-known"));
    let host = host.replace("%3A", ":").replace("%3a", ":");
    let path = format!("/{}/did.json", path.replace(':', "/"));
    let at = |scheme| {
        format!("{scheme}://{host}{path}").parse::<Url>().ok().filter(|url| url.path() == path)
    };
    let url = at("https")?;
    if allow_private && guard::is_loopback(&url) { at("http") } else { Some(url) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_handle_is_a_host_and_nothing_more() {
        let url = |account| {
            handle_url(split_record_uri(&format!("at://{account}/com.example.note/a"))?.0)
        };
        assert_eq!(
            url("Author.example").unwrap().as_str(),
            "https://author.example/.well-known/atproto-did"
        );
        for bad in
            ["a.example:81", "b@a.example", "a.example?b", "a.example#b", "localhost", "127.0.0.1"]
        {
            assert!(url(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn a_did_web_maps_to_one_url() {
        let url = |id, allow| web_url(id, allow).map(String::from);
        assert_eq!(url("a.example", true).unwrap(), "https://a.example/.well-known/did.json");
        assert_eq!(
            url("a.example%3A8443:users:b", false).unwrap(),
            "https://a.example:8443/users/b/did.json"
        );
        assert_eq!(
            url("localhost%3A81", true).unwrap(),
            "http://localhost:81/.well-known/did.json"
        );
        for bad in
            ["a.example:..:b", "a.example:%2e%2e", "a.example%2Fb", "b%40a.example", ":a.example"]
        {
            assert_eq!(url(bad, true), None, "{bad}");
        }
    }
}
