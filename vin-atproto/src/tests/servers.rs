//! The reader and the session against a scripted server on loopback, for what a real PDS cannot be made to do.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::body::Bytes;
use axum::http::{HeaderMap, StatusCode, Uri};
use serde_json::{Value, json};

use super::{Owner, car, metadata, note, reason};
use crate::{Cid, Error, Login, Network, NetworkOptions, Record, Session, attach, attest};

#[derive(Default)]
struct Script {
    replies: VecDeque<(u16, Vec<u8>)>,
    /// The last word of each request's path, its token, and its body.
    requests: Vec<(String, String, Value)>,
}

/// Gives the scripted replies in order. When they run out, it never answers.
struct Server {
    url: String,
    script: Arc<Mutex<Script>>,
}

impl Server {
    async fn start() -> Self {
        let script = Arc::<Mutex<Script>>::default();
        let shared = Arc::clone(&script);
        let answer = move |uri: Uri, headers: HeaderMap, body: Bytes| async move {
            let token = headers
                .get("authorization")
                .map_or("", |value| value.to_str().unwrap())
                .replace("Bearer ", "");
            let name = uri.path().rsplit(['.', '/']).next().unwrap().to_owned();
            shared.lock().unwrap().requests.push((
                name,
                token,
                serde_json::from_slice(&body).unwrap_or_default(),
            ));
            let reply = shared.lock().unwrap().replies.pop_front();
            let Some((status, body)) = reply else { return std::future::pending().await };
            (StatusCode::from_u16(status).unwrap(), [("location", "/elsewhere")], body)
        };
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        tokio::spawn(axum::serve(listener, axum::Router::new().fallback(answer)).into_future());
        Self { url, script }
    }

    fn will_send(&self, status: u16, body: Vec<u8>) -> &Self {
        self.script.lock().unwrap().replies.push_back((status, body));
        self
    }

    fn will(&self, status: u16, body: impl serde::Serialize) -> &Self {
        self.will_send(status, serde_json::to_vec(&body).unwrap())
    }

    fn will_refuse(&self, code: &str) -> &Self {
        self.will(400, json!({"error": code}))
    }

    fn will_log_in(&self, number: u8) -> &Self {
        self.will(
            200,
            json!({"did": "did:plc:author", "accessJwt": format!("a{number}"), "refreshJwt": format!("r{number}")}),
        )
    }

    fn calls(&self) -> Vec<String> {
        self.script
            .lock()
            .unwrap()
            .requests
            .iter()
            .map(|(name, token, _)| format!("{name} {token}").trim().into())
            .collect()
    }

    fn options(&self, allow_private_network: bool) -> NetworkOptions {
        NetworkOptions {
            plc_url: self.url.clone(),
            allow_private_network,
            timeout: Duration::from_secs(120),
        }
    }

    fn network(&self) -> Network {
        Network::new(&self.options(true)).unwrap()
    }

    fn session(&self) -> Session {
        Session::new(Login::new(self.url.parse().unwrap(), "author.test", "secret".to_owned()))
            .unwrap()
    }
}

#[tokio::test]
async fn a_document_cannot_lead_to_this_machine_by_address_or_by_name() {
    let (server, author) = (Server::start().await, Owner::new("author"));
    let network = Network::new(&server.options(false)).unwrap();
    let https = server.url.replace("http:", "https:");
    for pds in [&server.url, &https, &https.replace("127.0.0.1", "localhost")] {
        let error = network.get_record(&author.uri("m"), &author.document(pds)).await.unwrap_err();
        assert!(
            matches!(&error, Error::Forbidden(cause) if cause.contains("--allow-private-network")),
            "{error}"
        );
    }
    let did = server.url.replace("http://127.0.0.1:", "did:web:localhost%3A").parse().unwrap();
    assert!(matches!(network.resolve(&did).await, Err(Error::Forbidden(_))));
    assert_eq!(server.calls(), [""; 0]);

    server.will(200, json!({"id": did}));
    assert_eq!(server.network().resolve(&did).await.unwrap().id(), &did);
}

#[tokio::test]
async fn redirects_huge_replies_and_answers_to_other_questions_are_refused() {
    let (server, author, other) =
        (Server::start().await, Owner::new("author"), Owner::new("other"));
    let (network, document) = (server.network(), author.document(&server.url));
    let stray = Record::new(other.uri("m"), note()).unwrap();
    server.will(302, ()).will_send(200, vec![b' '; 5 << 20]).will(200, &stray);
    for cause in ["redirects are not followed", "larger than", "asked for"] {
        assert!(
            network
                .get_record(&author.uri("m"), &document)
                .await
                .unwrap_err()
                .to_string()
                .contains(cause),
            "{cause}"
        );
    }
    server.will(200, json!({"records": [stray]})).will(200, other.document(&server.url));
    assert!(network.list_records(&document, stray.uri.collection(), None).await.is_err());
    assert!(network.resolve(&author.did).await.is_err());
    assert_eq!(
        server.calls(),
        ["getRecord", "getRecord", "getRecord", "listRecords", "did:plc:author"]
    );
}

