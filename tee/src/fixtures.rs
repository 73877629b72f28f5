//! A constructed CVM. No genuine quote binds our key, so the later checks are tested from just past the signature.

use std::ops::Range;

use dcap_qvl::quote::TDReport10;
use serde_json::{Value, json};
use sha2::{Digest, Sha256, Sha384};

use crate::checks::Evidence;
use crate::quote::VerifiedQuote;
use crate::{Expected, Report, Trust, report_data};

pub(crate) const KEY: [u8; 32] = [7; 32];
pub(crate) const WINDOW: Range<u64> = 1_000_000..4_000_000;

pub(crate) fn expected(trust: Option<&Trust>) -> Expected<'_> {
    Expected::new(&KEY, WINDOW.start).trust(trust)
}

pub(crate) struct Cvm {
    pub(crate) td: TDReport10,
    pub(crate) tcb_status: &'static str,
    pub(crate) log: Vec<Value>,
    pub(crate) app_compose: String,
}

impl Default for Cvm {
    fn default() -> Self {
        Self::running(r#"{"name": "node", "manifest_version": 2}"#)
    }
}

impl Cvm {
    pub(crate) fn running(app_compose: &str) -> Self {
        let hash = Sha256::digest(app_compose);
        let events: [(&str, &[u8]); 5] = [
            ("system-preparing", b""),
            ("app-id", &hash[..20]),
            ("compose-hash", &hash),
            ("key-provider", br#"{"name":"kms","id":"30aa"}"#),
            ("system-ready", b""),
        ];
        Self::booting(app_compose, &events)
    }

    pub(crate) fn booting(app_compose: &str, events: &[(&str, &[u8])]) -> Self {
        let td = TDReport10 {
            tee_tcb_svn: [0; 16],
            mr_seam: [0; 48],
            mr_signer_seam: [0; 48],
            seam_attributes: [0; 8],
            td_attributes: [0, 0, 0, 0x10, 0, 0, 0, 0],
            xfam: [0; 8],
            mr_td: [0xd0; 48],
            mr_config_id: [0; 48],
            mr_owner: [0; 48],
            mr_owner_config: [0; 48],
            rt_mr0: [0xa0; 48],
            rt_mr1: [0xa1; 48],
            rt_mr2: [0xa2; 48],
            rt_mr3: [0; 48],
            report_data: report_data(&KEY, None),
        };
        let firmware =
            json!({"imr": 0, "event_type": 1, "digest": "00", "event": "", "event_payload": ""});
        let mut cvm = Self {
            td,
            tcb_status: "UpToDate",
            log: vec![firmware],
            app_compose: app_compose.to_owned(),
        };
        for (name, payload) in events {
            cvm.emit(name, payload);
        }
        cvm
    }

    pub(crate) fn emit(&mut self, name: &str, payload: &[u8]) {
        self.extend(
            name,
            payload,
            &[b"\x01\x00\x00\x08:", name.as_bytes(), b":", payload].concat(),
        );
    }

    /// Logs an event, and extends RTMR3 with the digest of `measured`.
    pub(crate) fn extend(&mut self, name: &str, payload: &[u8], measured: &[u8]) {
        let digest = Sha384::digest(measured);
        self.td.rt_mr3 = Sha384::digest([self.td.rt_mr3.as_slice(), &digest].concat()).into();
        self.log.push(json!({
            "imr": 3, "event_type": 134_217_729, "digest": hex::encode(digest),
            "event": name, "event_payload": hex::encode(payload),
        }));
    }

    pub(crate) fn entry(&mut self, name: &str) -> &mut Value {
        self.log.iter_mut().find(|entry| entry["event"] == name).unwrap()
    }

    pub(crate) fn report(&self) -> Report {
        Report::new(
            vec![4, 0],
            serde_json::value::to_raw_value(&self.log).unwrap(),
            self.app_compose.clone(),
        )
    }

    pub(crate) fn evidence(&self) -> Evidence {
        let quote = VerifiedQuote {
            td: self.td,
            tcb_status: self.tcb_status.to_owned(),
            advisories: (self.tcb_status != "UpToDate")
                .then(|| "INTEL-SA-00001".to_owned())
                .into_iter()
                .collect(),
            collateral_issued_at: WINDOW.start,
            window: WINDOW,
        };
        Evidence::new(quote, &self.report())
    }
}
