//! How a seller proves itself to its facilitator.

use std::fmt;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use http::{HeaderValue, Method};
use p256::pkcs8::DecodePrivateKey;
use serde_json::json;
use url::{Position, Url};
use zeroize::Zeroizing;

use crate::InvalidValue;
use crate::wire::to_json;

const JWT_SECONDS: u64 = 120;

/// What goes into the `Authorization` header of calls to a facilitator. The default is nothing.
#[derive(Clone, Default)]
pub struct Credentials(Kind);

#[derive(Clone, Default)]
enum Kind {
    #[default]
    None,
    Bearer(HeaderValue),
    Cdp(String, Box<CdpKey>),
}

#[derive(Clone)]
enum CdpKey {
    Ed25519(ed25519_dalek::SigningKey),
    P256(p256::ecdsa::SigningKey),
}

impl Credentials {
    /// A fixed bearer token.
    pub fn bearer(token: &str) -> Result<Self, InvalidValue> {
        bearer(token.trim()).map(Kind::Bearer).map(Self)
    }

    /// A Coinbase CDP API key, which signs a JWT for each call. The secret is base64 (Ed25519) or PEM (P-256).
    pub fn cdp(key_id: &str, secret: &str) -> Result<Self, InvalidValue> {
        let key = CdpKey::parse(secret.trim()).ok_or_else(|| {
            InvalidValue(
                "the CDP secret must be 64 bytes in base64 (Ed25519) or a P-256 private key in PEM"
                    .to_owned(),
            )
        })?;
        Ok(Self(Kind::Cdp(key_id.trim().to_owned(), Box::new(key))))
    }

    pub(crate) fn header(
        &self,
        method: &Method,
        url: &Url,
        now: u64,
    ) -> Result<Option<HeaderValue>, InvalidValue> {
        match &self.0 {
            Kind::None => Ok(None),
            Kind::Bearer(header) => Ok(Some(header.clone())),
            Kind::Cdp(id, key) => bearer(&key.jwt(id, method, url, now)?).map(Some),
        }
    }
}

fn bearer(token: &str) -> Result<HeaderValue, InvalidValue> {
    let mut header = HeaderValue::try_from(format!("Bearer {token}"))
        .map_err(|_| InvalidValue("the facilitator's token must be one line of text".to_owned()))?;
    header.set_sensitive(true);
    Ok(header)
}

impl CdpKey {
    fn parse(secret: &str) -> Option<Self> {
        if secret.starts_with("-----") {
            // CDP's key file is JSON, so a PEM copied out of it has `\n` spelled out.
            let pem = Zeroizing::new(secret.replace("\\n", "\n"));
            let key = p256::SecretKey::from_sec1_pem(&pem)
                .or_else(|_| p256::SecretKey::from_pkcs8_pem(&pem));
            return Some(Self::P256(key.ok()?.into()));
        }
        let pair = Zeroizing::new(STANDARD.decode(secret).ok()?);
        ed25519_dalek::SigningKey::from_keypair_bytes(pair.as_slice().try_into().ok()?)
            .ok()
            .map(Self::Ed25519)
    }

    fn jwt(&self, id: &str, method: &Method, url: &Url, now: u64) -> Result<String, InvalidValue> {
        let mut nonce = [0; 16];
        getrandom::fill(&mut nonce)
            .map_err(|error| InvalidValue(format!("no random bytes: {error}")))?;
        let algorithm = if matches!(self, Self::Ed25519(_)) { "EdDSA" } else { "ES256" };
        let header =
            json!({ "alg": algorithm, "kid": id, "typ": "JWT", "nonce": hex::encode(nonce) });
        let uri = format!("{method} {}", &url[Position::BeforeHost..Position::AfterPath]);
        let claims = json!({ "sub": id, "iss": "cdp", "nbf": now, "iat": now, "exp": now + JWT_SECONDS, "uris": [uri] });
        let message = [header, claims].map(|part| URL_SAFE_NO_PAD.encode(to_json(&part))).join(".");
        let signature = match self {
            Self::Ed25519(key) => ed25519_dalek::Signer::sign(key, message.as_bytes()).to_vec(),
            Self::P256(key) => {
                let signature: p256::ecdsa::Signature =
                    p256::ecdsa::signature::Signer::sign(key, message.as_bytes());
                signature.to_vec()
            }
        };
        Ok(format!("{message}.{}", URL_SAFE_NO_PAD.encode(signature)))
    }
}

impl fmt::Debug for Credentials {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Credentials").finish_non_exhaustive()
    }
}