#[tokio::test]
async fn a_handle_counts_only_if_the_account_claims_it_back() {
    let server = Server::start().await;
    let (network, url) = (server.network(), server.url.parse().unwrap());
    for (handle, claimed) in [("Author.example", true), ("other.example", false)] {
        server.will_send(200, b"did:plc:author\n".to_vec());
        server.will(200, json!({"id": "did:plc:author", "alsoKnownAs": ["at://author.example"]}));
        let refusal = Error::invalid("did:plc:author does not claim it");
        let expected = if claimed { Ok(Owner::new("author").did) } else { Err(refusal) };
        assert_eq!(network.resolve_handle_at(handle, &url).await, expected);
    }
    server.will_send(200, b"<html>".to_vec());
    assert!(matches!(
        network.resolve_handle_at("author.example", &url).await,
        Err(Error::Invalid(_))
    ));
    let guarded = Network::new(&server.options(false)).unwrap();
    assert!(matches!(
        guarded.resolve_handle_at("author.example", &url).await,
        Err(Error::Forbidden(_))
    ));
}

#[tokio::test]
async fn a_server_that_never_answers_is_given_up_on() {
    let server = Server::start().await;
    let network = Network::new(&NetworkOptions {
        timeout: Duration::from_millis(50),
        ..server.options(true)
    })
    .unwrap();
    assert!(matches!(network.resolve(&Owner::new("author").did).await, Err(Error::Unavailable(_))));
}

#[tokio::test]
async fn an_attestor_whose_pds_is_down_has_not_withdrawn() {
    let (server, author, cy) = (Server::start().await, Owner::new("author"), Owner::new("cy"));
    let proof =
        Record::new(cy.uri("m"), attest(&note(), &author.did, &metadata()).unwrap()).unwrap();
    for (status, expected) in [(200, "valid"), (503, "unavailable")] {
        server
            .will(200, author.document(&server.url))
            .will_send(200, car(&author.blocks(&attach(&note(), &proof).unwrap())));
        server.will(200, cy.document(&server.url)).will_send(status, car(&cy.blocks(&proof.value)));
        let mut evidence = server.network().gather(&author.uri("m"), &[]).await.unwrap();
        assert_eq!(reason(&evidence), expected);
        evidence.record["signatures"] =
            json!([evidence.record["signatures"][0], evidence.record["signatures"][0]]);
        assert_eq!(reason(&evidence), "not_in_repository");
    }
}

#[tokio::test]
async fn a_login_is_refreshed_and_when_that_fails_made_anew() {
    let server = Server::start().await;
    let written = json!({"cid": Cid::of_record(&note()).unwrap()});
    server
        .will_log_in(1)
        .will_refuse("RecordNotFound")
        .will_refuse("ExpiredToken")
        .will_log_in(2)
        .will(200, &written);
    server
        .will_refuse("RecordNotFound")
        .will_refuse("ExpiredToken")
        .will_refuse("ExpiredToken")
        .will_log_in(3)
        .will(200, &written);
    let session = server.session();
    for rkey in ["a", "b"] {
        session.update(&Owner::new("author").uri(rkey), |_| Ok(note())).await.unwrap();
    }
    let first = ["createSession", "getRecord", "putRecord a1", "refreshSession r1", "putRecord a2"];
    let second =
        ["getRecord", "putRecord a2", "refreshSession r2", "createSession", "putRecord a3"];
    assert_eq!(server.calls(), [first, second].concat());
    assert!(!format!("{session:?}").contains("secret"));
}

#[tokio::test]
async fn a_write_that_loses_a_race_is_made_again_on_the_winners_version() {
    let (server, uri) = (Server::start().await, Owner::new("author").uri("m"));
    let winner = Record::new(uri.clone(), json!({"theirs": 1})).unwrap();
    let merged = json!({"theirs": 1, "ours": 1});
    server
        .will_log_in(1)
        .will_refuse("RecordNotFound")
        .will_refuse("InvalidSwap")
        .will(200, &winner);
    server.will(200, json!({"cid": Cid::of_record(&merged).unwrap()}));
    let add_ours = |stored: Option<&Value>| {
        let mut record = stored.cloned().unwrap_or_default();
        record["ours"] = 1.into();
        Ok(record)
    };
    assert_eq!(server.session().update(&uri, add_ours).await.unwrap().value, merged);
    assert_eq!(
        server.script.lock().unwrap().requests.last().unwrap().2["swapRecord"],
        json!(winner.cid)
    );
}

#[test]
fn a_password_does_not_cross_a_network_in_the_clear() {
    let mut login =
        Login::new("http://pds.example".parse().unwrap(), "author.test", "secret".to_owned());
    assert!(matches!(Session::new(login.clone()), Err(Error::Forbidden(_))));
    login.allow_plain_http = true;
    assert!(Session::new(login).is_ok());
}
