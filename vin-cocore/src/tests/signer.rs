//! Writes and signs co/core records. It uses none of the verifier's code, and the end-to-end double shares it.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use p256::ecdsa::signature::Signer as _;
use p256::ecdsa::{Signature, SigningKey};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

pub(crate) const MODEL: &str = "test/model";
pub(crate) const EXCHANGE: &str = "did:web:exchange.test";

pub(crate) struct Signer(SigningKey);

impl Signer {
    pub(crate) fn new(seed: u8) -> Self {
        Self(SigningKey::from_slice(&[seed; 32]).unwrap())
    }

    /// X‖Y.
    pub(crate) fn coordinates(&self) -> Vec<u8> {
        self.0.verifying_key().to_sec1_point(false).as_bytes()[1..].to_vec()
    }

    /// Sets `field` to a signature over the rest of the record. A settlement's `sig` is raw; the others are DER.
    pub(crate) fn sign(&self, mut record: Value, field: &str) -> Value {
        let mut signed = record.clone();
        let unsigned = [field, "$type", "brokerageCountersignature"];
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
    pub(crate) fn countersign(&self, receipt: &mut Value, authority: &str) {
        let mut witness =
            json!({"authority": authority, "machineId": "m", "nonce": "c".repeat(16)});
        let mut signed = witness.clone();
        signed["attestation"] = receipt["attestation"]["uri"].clone();
        signed["jobCid"] = receipt["job"]["cid"].clone();
        signed["jobUri"] = receipt["job"]["uri"].clone();
        signed["requester"] = receipt["requester"].clone();
        witness["sig"] = self.sign(signed, "der")["der"].take();
        receipt["brokerageCountersignature"] = witness;
    }

    /// A DID document with this key.
    pub(crate) fn document(&self, did: &str) -> Value {
        let [x, y] =
            [0, 32].map(|start| URL_SAFE_NO_PAD.encode(&self.coordinates()[start..start + 32]));
        json!({"id": did, "verificationMethod": [{"id": "#key", "publicKeyJwk": {"crv": "P-256", "x": x, "y": y}}]})
    }

    /// Unsigned, and in force from an hour before `now`.
    pub(crate) fn attestation(&self, now: u64) -> Value {
        json!({
            "$type": "dev.cocore.compute.attestation", "publicKey": STANDARD.encode(self.coordinates()),
            "encryptionPubKey": STANDARD.encode([9; 32]), "chipName": "test", "hardwareModel": "test",
            "serialNumberHash": hash("serial"), "osVersion": "26.0", "binaryHash": hash("binary"), "sipEnabled": true,
            "secureBootEnabled": true, "secureEnclaveAvailable": false, "authenticatedRootEnabled": true,
            "attestedAt": time(now - 3600), "expiresAt": time(now + 23 * 3600),
        })
    }

    pub(crate) fn listing(&self, now: u64) -> Value {
        json!({
            "$type": "dev.cocore.compute.provider", "machineLabel": "test", "chip": "test", "ramGB": 8,
            "supportedModels": [MODEL], "priceList": [rate()], "encryptionPubKey": STANDARD.encode([9; 32]),
            "attestationPubKey": STANDARD.encode(self.coordinates()), "trustLevel": "hardware-attested",
            "createdAt": time(now),
        })
    }
}

pub(crate) fn authorization(now: u64) -> Value {
    json!({
        "$type": "dev.cocore.compute.paymentAuthorization", "exchange": EXCHANGE, "ceiling": credits(100_000),
        "scope": "singleJob", "nonce": "a".repeat(32), "createdAt": time(now), "expiresAt": time(now + 3600),
    })
}

/// `authorization` is a stored record: `{uri, cid, value}`.
pub(crate) fn job(authorization: &Value, input: &str, now: u64) -> Value {
    json!({
        "$type": "dev.cocore.compute.job", "model": MODEL, "inputCommitment": hash(input), "maxTokensOut": 64,
        "priceCeiling": credits(100_000), "acceptedTrustLevel": "self-attested", "acceptedExchanges": [EXCHANGE],
        "paymentAuthorization": link(authorization), "nonce": "b".repeat(32),
        "createdAt": time(now), "expiresAt": time(now + 3600),
    })
}

/// Unsigned. `job` and `attestation` are stored records.
pub(crate) fn receipt(job: &Value, attestation: &Value, output: &str, now: u64) -> Value {
    json!({
        "$type": "dev.cocore.compute.receipt", "job": link(job), "attestation": link(attestation),
        "requester": job["uri"].as_str().unwrap().split('/').nth(2), "model": job["value"]["model"],
        "inputCommitment": job["value"]["inputCommitment"], "outputCommitment": hash(output),
        "params": {"maxTokens": job["value"]["maxTokensOut"]}, "tokens": {"in": 37, "out": 3}, "price": credits(40),
        "startedAt": time(now), "completedAt": time(now),
    })
}

pub(crate) fn exchange_policy(exchange: &str, now: u64) -> Value {
    json!({
        "$type": "dev.cocore.compute.exchangePolicy", "exchange": exchange, "tokenRate": rate(),
        "fee": {"bps": 500, "minMinor": 0, "currency": "CC"}, "supportedCurrencies": ["CC"],
        "selfLoop": {"feeWaived": true}, "createdAt": time(now),
    })
}

/// Unsigned. All three are stored records.
pub(crate) fn settlement(
    receipt: &Value,
    authorization: &Value,
    policy: &Value,
    now: u64,
) -> Value {
    json!({
        "$type": "dev.cocore.compute.settlement", "receipt": link(receipt), "policy": link(policy),
        "requesterAuthorization": link(authorization), "amountCharged": credits(40), "providerPayout": credits(38),
        "exchangeFee": credits(2), "processorReference": "ledger", "status": "settled", "settledAt": time(now),
    })
}

pub(crate) fn hash(text: &str) -> String {
    hex::encode(Sha256::digest(text))
}

pub(crate) fn time(unix: u64) -> String {
    jiff::Timestamp::from_second(unix.try_into().unwrap()).unwrap().to_string()
}

fn link(record: &Value) -> Value {
    json!({"uri": record["uri"], "cid": record["cid"]})
}

fn credits(amount: u64) -> Value {
    json!({"amount": amount, "currency": "CC"})
}

fn rate() -> Value {
    json!({"modelId": MODEL, "inputPricePerMTok": 1_000_000, "outputPricePerMTok": 1_000_000, "currency": "CC"})
}
