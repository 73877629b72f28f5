//! Credentials and the `/supported` check, against a server on loopback.
#![allow(clippy::unwrap_used, clippy::indexing_slicing)]

use axum::http::{HeaderMap, StatusCode};
use axum::routing::get;
use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use p256::pkcs8::{EncodePrivateKey, LineEnding};
use serde_json::{Value, json};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use vin_x402::{Credentials, Facilitator, FacilitatorError, Network};

const KINDS: &str = r#"{"kinds": [{"x402Version": 2, "scheme": "exact", "network": "eip155:8453"},
    {"x402Version": 1, "scheme": "exact", "network": "base-sepolia"}, {"odd": true}]}"#;

/// A server's base URL, and the `Authorization` headers that it gets.
async fn serve(status: StatusCode, body: &str) -> (String, UnboundedReceiver<String>) {
    let ((seen, headers), body) = (unbounded_channel(), body.to_owned());
    let supported = move |headers: HeaderMap| async move {
        let _unread = seen
            .send(headers.get("authorization").map_or("", |it| it.to_str().unwrap()).to_owned());
        (status, body)
    };
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}/platform/x402/", listener.local_addr().unwrap());
    tokio::spawn(
        axum::serve(
            listener,
            axum::Router::new().route("/platform/x402/supported", get(supported)),
        )
        .into_future(),
    );
    (url, headers)
}

/// Checks the JWT's fields, and gives its signed part and signature.
async fn jwt(secret: &str, algorithm: &str) -> (String, Vec<u8>) {
    let (url, mut headers) = serve(StatusCode::OK, KINDS).await;
    let facilitator = Facilitator::new(&url, Credentials::cdp("key-id", secret).unwrap()).unwrap();
    facilitator.check(Network::BASE).await.unwrap();
    facilitator.check(Network::BASE).await.unwrap();
    let (first, second) = (headers.recv().await.unwrap(), headers.recv().await.unwrap());
    assert_ne!(first, second, "each call has a nonce of its own");
    let (message, signature) = first.strip_prefix("Bearer ").unwrap().rsplit_once('.').unwrap();
    let part =
        |text| serde_json::from_slice::<Value>(&URL_SAFE_NO_PAD.decode(text).unwrap()).unwrap();
    let parts: Vec<Value> = message.split('.').map(part).collect();
    assert_eq!(
        [&parts[0]["alg"], &parts[0]["kid"], &parts[0]["typ"]],
        [algorithm, "key-id", "JWT"]
    );
    let (now, uri) =
        (parts[1]["iat"].as_u64().unwrap(), format!("GET {}supported", url.replace("http://", "")));
    assert_eq!(
        parts[1],
        json!({ "sub": "key-id", "iss": "cdp", "nbf": now, "iat": now, "exp": now + 120, "uris": [uri] })
    );
    (message.to_owned(), URL_SAFE_NO_PAD.decode(signature).unwrap())
}

#[tokio::test]
async fn a_base64_cdp_secret_signs_with_eddsa() {
    let key = ed25519_dalek::SigningKey::from_bytes(&[7; 32]);
    let (message, signature) = jwt(&STANDARD.encode(key.to_keypair_bytes()), "EdDSA").await;
    key.verify_strict(message.as_bytes(), &signature.as_slice().try_into().unwrap()).unwrap();
}

#[tokio::test]
async fn a_pem_cdp_secret_signs_with_es256() {
    use p256::ecdsa::signature::Verifier;
    let key = p256::SecretKey::from_slice(&[7; 32]).unwrap();
    let (sec1, pkcs8) =
        (key.to_sec1_pem(LineEnding::CRLF).unwrap(), key.to_pkcs8_pem(LineEnding::LF).unwrap());
    for pem in [sec1.to_string(), pkcs8.replace('\n', "\\n")] {
        let (message, signature) = jwt(&pem, "ES256").await;
        let signature = p256::ecdsa::Signature::from_slice(&signature).unwrap();
        p256::ecdsa::VerifyingKey::from(key.public_key())
            .verify(message.as_bytes(), &signature)
            .unwrap();
    }
    assert!(Credentials::cdp("key-id", "neither").is_err());
}

#[tokio::test]
async fn a_network_that_it_settles_only_in_version_1_is_unsupported() {
    let (url, mut headers) = serve(StatusCode::OK, KINDS).await;
    let outcome =
        Facilitator::new(&url, Credentials::default()).unwrap().check(Network::BASE_SEPOLIA).await;
    assert!(matches!(outcome, Err(FacilitatorError::Unsupported(Network::BASE_SEPOLIA))));
    assert_eq!(headers.recv().await.unwrap(), "");
}

#[tokio::test]
async fn an_error_holds_neither_token_nor_url() {
    let (url, mut headers) = serve(StatusCode::UNAUTHORIZED, "SECRET is not a token").await;
    let facilitator =
        Facilitator::new(&format!("{url}?key=SECRET"), Credentials::bearer("SECRET\n").unwrap())
            .unwrap();
    let error = facilitator.check(Network::BASE).await.unwrap_err();
    assert_eq!(headers.recv().await.unwrap(), "Bearer SECRET");
    assert!(error.to_string().contains("check its credentials"));
    assert!(!format!("{error} {error:?} {facilitator:?}").contains("SECRET"));
}

#[tokio::test]
async fn an_oversized_reply_is_not_read() {
    let (url, _) = serve(StatusCode::OK, &format!("{KINDS}{}", " ".repeat(1 << 20))).await;
    let error = Facilitator::new(&url, Credentials::default())
        .unwrap()
        .check(Network::BASE)
        .await
        .unwrap_err();
    assert!(error.to_string().contains("larger than"));
}
