//! P-256 signatures as co/core writes them. High-S is accepted, since its signers do not normalise.

use base64::Engine;
use base64::engine::general_purpose::{
    STANDARD_PAD_INDIFFERENT, URL_SAFE_NO_PAD, URL_SAFE_PAD_INDIFFERENT,
};
use ring::signature::{ECDSA_P256_SHA256_ASN1, ECDSA_P256_SHA256_FIXED, UnparsedPublicKey};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use vin_atproto::{Curve, DidDocument};

use crate::apple::{APP_ID, cbor_field};
use crate::canonical::{canonical, signed_text};

/// Bounds the work that a document can ask for.
const MAX_FINGERPRINTED_KEYS: usize = 16;

/// A field that the lexicons type as `bytes`: bare base64, as co/core writes it, or `{"$bytes": …}`.
pub(crate) fn bytes(field: &Value) -> Option<Vec<u8>> {
    STANDARD_PAD_INDIFFERENT.decode(field.get("$bytes").unwrap_or(field).as_str()?).ok()
}

/// Whether a signature field holds nothing.
pub(crate) fn is_blank(field: Option<&Value>) -> bool {
    field.is_none_or(|field| field.is_null() || bytes(field).is_some_and(|bytes| bytes.is_empty()))
}

/// A P-256 public key, uncompressed.
#[derive(Clone, PartialEq)]
pub(crate) struct Key(Vec<u8>);

impl Key {
    /// An attestation's `publicKey`: X‖Y with no prefix.
    pub(crate) fn of_attestation(attestation: &Value) -> Option<Self> {
        Self::from_coordinates(&bytes(attestation.get("publicKey")?)?)
    }

    pub(crate) fn from_coordinates(xy: &[u8]) -> Option<Self> {
        (xy.len() == 64).then(|| Self([&[4], xy].concat()))
    }

    /// Every P-256 key of a DID document.
    pub(crate) fn all_in(document: &DidDocument) -> impl Iterator<Item = Self> {
        let keys = document.keys().filter(|key| key.curve() == Curve::P256);
        let keys = keys.filter_map(|key| {
            p256::ecdsa::VerifyingKey::from_sec1_bytes(&key.to_sec1_bytes()).ok()
        });
        keys.map(|key| Self(key.to_sec1_point(false).as_bytes().to_vec()))
    }

    /// Whether a document has a P-256 key beside the one with which a PDS signs the repository.
    pub(crate) fn is_published_in(document: &DidDocument) -> bool {
        let repository_key = document.key("atproto").ok();
        document
            .keys()
            .any(|key| key.curve() == Curve::P256 && Some(&key) != repository_key.as_ref())
    }

    /// Whether a key of the document has this `signingKeyFingerprint`: the SHA-256 of its canonical JWK.
    pub(crate) fn has_fingerprint(document: &DidDocument, fingerprint: &str) -> bool {
        // The hash covers `alg` and `kid` if the exchange's own copy has them, which the published one need not.
        let json = Value::from(document.clone());
        let methods = ["verificationMethod", "assertionMethod"]
            .into_iter()
            .filter_map(|list| json.get(list)?.as_array());
        let published = methods.flatten().filter_map(|method| method.get("publicKeyJwk"));
        let likely = [json!({}), json!({"alg": "ES256"})];
        let labels: Vec<_> = likely.iter().chain(published.take(MAX_FINGERPRINTED_KEYS)).collect();
        let mut keys = Self::all_in(document).take(MAX_FINGERPRINTED_KEYS);
        keys.any(|key| {
            labels.iter().any(|label| key.fingerprint(label).as_deref() == Some(fingerprint))
        })
    }

    fn fingerprint(&self, labelled: &Value) -> Option<String> {
        let (x, y) = self.0.get(1..)?.split_at_checked(32)?;
        let mut jwk = json!({"crv": "P-256", "kty": "EC", "x": URL_SAFE_NO_PAD.encode(x), "y": URL_SAFE_NO_PAD.encode(y)});
        for name in ["alg", "kid"] {
            if let Some(label) = labelled.get(name) {
                jwk.as_object_mut()?.insert(name.to_owned(), label.clone());
            }
        }
        Some(URL_SAFE_NO_PAD.encode(Sha256::digest(canonical(&jwk).ok()?)))
    }

    pub(crate) fn point(&self) -> &[u8] {
        &self.0
    }

    /// What Apple's evidence commits to: SHA-256 of X‖Y.
    pub(crate) fn digest(&self) -> [u8; 32] {
        Sha256::digest(self.0.get(1..).unwrap_or_default()).into()
    }

    pub(crate) fn signed_der(&self, message: &[u8], signature: &[u8]) -> bool {
        UnparsedPublicKey::new(&ECDSA_P256_SHA256_ASN1, &self.0).verify(message, signature).is_ok()
    }

    /// An exchange's form: r‖s in base64url.
    pub(crate) fn signed_es256(&self, message: &str, signature: &str) -> bool {
        let key = UnparsedPublicKey::new(&ECDSA_P256_SHA256_FIXED, &self.0);
        URL_SAFE_PAD_INDIFFERENT
            .decode(signature)
            .is_ok_and(|raw| key.verify(message.as_bytes(), &raw).is_ok())
    }

    fn asserted(&self, message: &str, assertion: &[u8]) -> Option<bool> {
        let assertion: ciborium::Value = ciborium::from_reader(assertion).ok()?;
        let data = cbor_field(&assertion, "authenticatorData")?.as_bytes()?;
        let signature = cbor_field(&assertion, "signature")?.as_bytes()?;
        let covered = [data.as_slice(), &Sha256::digest(message)].concat();
        Some(data.starts_with(&Sha256::digest(APP_ID)) && self.signed_der(&covered, signature))
    }
}

/// Whether the attestation's key signed `message`, in the scheme that the attestation names.
pub(crate) fn signed_by(attestation: &Value, message: &str, signature: Option<&Value>) -> bool {
    let (Some(key), Some(signature)) =
        (Key::of_attestation(attestation), signature.and_then(bytes))
    else {
        return false;
    };
    match attestation.get("sigScheme").filter(|scheme| !scheme.is_null()).map(Value::as_str) {
        None | Some(Some("p256")) => key.signed_der(message.as_bytes(), &signature),
        Some(Some("appattest-assertion")) => key.asserted(message, &signature) == Some(true),
        Some(_) => false,
    }
}

/// Whether an attestation is signed by its own key, as stored or in the form that older agents signed.
pub(crate) fn is_self_signed(attestation: &Value) -> bool {
    let holds = |form: &Value| {
        signed_text(form, &["selfSignature"])
            .is_ok_and(|text| signed_by(attestation, &text, attestation.get("selfSignature")))
    };
    holds(attestation) || holds(&as_older_agents_signed(attestation))
}

/// Older agents signed an empty chain and whole seconds, then stored no chain and fractions.
fn as_older_agents_signed(attestation: &Value) -> Value {
    let mut fields = attestation.as_object().cloned().unwrap_or_default();
    fields.entry("mdaCertChain").or_insert_with(|| Value::Array(Vec::new()));
    for name in ["attestedAt", "expiresAt"] {
        if let Some(Value::String(time)) = fields.get_mut(name)
            && let Some((whole, rest)) = time.split_once('.')
        {
            *time = format!("{whole}{}", rest.trim_start_matches(|c: char| c.is_ascii_digit()));
        }
    }
    fields.into()
}
