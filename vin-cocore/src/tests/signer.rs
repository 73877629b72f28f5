//! Writes and signs co/core records. It uses none of the verifier's code, and the end-to-end double shares it.

use std::sync::atomic::{AtomicU64, Ordering};

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use p256::ecdsa::signature::Signer as _;
use p256::ecdsa::{Signature, SigningKey};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

pub const MODEL: &str = "test/model";
pub const EXCHANGE: &str = "did:web:exchange.test";

pub struct Signer(SigningKey);

impl Signer {
    pub fn new(seed: u8) -> Self {
        Self(SigningKey::from_slice(&[seed; 32]).unwrap())
    }

    /// X‖Y.
    pub fn coordinates(&self) -> Vec<u8> {
        self.0.verifying_key().to_sec1_point(false).as_bytes()[1..].to_vec()
    }

    /// Sets `field` to a signature over the rest of the record. A settlement's `sig` is raw; the others are DER.
    pub fn sign(&self, record: Value, field: &str) -> Value {
        self.sign_without(record, field, &[field, "$type", "brokerageCountersignature"])
    }

    /// As an exchange signs a refund, a dispute or an acceptance: with its `$type`.
    pub fn sign_typed(&self, record: Value) -> Value {
        self.sign_without(record, "sig", &["sig"])
    }

    fn sign_without(&self, mut record: Value, field: &str, unsigned: &[&str]) -> Value {
        let mut signed = record.clone();
        signed.as_object_mut().unwrap().retain(|key, _| !unsigned.contains(&key.as_str()));
        signed.sort_all_objects();
        let signature: Signature = self.0.sign(signed.to_string().as_bytes());
        record[field] = match field {
            "sig" => URL_SAFE_NO_PAD.encode(signature.to_bytes()).into(),
            _ => STANDARD.encode(signature.to_der()).into(),
        };
        record
    }

    /// Adds a brokerage's witness to a receipt.
    pub fn countersign(&self, receipt: &mut Value, authority: &str) {
        self.countersign_for(receipt["attestation"]["uri"].clone(), receipt, authority);
    }

    /// The same, for the attestation with this URI.
    pub fn countersign_for(&self, attestation: Value, receipt: &mut Value, authority: &str) {
        let mut witness =
            json!({"authority": authority, "machineId": "m", "nonce": "c".repeat(16)});
        let mut signed = witness.clone();
        signed["attestation"] = attestation;
        signed["jobCid"] = receipt["job"]["cid"].clone();
        signed["jobUri"] = receipt["job"]["uri"].clone();
        signed["requester"] = receipt["requester"].clone();
        witness["sig"] = self.sign(signed, "der")["der"].take();
        receipt["brokerageCountersignature"] = witness;
    }

    /// A DID document with this key.
    pub fn document(&self, did: &str) -> Value {
        let [x, y] =
            [0, 32].map(|start| URL_SAFE_NO_PAD.encode(&self.coordinates()[start..start + 32]));
        json!({"id": did, "verificationMethod": [{"id": "#key", "publicKeyJwk": {"crv": "P-256", "x": x, "y": y}}]})
    }

    /// An exchange's statement that it signs with this key. `policy` is a stored record.
    pub fn exchange_attestation(&self, policy: &Value, now: u64) -> Value {
        let mut jwk = self.document("")["verificationMethod"][0]["publicKeyJwk"].take();
        jwk["kty"] = "EC".into();
        jwk.sort_all_objects();
        json!({
            "$type": "dev.cocore.compute.exchangeAttestation", "exchange": owner(policy), "policy": link(policy),
            "signingKeyFingerprint": URL_SAFE_NO_PAD.encode(Sha256::digest(jwk.to_string())),
            "softwareVersion": "test", "createdAt": time(now),
        })
    }

    /// Unsigned, and in force from an hour before `now`.
    pub fn attestation(&self, now: u64) -> Value {
        json!({
            "$type": "dev.cocore.compute.attestation", "publicKey": STANDARD.encode(self.coordinates()),
            "encryptionPubKey": STANDARD.encode([9; 32]), "chipName": "test", "hardwareModel": "test",
            "serialNumberHash": hash("serial"), "osVersion": "26.0", "binaryHash": hash("binary"), "sipEnabled": true,
            "secureBootEnabled": true, "secureEnclaveAvailable": false, "authenticatedRootEnabled": true,
            "attestedAt": time(now - 3600), "expiresAt": time(now + 23 * 3600),
        })
    }

    pub fn listing(&self, now: u64) -> Value {
        json!({
            "$type": "dev.cocore.compute.provider", "machineLabel": "test", "chip": "test", "ramGB": 8,
            "supportedModels": [MODEL], "priceList": [rate()], "encryptionPubKey": STANDARD.encode([9; 32]),
            "attestationPubKey": STANDARD.encode(self.coordinates()), "trustLevel": "hardware-attested",
            "createdAt": time(now),
        })
    }
}

pub fn authorization(now: u64) -> Value {
    json!({
        "$type": "dev.cocore.compute.paymentAuthorization", "exchange": EXCHANGE, "ceiling": credits(100_000),
        "scope": "singleJob", "nonce": nonce(), "createdAt": time(now), "expiresAt": time(now + 3600),
    })
}

/// `authorization` is a stored record: `{uri, cid, value}`.
pub fn job(authorization: &Value, input: &str, now: u64) -> Value {
    json!({
        "$type": "dev.cocore.compute.job", "model": MODEL, "inputCommitment": hash(input), "maxTokensOut": 64,
        "priceCeiling": credits(100_000), "acceptedTrustLevel": "self-attested", "acceptedExchanges": [EXCHANGE],
        "paymentAuthorization": link(authorization), "nonce": nonce(),
        "createdAt": time(now), "expiresAt": time(now + 3600),
    })
}

