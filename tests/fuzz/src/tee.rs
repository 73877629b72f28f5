//! Attestation reports, and their event logs.

// The product reads a log only behind Intel's signature, whose RTMR3 no changed log can match. Linked in here, the
// same source replays against whatever register a hostile CVM would have had signed.
#[allow(dead_code)]
mod events;

use serde_json::{Value, json};
use sha2::{Digest, Sha384};
use vin_tee::{Expected, Report, Status, Trust, TrustDraft, Verifier};

use crate::{NOW, assert_printable, bytes};

fn log(version: u64) -> Value {
    let events: [(&str, &[u8]); 5] = [
        ("app-id", &[1; 20]),
        ("compose-hash", &[2; 32]),
        ("key-provider", br#"{"name":"kms","id":"30aa"}"#),
        ("system-ready", b""),
        ("compose-hash", &[3; 32]),
    ];
    let entry = |(name, payload)| {
        let payload = hex::encode(payload);
        json!({"imr": 3, "event_type": 0x0800_0001, "digest": "", "event": name, "event_payload": payload, "version": version})
    };
    [json!({"imr": 0, "event_type": 1, "digest": "00"})]
        .into_iter()
        .chain(events.map(entry))
        .collect()
}

pub(crate) fn log_seeds() -> Vec<Vec<u8>> {
    [&log(1), &log(2)].map(bytes).into()
}

pub(crate) fn event_log(input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input);
    let entries: Vec<Value> = serde_json::from_str(&text).unwrap_or_default();
    let (mut register, mut measured) = ([0; 48], Vec::new());
    for entry in entries.iter().filter(|entry| entry["imr"] == 3) {
        let name = entry["event"].as_str().unwrap_or_default();
        let payload =
            hex::decode(entry["event_payload"].as_str().unwrap_or_default()).unwrap_or_default();
        let preimage = match entry["version"].as_u64() {
            Some(2) => {
                bytes(&json!({"name": name, "payload": hex::encode(&payload), "type": 0x0800_0001}))
            }
            _ => [b"\x01\0\0\x08:", name.as_bytes(), b":", &payload].concat(),
        };
        register = Sha384::new_with_prefix(register)
            .chain_update(Sha384::digest(preimage))
            .finalize()
            .into();
        measured.push((name, payload));
    }
    let Ok(boot) = events::replay(&text, &register) else { return false };

    let at_boot =
        &measured[..measured.iter().position(|(name, _)| *name == "system-ready").unwrap()];
    for (wanted, read) in [("compose-hash", &boot.compose_hash), ("app-id", &boot.app_id)] {
        let payloads =
            at_boot.iter().filter(|(name, _)| *name == wanted).map(|(_, payload)| payload);
        assert!(payloads.eq([read]), "{wanted} is not the one measured at boot");
    }
    register[47] ^= 1;
    assert!(events::replay(&text, &register).is_err(), "one log replays to two registers");
    true
}

/// A version 4 TDX quote that decodes, and that nobody signed.
pub(crate) fn report_seeds() -> Vec<Vec<u8>> {
    let sized = |data: &[u8]| [&u32::try_from(data.len()).unwrap().to_le_bytes(), data].concat();
    let enclave =
        [[0; 448].as_slice(), &[32, 0], &[0; 32], &[5, 0], &sized(b"certificates")].concat();
    let auth = [[0; 128].as_slice(), &[6, 0], &sized(&enclave)].concat();
    let quote =
        hex::encode([[4, 0, 2, 0, 0x81, 0, 0, 0].as_slice(), &[0; 624], &sized(&auth)].concat());
    let schema = "vin.dstack_report.v0";
    vec![bytes(
        &json!({"schema": schema, "quote": quote, "event_log": log(1), "app_compose": "{}", "collateral": null}),
    )]
}

/// Judged at the start of the report's own collateral, so that a genuine report of any age is a deep seed.
pub(crate) fn report(input: &[u8]) -> bool {
    let parsed =
        Report::parse(input).inspect_err(|error| assert_printable(&error.to_string())).ok();
    let at = parsed
        .as_ref()
        .and_then(|report| report.collateral()?.validity())
        .map_or(NOW, |valid| valid.start);
    let draft = parsed.as_ref().and_then(|report| TrustDraft::new(report, at).ok());
    let trust = draft.map(|draft| Trust::parse(&draft.text).expect("a draft is a trust file"));

    let verdict =
        Verifier::default().verify(input, &Expected::new(&[7; 32], at).trust(trust.as_ref()));
    assert!(!verdict.is_valid(), "no hardware ever bound this key");
    for check in verdict.checks() {
        assert_printable(&check.detail);
        let follows_from_draft =
            trust.is_some() && !["key_binding", "tcb_status"].contains(&check.name);
        assert!(
            !follows_from_draft || check.status == Status::Pass,
            "a draft refuses its own report: {check:?}"
        );
    }
    let Some(report) = parsed else { return false };
    assert_eq!(
        verdict.measurement().map(str::to_owned),
        trust.map(|_| report.claimed_measurement())
    );
    assert_eq!(Report::parse(&report.to_bytes()).unwrap().to_bytes(), report.to_bytes());
    true
}
