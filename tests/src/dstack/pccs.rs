//! A PCCS whose collateral the test authority signs, with the dates that a test asks for.

use std::ops::Range;
use std::sync::{Arc, Mutex};

use axum::extract::State;
use axum::http::{StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};

use super::authority::{AUTHORITY, FMSPC, SVN, crl};
use super::hardware::{MODULE_VERSION, QE_PRODUCT, QE_SIGNER};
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
    ///
    /// It rates the test agent's platform `UpToDate`. The same range gives the same bytes.
    pub fn serve(&self, validity: Option<Range<u64>>) {
        *self.validity.lock().unwrap() = validity;
    }
}

async fn answer(State(validity): State<Validity>, uri: Uri) -> Response {
    let Some(valid) = validity.lock().unwrap().clone() else {
        return StatusCode::SERVICE_UNAVAILABLE.into_response();
    };
    let chain = |issued| -> String {
        AUTHORITY.chain(issued).bytes().map(|byte| format!("%{byte:02X}")).collect()
    };
    match (uri.path().replace("/certification/v4", "").as_str(), uri.query().unwrap_or_default()) {
        ("/sgx/pckcrl", "ca=platform&encoding=der") => {
            let header = ("SGX-PCK-CRL-Issuer-Chain", chain(&AUTHORITY.platform_ca));
            ([header], crl(&AUTHORITY.platform_ca, &valid)).into_response()
        }
        ("/sgx/rootcacrl", _) => hex::encode(crl(&AUTHORITY.root, &valid)).into_response(),
        ("/tdx/tcb", query) if query.contains(FMSPC) => {
            let header = ("TCB-Info-Issuer-Chain", chain(&AUTHORITY.tcb_signer));
            ([header], signed("tcbInfo", tcb_info(), &valid)).into_response()
        }
        ("/tdx/qe/identity", _) => {
            let header = ("SGX-Enclave-Identity-Issuer-Chain", chain(&AUTHORITY.tcb_signer));
            ([header], signed("enclaveIdentity", qe_identity(), &valid)).into_response()
        }
        _ => StatusCode::NOT_FOUND.into_response(),
    }
}

/// A reply that holds a dated statement under `key`, and the signature of its exact text.
fn signed(key: &str, mut statement: Value, valid: &Range<u64>) -> String {
    let date =
        |unix: u64| jiff::Timestamp::from_second(unix.try_into().unwrap()).unwrap().to_string();
    statement["issueDate"] = date(valid.start).into();
    statement["nextUpdate"] = date(valid.end).into();
    let signature = AUTHORITY.tcb_signer.key().sign_raw(statement.to_string().as_bytes());
    json!({key: statement, "signature": hex::encode(signature)}).to_string()
}

fn tcb_info() -> Value {
    let components = vec![json!({"svn": SVN}); 16];
    let platform =
        json!({"sgxtcbcomponents": components, "pcesvn": SVN, "tdxtcbcomponents": components});
    let module = json!({
        "mrsigner": "00".repeat(48),
        "attributes": "00".repeat(8),
        "attributesMask": "FF".repeat(8),
    });
    let mut identity = module.clone();
    identity["id"] = format!("TDX_{MODULE_VERSION:02X}").into();
    identity["tcbLevels"] = up_to_date(json!({"isvsvn": SVN}));
    json!({
        "id": "TDX",
        "version": 3,
        "fmspc": FMSPC,
        "pceId": "0000",
        "tcbType": 0,
        "tcbEvaluationDataNumber": 1,
        "tdxModule": module,
        "tdxModuleIdentities": [identity],
        "tcbLevels": up_to_date(platform),
    })
}

fn qe_identity() -> Value {
    json!({
        "id": "TD_QE",
        "version": 2,
        "tcbEvaluationDataNumber": 1,
        "miscselect": "00".repeat(4),
        "miscselectMask": "FF".repeat(4),
        "attributes": "00".repeat(16),
        "attributesMask": "FF".repeat(16),
        "mrsigner": hex::encode_upper(QE_SIGNER),
        "isvprodid": QE_PRODUCT,
        "tcbLevels": up_to_date(json!({"isvsvn": SVN})),
    })
}

/// A list of TCB levels that has only this one.
fn up_to_date(tcb: Value) -> Value {
    json!([{"tcb": tcb, "tcbDate": "2025-01-01T00:00:00Z", "tcbStatus": "UpToDate"}])
}
