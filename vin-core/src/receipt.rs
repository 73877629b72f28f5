//! `vin.receipt.v0`: signing one, and each check of one.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::json::canonical_object;
use crate::schema::{Fields, SchemaError, as_received, text_at};
use crate::{ActionRequest, Digest, Failure, NodeKey, Nonce, Output, SecretKey, Signature, reason};

/// The protocol version that receipts and `/health` state.
pub const PROTOCOL_VERSION: &str = "0.1";

const SCHEMA: &str = "vin.receipt.v0";
const NAMES: [&str; 3] = ["request_id", "action_type", "policy_id"];
const COMMITMENTS: [&str; 3] = ["inputs_commitment", "constraints_commitment", "llm_commitment"];
const OTHER_SIGNED: [&str; 6] =
    ["node_pubkey", "output_clean_hash", "output_transport_hash", "iat", "exp", "nonce"];
const ATTESTATION: [&str; 3] = ["type", "report_hash", "measurement"];
const PAYMENT: [&str; 3] = ["type", "payment_ref", "payment_commitment"];

/// How far a signer's clock may be ahead of the verifier's, in seconds.
const CLOCK_SKEW: u64 = 60;

/// A well-formed receipt, as received. Holding one says nothing about its signature.
#[derive(Clone, Debug, PartialEq)]
pub struct Receipt {
    json: Value,
    payload: Vec<u8>,
    node_key: NodeKey,
    nonce: Nonce,
    iat: u64,
    exp: u64,
    commitments: [Digest; 3],
    clean_hash: Digest,
    transport_hash: Digest,
    signature: Signature,
}

as_received!(Receipt);

impl Receipt {
    /// Checks the shape of a receipt.
    pub fn from_value(json: Value) -> Result<Self, SchemaError> {
        let fields = Fields::with_schema("receipt", &json, SCHEMA)?;
        NAMES.iter().chain(&["version"]).try_for_each(|key| fields.text(key).map(drop))?;
        for (key, name, known) in [
            ("attestation", "receipt.attestation", ATTESTATION),
            ("payment", "receipt.payment", PAYMENT),
        ] {
            let Some(part) = fields.optional(key).map(|part| Fields::of(name, part)).transpose()?
            else {
                continue;
            };
            let mut present =
                known.iter().filter(|key| **key == "type" || part.optional(key).is_some());
            present.try_for_each(|key| part.text(key).map(drop))?;
        }
        let [inputs, constraints, llm] = COMMITMENTS.map(|key| fields.parsed(key));
        Ok(Self {
            node_key: fields.parsed("node_pubkey")?,
            nonce: fields.parsed("nonce")?,
            iat: fields.whole_number("iat")?,
            exp: fields.whole_number("exp")?,
            commitments: [inputs?, constraints?, llm?],
            clean_hash: fields.parsed("output_clean_hash")?,
            transport_hash: fields.parsed("output_transport_hash")?,
            signature: fields.parsed("sig")?,
            payload: payload(&json),
            json,
        })
    }

    /// The key that the receipt names as its signer.
    pub fn node_key(&self) -> NodeKey {
        self.node_key
    }

    /// With the key, what identifies the receipt.
    pub fn nonce(&self) -> Nonce {
        self.nonce
    }

    /// When it was issued, in Unix seconds.
    pub fn iat(&self) -> u64 {
        self.iat
    }

    /// The last second at which it is valid.
    pub fn exp(&self) -> u64 {
        self.exp
    }

    /// The id of the request that it answers.
    pub fn request_id(&self) -> &str {
        text_at(&self.json, "request_id")
    }

    /// `type`, `report_hash` or `measurement` of its attestation.
    pub fn attestation(&self, key: &str) -> Option<&str> {
        self.json.get("attestation")?.get(key)?.as_str().filter(|_| ATTESTATION.contains(&key))
    }

    /// `type`, `payment_ref` or `payment_commitment` of its payment.
    pub fn payment(&self, key: &str) -> Option<&str> {
        self.json.get("payment")?.get(key)?.as_str().filter(|_| PAYMENT.contains(&key))
    }

    /// The hash of the signed payload. Fields outside the payload do not change it.
    pub fn hash(&self) -> Digest {
        Digest::of(&self.payload)
    }

    /// Whether the key that it names signed it.
    pub fn check_signature(&self) -> Result<(), Failure> {
        Failure::unless(
            self.node_key.signed(&self.payload, &self.signature),
            reason::SIGNATURE_INVALID,
            || {
                format!(
                    "the receipt was changed after signing, or was not signed by {}",
                    self.node_key
                )
            },
        )
    }

    /// Whether it is valid at `now`, in Unix seconds.
    pub fn check_time(&self, now: u64) -> Result<(), Failure> {
        Failure::unless(now <= self.exp, reason::EXPIRED, || {
            format!("the receipt expired {} s ago, at {}", now - self.exp, self.exp)
        })?;
        Failure::unless(self.iat <= now.saturating_add(CLOCK_SKEW), reason::NOT_YET_VALID, || {
            format!("the receipt is dated {} s in the future; check both clocks", self.iat - now)
        })
    }

