//! DID documents: an account's keys and its PDS.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use url::Url;

use crate::data::from_base64;
use crate::error::{Error, quoted};
use crate::keys::{Curve, PublicKey, from_multibase};
use crate::syntax::Did;

/// A DID document, kept as it was received.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Value", into = "Value")]
pub struct DidDocument {
    id: Did,
    json: Value,
}

impl DidDocument {
    /// The DID that the document says it describes. Compare it with the one that was asked for.
    pub fn id(&self) -> &Did {
        &self.id
    }

    /// The key `#fragment`, from `verificationMethod` or `assertionMethod`.
    pub fn key(&self, fragment: &str) -> Result<PublicKey, Error> {
        let name = quoted(&format!("#{fragment}"));
        let method = self.methods().find(|method| self.is_named(method, fragment));
        let method =
            method.ok_or_else(|| Error::NotFound(format!("{} lists no key {name}", self.id)))?;
        public_key(method).ok_or_else(|| {
            Error::Invalid(format!("{name} of {} is not a P-256 or K-256 key", self.id))
        })
    }

    /// Every P-256 and K-256 key in order, whether written as a Multikey, in the legacy form or as a JWK.
    pub fn keys(&self) -> impl Iterator<Item = PublicKey> {
        self.methods().filter_map(public_key)
    }

    /// Where the account's repository is. The URL is the account's claim: fetch it only through [`crate::Network`].
    pub fn pds(&self) -> Result<Url, Error> {
        let service = self.list("service").find(|service| self.is_named(service, "atproto_pds"));
        let url =
            service.and_then(|service| service.get("serviceEndpoint")?.as_str()?.parse().ok());
        url.filter(|url: &Url| matches!(url.scheme(), "http" | "https")).ok_or_else(|| {
            Error::Invalid(format!(
                "the DID document of {} names no PDS with an HTTP address",
                self.id
            ))
        })
    }

    pub(crate) fn claims_handle(&self, handle: &str) -> bool {
        let claimed =
            self.list("alsoKnownAs").find_map(|name| name.as_str()?.strip_prefix("at://"));
        claimed.is_some_and(|claimed| claimed.eq_ignore_ascii_case(handle))
    }

    fn methods(&self) -> impl Iterator<Item = &Value> {
        self.list("verificationMethod").chain(self.list("assertionMethod"))
    }

    fn list(&self, name: &'static str) -> impl Iterator<Item = &Value> {
        self.json.get(name).and_then(Value::as_array).into_iter().flatten()
    }

    fn is_named(&self, entry: &Value, fragment: &str) -> bool {
        let id = entry.get("id").and_then(Value::as_str).and_then(|id| id.split_once('#'));
        id.is_some_and(|(did, name)| {
            name == fragment && (did.is_empty() || did == self.id.as_str())
        })
    }
}

fn public_key(method: &Value) -> Option<PublicKey> {
    if let Some(jwk) = method.get("publicKeyJwk") {
        let curve = match jwk.get("crv")?.as_str()? {
            "P-256" => Curve::P256,
            "secp256k1" => Curve::K256,
            _ => return None,
        };
        let coordinate =
            |name| from_base64(jwk.get(name)?.as_str()?).filter(|bytes| bytes.len() == 32);
        return PublicKey::from_point(
            curve,
            &[vec![4], coordinate("x")?, coordinate("y")?].concat(),
        );
    }
    let text = method.get("publicKeyMultibase")?.as_str()?;
    // The legacy form is a bare point, whose curve only the type tells.
    match method.get("type")?.as_str()? {
        "Multikey" => PublicKey::from_multikey(text),
        "EcdsaSecp256r1VerificationKey2019" => {
            PublicKey::from_point(Curve::P256, &from_multibase(text)?)
        }
        "EcdsaSecp256k1VerificationKey2019" => {
            PublicKey::from_point(Curve::K256, &from_multibase(text)?)
        }
        _ => None,
    }
}

impl TryFrom<Value> for DidDocument {
    type Error = Error;

    fn try_from(json: Value) -> Result<Self, Error> {
        let id = json
            .get("id")
            .and_then(Value::as_str)
            .ok_or_else(|| Error::invalid("a DID document needs an id"))?;
        Ok(Self { id: id.parse()?, json })
    }
}

impl From<DidDocument> for Value {
    fn from(document: DidDocument) -> Self {
        document.json
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::SigningKey;
    use crate::data::to_base64;

    #[test]
    fn keys_are_found_in_every_form_and_only_under_their_own_did() {
        let key = SigningKey::from_bytes(Curve::P256, &[7; 32]).unwrap().public_key();
        let multikey = key.to_string().replace("did:key:", "");
        let point = p256::ecdsa::VerifyingKey::from_sec1_bytes(&key.to_sec1_bytes())
            .unwrap()
            .to_sec1_point(false);
        let point = point.as_bytes();
        let legacy = format!("z{}", bs58::encode(point).into_string());
        let document = DidDocument::try_from(json!({
            "id": "did:web:a.example",
            "verificationMethod": [
                {"id": "#legacy", "type": "EcdsaSecp256r1VerificationKey2019", "publicKeyMultibase": legacy},
                {"id": "#jwk", "publicKeyJwk": {"crv": "P-256", "x": to_base64(&point[1..33]), "y": to_base64(&point[33..])}},
                {"id": "did:web:b.example#foreign", "type": "Multikey", "publicKeyMultibase": multikey},
            ],
            "assertionMethod": ["#legacy", {"id": "did:web:a.example#own", "type": "Multikey", "publicKeyMultibase": multikey}],
        }))
        .unwrap();
        for fragment in ["legacy", "jwk", "own"] {
            assert_eq!(document.key(fragment).as_ref(), Ok(&key), "{fragment}");
        }
        assert!(matches!(document.key("foreign"), Err(Error::NotFound(_))));
    }
}