/// Unsigned. `job` and `attestation` are stored records.
pub fn receipt(job: &Value, attestation: &Value, output: &str, now: u64) -> Value {
    json!({
        "$type": "dev.cocore.compute.receipt", "job": link(job), "attestation": link(attestation),
        "requester": owner(job), "model": job["value"]["model"],
        "inputCommitment": job["value"]["inputCommitment"], "outputCommitment": hash(output),
        "params": {"maxTokens": job["value"]["maxTokensOut"]}, "tokens": {"in": 37, "out": 3}, "price": credits(40),
        "startedAt": time(now), "completedAt": time(now),
    })
}

pub fn exchange_policy(exchange: &str, now: u64) -> Value {
    json!({
        "$type": "dev.cocore.compute.exchangePolicy", "exchange": exchange, "tokenRate": rate(),
        "fee": {"bps": 500, "minMinor": 0, "currency": "CC"}, "supportedCurrencies": ["CC"],
        "selfLoop": {"feeWaived": true}, "createdAt": time(now), "active": true, "tokenGrant": 1_000_000,
        "termsUri": "https://exchange.test/terms", "termsVersion": "2",
        "patronageDistribution": {"fractionBps": 8000, "cadenceDays": 30},
    })
}

/// Unsigned. All three are stored records.
pub fn settlement(receipt: &Value, authorization: &Value, policy: &Value, now: u64) -> Value {
    json!({
        "$type": "dev.cocore.compute.settlement", "receipt": link(receipt), "policy": link(policy),
        "requesterAuthorization": link(authorization), "amountCharged": credits(40), "providerPayout": credits(38),
        "exchangeFee": credits(2), "processorReference": "ledger", "status": "settled", "settledAt": time(now),
    })
}

/// Unsigned. It returns `amount` of a stored settlement.
pub fn refund(settlement: &Value, amount: u64, now: u64) -> Value {
    let original = &settlement["value"];
    json!({
        "$type": "dev.cocore.compute.settlement", "receipt": original["receipt"], "refundOf": link(settlement),
        "requesterAuthorization": original["requesterAuthorization"], "amountCharged": credits(amount),
        "providerPayout": credits(0), "exchangeFee": credits(0), "processorReference": "ledger",
        "status": "refunded", "settledAt": time(now),
    })
}

/// Unsigned. It is open, or resolved by a stored refund.
pub fn dispute(settlement: &Value, refund: Option<&Value>, now: u64) -> Value {
    let mut dispute = json!({
        "$type": "dev.cocore.compute.dispute", "settlement": link(settlement), "exchange": owner(settlement),
        "raisedBy": owner(&settlement["value"]["requesterAuthorization"]), "raisedAt": time(now),
        "reason": {"category": "non-delivery"}, "status": "open", "createdAt": time(now),
    });
    if let Some(refund) = refund {
        let is_full = refund["value"]["amountCharged"] == settlement["value"]["amountCharged"];
        let verdict = if is_full { "refund-full" } else { "refund-partial" };
        dispute["status"] = "resolved".into();
        dispute["outcome"] =
            json!({"verdict": verdict, "refundSettlement": link(refund), "decidedAt": time(now)});
    }
    dispute
}

/// Unsigned. Both are stored records.
pub fn terms_acceptance(policy: &Value, attestation: &Value, now: u64) -> Value {
    json!({
        "$type": "dev.cocore.compute.termsAcceptance", "exchange": owner(policy), "policy": link(policy),
        "termsUri": "https://exchange.test/terms", "termsVersion": "2", "attestation": link(attestation),
        "acceptedAt": time(now),
    })
}

pub fn token_grant(policy: &Value, recipient: &str, now: u64) -> Value {
    json!({
        "$type": "dev.cocore.account.tokenGrant", "exchange": owner(policy), "recipient": recipient,
        "amount": 1_000_000, "policy": link(policy), "createdAt": time(now),
    })
}

/// Four fifths of 1,001 are 800.8. The exchange rounds that down first, and six sevenths of 800 are 685.7.
pub fn token_patronage(policy: &Value, recipient: &str, now: u64) -> Value {
    json!({
        "$type": "dev.cocore.account.tokenPatronage", "exchange": owner(policy), "recipient": recipient,
        "period": {"start": time(now - 30 * 86_400), "end": time(now)}, "patronageScore": 60, "totalPatronage": 70,
        "treasuryBefore": 1001, "tokensCredited": 685, "policy": link(policy), "createdAt": time(now),
    })
}

pub fn hash(text: &str) -> String {
    hex::encode(Sha256::digest(text))
}

pub fn time(unix: u64) -> String {
    jiff::Timestamp::from_second(unix.try_into().unwrap()).unwrap().to_string()
}

fn nonce() -> String {
    static DRAWN: AtomicU64 = AtomicU64::new(0);
    format!("{:032x}", DRAWN.fetch_add(1, Ordering::Relaxed))
}

fn owner(record: &Value) -> &str {
    record["uri"].as_str().unwrap().split('/').nth(2).unwrap()
}

pub fn link(record: &Value) -> Value {
    json!({"uri": record["uri"], "cid": record["cid"]})
}

pub fn credits(amount: u64) -> Value {
    json!({"amount": amount, "currency": "CC"})
}

fn rate() -> Value {
    json!({"modelId": MODEL, "inputPricePerMTok": 1_000_000, "outputPricePerMTok": 1_000_000, "currency": "CC"})
}