    /// Whether it commits to this request.
    pub fn check_request(&self, request: &ActionRequest) -> Result<(), Failure> {
        let names =
            NAMES.into_iter().map(|key| (key, request.as_json().get(key) == self.json.get(key)));
        let same = self
            .commitments
            .iter()
            .zip(&request.commitments)
            .map(|(signed, given)| signed == given);
        names.chain(["inputs", "constraints", "llm"].into_iter().zip(same)).try_for_each(
            |(key, same)| {
                Failure::unless(same, reason::COMMITMENT_MISMATCH, || {
                    format!("request.{key} is not what the receipt commits to")
                })
            },
        )
    }

    /// Whether it commits to this visible text.
    pub fn check_clean_text(&self, clean_text: &str) -> Result<(), Failure> {
        check_text("clean_text", clean_text, self.clean_hash)
    }

    /// Whether it commits to this delivered text, invisible characters included.
    pub fn check_transport_text(&self, text: &str) -> Result<(), Failure> {
        check_text("text", text, self.transport_hash)
    }
}

fn check_text(name: &str, text: &str, signed: Digest) -> Result<(), Failure> {
    Failure::unless(Digest::of(text) == signed, reason::OUTPUT_HASH_MISMATCH, || {
        format!("output.{name} is not the text that the receipt commits to")
    })
}

/// The signed bytes: the payload schema's members exactly as present, and no others.
fn payload(receipt: &Value) -> Vec<u8> {
    let part = |key: &'static str, known: [&str; 3]| {
        let value = match receipt.get(key)? {
            Value::Object(all) if all.keys().any(|key| !known.contains(&key.as_str())) => {
                Cow::Owned(
                    known.iter().filter_map(|key| Some((*key, all.get(*key)?.clone()))).collect(),
                )
            }
            whole => Cow::Borrowed(whole),
        };
        Some((key, value))
    };
    let schema = Cow::Owned("vin.receipt_payload.v0".into());
    let own =
        [Some(("schema", schema)), part("attestation", ATTESTATION), part("payment", PAYMENT)];
    let members =
        receipt.as_object().into_iter().flatten().map(|(key, value)| (key.as_str(), value));
    let copied = members.filter(|(key, _)| {
        NAMES.contains(key) || COMMITMENTS.contains(key) || OTHER_SIGNED.contains(key)
    });
    canonical_object(copied.chain(own.iter().flatten().map(|(key, value)| (*key, &**value))))
}

/// A receipt that is not signed yet. It holds hashes only, and can be stored until a payment settles.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReceiptDraft {
    names: [String; 3],
    commitments: [Digest; 3],
    clean_hash: Digest,
    transport_hash: Digest,
    nonce: Nonce,
    attestation: Value,
    payment: Value,
}

impl ReceiptDraft {
    /// A draft with no attestation and no payment.
    pub fn new(request: &ActionRequest, output: &Output, nonce: Nonce) -> Self {
        Self {
            names: NAMES.map(|key| text_at(request.as_json(), key).to_owned()),
            commitments: request.commitments,
            clean_hash: Digest::of(&output.clean_text),
            transport_hash: Digest::of(&output.text),
            nonce,
            attestation: json!({"type": "none"}),
            payment: json!({"type": "none"}),
        }
    }

    /// Commits to this as `output.text`, for a manifest attached after the draft was made.
    pub fn delivered_as(self, text: &str) -> Self {
        Self { transport_hash: Digest::of(text), ..self }
    }

    /// Names the attestation report that binds the signing key.
    pub fn attested(self, kind: &str, report_hash: Digest, measurement: &str) -> Self {
        Self {
            attestation: json!({"type": kind, "report_hash": report_hash, "measurement": measurement}),
            ..self
        }
    }

    /// Names the payment, and commits to its details.
    pub fn paid(self, kind: &str, payment_ref: &str, details: &Value) -> Self {
        let payment = json!({"type": kind, "payment_ref": payment_ref, "payment_commitment": Digest::of_json(details)});
        Self { payment, ..self }
    }

    /// Signs it as valid from `iat` through `exp`.
    pub fn sign(self, key: &SecretKey, iat: u64, exp: u64) -> Receipt {
        let Self { names, commitments, clean_hash, transport_hash, nonce, attestation, payment } =
            self;
        let node_key = key.public();
        let head = [
            ("schema", SCHEMA.into()),
            ("version", PROTOCOL_VERSION.into()),
            ("node_pubkey", node_key.into()),
        ];
        let tail = [
            ("output_clean_hash", clean_hash.into()),
            ("output_transport_hash", transport_hash.into()),
            ("iat", iat.into()),
            ("exp", exp.into()),
            ("nonce", nonce.into()),
            ("attestation", attestation),
            ("payment", payment),
        ];
        let middle = NAMES
            .into_iter()
            .zip(names.map(Value::from))
            .chain(COMMITMENTS.into_iter().zip(commitments.map(Value::from)));
        let mut json: Value = head.into_iter().chain(middle).chain(tail).collect();
        let payload = payload(&json);
        let signature = key.sign(&payload);
        if let Some(members) = json.as_object_mut() {
            members.insert("sig".to_owned(), signature.into());
        }
        Receipt {
            json,
            payload,
            node_key,
            nonce,
            iat,
            exp,
            commitments,
            clean_hash,
            transport_hash,
            signature,
        }
    }
}
