//! A PCCS whose collateral has the dates that a test asks for.

use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::extract::State;
use axum::http::{StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use rcgen::{CertificateParams, CertificateRevocationListParams, Issuer, KeyIdMethod, KeyPair};
use serde_json::json;

use super::hardware::{CERTIFICATE, FMSPC};
use crate::served::Served;

type Validity = Arc<Mutex<Option<Range<u64>>>>;

/// A running PCCS. It ends when dropped.
pub struct Pccs {
    /// For `--pccs-url`.
    pub url: String,
    validity: Validity,
    _server: Served,
}

impl Pccs {
    /// A PCCS that is down until [`Pccs::serve`] is called.
    pub fn start() -> Self {
        let validity = Validity::default();
        let server =
            Served::start(axum::Router::new().fallback(answer).with_state(validity.clone()));
        Self { url: server.url(), validity, _server: server }
    }

    /// Serves collateral that is valid in these Unix seconds, or with `None` answers 503.
    pub fn serve(&self, validity: Option<Range<u64>>) {
        *self.validity.lock().unwrap() = validity;
    }
}

async fn answer(State(validity): State<Validity>, uri: Uri) -> Response {
    let Some(valid) = validity.lock().unwrap().clone() else {
        return StatusCode::SERVICE_UNAVAILABLE.into_response();
    };
    let chain: String = CERTIFICATE.bytes().map(|byte| format!("%{byte:02X}")).collect();
    let date =
        |unix: u64| jiff::Timestamp::from_second(unix.try_into().unwrap()).unwrap().to_string();
    let dates = json!({"issueDate": date(valid.start), "nextUpdate": date(valid.end)});
    let signed = |key: &str| json!({key: dates, "signature": "00".repeat(64)}).to_string();
    match (uri.path().replace("/certification/v4", "").as_str(), uri.query().unwrap_or_default()) {
        ("/sgx/pckcrl", "ca=platform&encoding=der") => {
            ([("SGX-PCK-CRL-Issuer-Chain", chain)], crl(&valid)).into_response()
        }
        ("/sgx/rootcacrl", _) => hex::encode(crl(&valid)).into_response(),
        ("/tdx/tcb", query) if query.contains(FMSPC) => {
            ([("TCB-Info-Issuer-Chain", chain)], signed("tcbInfo")).into_response()
        }
        ("/tdx/qe/identity", _) => {
            ([("SGX-Enclave-Identity-Issuer-Chain", chain)], signed("enclaveIdentity"))
                .into_response()
        }
        _ => StatusCode::NOT_FOUND.into_response(),
    }
}

fn crl(valid: &Range<u64>) -> Vec<u8> {
    let date = |unix| rcgen::date_time_ymd(1970, 1, 1) + Duration::from_secs(unix);
    let params = CertificateRevocationListParams {
        this_update: date(valid.start),
        next_update: date(valid.end),
        crl_number: 1.into(),
        issuing_distribution_point: None,
        revoked_certs: Vec::new(),
        key_identifier_method: KeyIdMethod::Sha256,
    };
    params
        .signed_by(&Issuer::new(CertificateParams::default(), KeyPair::generate().unwrap()))
        .unwrap()
        .der()
        .to_vec()
}
