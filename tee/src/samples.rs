//! Genuine hardware output from other projects, verified at the times that its `SOURCE.md` states.

use std::path::PathBuf;

use axum::http::{StatusCode, Uri};
use axum::response::IntoResponse;
use serde_json::{Value, json};

use crate::verdict::Status::{Fail, NotChecked, Pass};
use crate::{Draft, Expected, Pccs, Report, Trust, Verdict, Verifier, events, quote};

const FULL_CHAIN_AT: u64 = 1_786_622_400;
const FULL_CHAIN_HASH: &str = "2911e1f733466216dedb862d6d669e11256ee7a34ce4dbc66c4b807ba7a9c895";

fn read(name: &str) -> Vec<u8> {
    let beside = || PathBuf::from(concat!(env!("CARGO_MANIFEST_DIR"), "/../../shared/data"));
    let path = std::env::var_os("VIN_VECTORS")
        .map_or_else(beside, PathBuf::from)
        .join("dstack")
        .join(name);
    std::fs::read(&path).unwrap_or_else(|error| panic!("{}: {error}", path.display()))
}

fn read_json(name: &str) -> Value {
    serde_json::from_slice(&read(name)).unwrap()
}

fn report(quote: &[u8], collateral: &str) -> Value {
    let (quote, collateral) = (hex::encode(quote), read_json(collateral));
    json!({"schema": "vin.dstack_report.v0", "quote": quote, "event_log": [], "app_compose": "", "collateral": collateral})
}

fn full_chain() -> Value {
    let mut report = report(&read("full-chain/quote.bin"), "full-chain/collateral.json");
    report["event_log"] = read_json("full-chain/tcb_info.json")["event_log"].take();
    report["app_compose"] = String::from_utf8(read("full-chain/app_compose.json")).unwrap().into();
    report
}

fn parsed(report: &Value) -> Report {
    Report::parse(report.to_string().as_bytes()).unwrap()
}

fn verify(report: &Value, at: u64, trust: Option<&Trust>) -> Verdict {
    Verifier::default()
        .verify(report.to_string().as_bytes(), &Expected::new(&[0; 32], at).trust(trust))
}

/// The registers that `SOURCE.md` lists under a file's name.
fn listed_registers(file: &str) -> Vec<(String, String)> {
    let source = String::from_utf8(read("SOURCE.md")).unwrap();
    let block =
        source.split_once(&format!("\n`{file}`\n```\n")).unwrap().1.split_once("```").unwrap().0;
    block
        .lines()
        .map(|line| line.split_once(' ').unwrap())
        .map(|(name, hex)| (name.into(), hex.trim().into()))
        .collect()
}

fn full_chain_trust() -> String {
    let os = listed_registers("full-chain/quote.bin").into_iter();
    let os = os.filter(|(name, _)| ["mrtd", "rtmr0", "rtmr1", "rtmr2"].contains(&name.as_str()));
    let os: String = os.map(|(name, value)| format!("{name} = '{value}'\n")).collect();
    let provider = "name = 'local-sgx'\nid = '6b5ed02e549a1c30aaa8e3171a045f1f449b0017353ef595e78e39c348c98d01'";
    format!(
        "schema = 'vin.trust.v0'\n[[app]]\ncompose_hash = '{FULL_CHAIN_HASH}'\n[[os]]\n{os}[[key_provider]]\n{provider}"
    )
}

fn not_passed(verdict: &Verdict) -> Vec<&str> {
    verdict.checks().iter().filter(|check| check.status != Pass).map(|check| check.name).collect()
}

#[track_caller]
fn assert_refused(verdict: &Verdict, name: &str, cause: &str) {
    let check = verdict.obstacle().unwrap();
    assert!(check.name == name, "{verdict:#?}");
    assert!(check.status == Fail, "{verdict:#?}");
    assert!(check.detail.contains(cause), "{verdict:#?}");
}

#[test]
#[ignore = "needs the vectors in $VIN_VECTORS"]
fn the_full_chain_passes_every_check_but_key_binding() {
    let verdict =
        verify(&full_chain(), FULL_CHAIN_AT, Some(&Trust::parse(&full_chain_trust()).unwrap()));
    assert_eq!(not_passed(&verdict), ["key_binding"]);
    assert_eq!(verdict.measurement(), Some(FULL_CHAIN_HASH));

    let production = "9284cde236231d5ddace01104a440fd504df5182a2ad1ac3d2138b80c6a7864bd2c30f69041d8264217f3d24541580cf";
    let production =
        full_chain_trust().replace(&listed_registers("full-chain/quote.bin")[4].1, production);
    let verdict = verify(&full_chain(), FULL_CHAIN_AT, Some(&Trust::parse(&production).unwrap()));
    assert_eq!(not_passed(&verdict), ["key_binding", "os_trusted"]);
}

#[test]
#[ignore = "needs the vectors in $VIN_VECTORS"]
fn up_to_date_quotes_give_the_listed_registers() {
    let agent =
        hex::decode(read_json("agent/getquote-with-digests.json")["quote"].as_str().unwrap())
            .unwrap();
    for (file, collateral, at, window) in [
        (
            "full-chain/quote.bin",
            "full-chain/collateral.json",
            FULL_CHAIN_AT,
            1_786_617_938..1_789_171_031,
        ),
        (
            "agent/getquote-with-digests.json",
            "dcap/tdx_quote_outdated_collateral.json",
            1_771_545_600,
            1_771_412_331..1_774_003_275,
        ),
        (
            "dcap/tdx_quote.bin",
            "dcap/tdx_quote_collateral.json",
            1_750_464_000,
            1_750_329_147..1_752_919_235,
        ),
        (
            "dcap/tdx_quote_td15ex.bin",
            "dcap/tdx_quote_td15ex_collateral.json",
            1_791_590_400,
            1_791_419_306..1_794_008_711,
        ),
    ] {
        let report = parsed(&report(
            &if file.ends_with(".bin") { read(file) } else { agent.clone() },
            collateral,
        ));
        let genuine = report.verify_quote(at).unwrap();
        assert_eq!(
            (genuine.tcb_status.as_str(), genuine.advisories.len(), &genuine.window),
            ("UpToDate", 0, &window)
        );
        assert_eq!(report.0.collateral.unwrap().validity(), Some(window));
        let td = genuine.td;
        let found: [&[u8]; 7] = [
            &td.mr_td,
            &td.mr_config_id,
            &td.rt_mr0,
            &td.rt_mr1,
            &td.rt_mr2,
            &td.rt_mr3,
            &td.report_data,
        ];
        assert_eq!(
            listed_registers(file).into_iter().map(|(_, value)| value).collect::<Vec<_>>(),
            found.map(hex::encode)
        );
    }
}

#[test]
#[ignore = "needs the vectors in $VIN_VECTORS"]
fn outdated_and_sgx_quotes_are_refused() {
    let with = |quote, collateral, at| verify(&report(&read(quote), collateral), at, None);
    let outdated =
        with("dcap/tdx_quote.bin", "dcap/newer_collateral_for_tdx_quote.json", 1_791_590_400);
    assert_refused(
        &outdated,
        "tcb_status",
        "OutOfDate (INTEL-SA-01192, INTEL-SA-01245, INTEL-SA-01312, INTEL-SA-01313)",
    );
    let unlisted = with(
        "dcap/tdx_quote_outdated.bin",
        "dcap/tdx_quote_outdated_collateral.json",
        1_771_545_600,
    );
    assert_refused(&unlisted, "quote", "No matching TCB level");
    assert_refused(
        &with("dcap/sgx_quote.bin", "dcap/sgx_quote_collateral.json", 1_750_464_000),
        "quote",
        "SGX",
    );
}

#[test]
#[ignore = "needs the vectors in $VIN_VECTORS"]
fn collateral_is_refused_outside_its_window_even_once_remembered() {
    let (verifier, report) = (Verifier::default(), full_chain().to_string());
    let at = |at| verifier.verify(report.as_bytes(), &Expected::new(&[0; 32], at));
    for (time, cause) in
        [(1_786_445_138, "in the future"), (1_789_171_032, "collateral expired at 2026-09-11")]
    {
        assert_eq!(at(FULL_CHAIN_AT).checks()[0].status, Pass);
        assert_refused(&at(time), "quote", cause);
    }
}

#[test]
#[ignore = "needs the vectors in $VIN_VECTORS"]
fn an_edited_report_is_refused() {
    let with = |field: &str, value: Value| {
        let mut report = full_chain();
        report[field] = value;
        verify(&report, FULL_CHAIN_AT, None)
    };
    let mut quote = read("full-chain/quote.bin");
    assert_eq!(with("quote", json!(hex::encode(&quote) + "0000")).checks()[0].status, Pass);
    assert_refused(&with("quote", json!(hex::encode(&quote[..600]))), "quote", "do not decode");
    quote[568..632].copy_from_slice(&crate::report_data(&[0; 32], None));
    assert_refused(&with("quote", json!(hex::encode(&quote))), "quote", "edited or simulated");

    let mut collateral = full_chain()["collateral"].take();
    collateral["tcb_info"] =
        collateral["tcb_info"].as_str().unwrap().replace("OutOfDate", "UpToDate").into();
    assert_refused(&with("collateral", collateral), "quote", "Signature is invalid for tcb_info");
    assert!(
        with("collateral", Value::Null).checks().iter().all(|check| check.status == NotChecked)
    );
    let compact = read_json("full-chain/app_compose.json").to_string();
    assert_eq!(with("app_compose", json!(compact)).checks()[4].status, Fail);
}

#[test]
#[ignore = "needs the vectors in $VIN_VECTORS"]
fn both_styles_of_event_log_replay() {
    for (file, hash, provider) in [
        (
            "with-digests",
            "3763bc34552cf3a27ff71ad5f7a90471562a1a2df552dfc1998cba2d60da27e7",
            "local-sgx",
        ),
        (
            "empty-digests",
            "86b0e55f2fa8e4fb69d890f14f54d5612707646e2573d54e0d2ddaaade77caa9",
            "kms",
        ),
    ] {
        let reply = read_json(&format!("agent/getquote-{file}.json"));
        let quote = quote::decode(&hex::decode(reply["quote"].as_str().unwrap()).unwrap()).unwrap();
        let boot = events::replay(
            reply["event_log"].as_str().unwrap(),
            &quote.report.as_td10().unwrap().rt_mr3,
        )
        .unwrap();
        assert_eq!(
            (hex::encode(boot.compose_hash).as_str(), boot.key_provider.name.as_str()),
            (hash, provider)
        );
    }
}

#[test]
#[ignore = "needs the vectors in $VIN_VECTORS"]
fn a_draft_of_the_full_chain_pins_it_and_warns_of_its_dangers() {
    let draft = Draft::new(&parsed(&full_chain()), FULL_CHAIN_AT).unwrap();
    let verdict = verify(&full_chain(), FULL_CHAIN_AT, Some(&Trust::parse(&draft.text).unwrap()));
    assert_eq!(not_passed(&verdict), ["key_binding"]);
    for danger in [
        "launcher holds the Docker socket",
        "signer-key-export mounts /var/lib/docker/volumes",
        "public_logs",
    ] {
        assert!(draft.text.contains(danger), "{}", draft.text);
    }
    assert!(Draft::new(&parsed(&full_chain()), 1_789_171_032).is_err());
}

#[tokio::test]
#[ignore = "needs the vectors in $VIN_VECTORS"]
async fn collateral_fetched_from_a_pccs_verifies_the_quote() {
    let serve = |uri: Uri| async move {
        let collateral = read_json("full-chain/collateral.json");
        let part = |name: &str| collateral[name].as_str().unwrap().to_owned();
        let chain = |name| part(name).replace('+', "%2B").replace(' ', "%20").replace('\n', "%0A");
        let signed = |key, name| {
            format!(
                r#"{{"{key}":{},"signature":"{}"}}"#,
                part(name),
                part(&format!("{name}_signature"))
            )
        };
        match uri.to_string().as_str() {
            "/sgx/certification/v4/pckcrl?ca=platform&encoding=der" => (
                [("SGX-PCK-CRL-Issuer-Chain", chain("pck_crl_issuer_chain"))],
                hex::decode(part("pck_crl")).unwrap(),
            )
                .into_response(),
            "/sgx/certification/v4/rootcacrl" => part("root_ca_crl").into_response(),
            "/tdx/certification/v4/tcb?fmspc=B0C06F000000&update=standard" => (
                [("TCB-Info-Issuer-Chain", chain("tcb_info_issuer_chain"))],
                signed("tcbInfo", "tcb_info"),
            )
                .into_response(),
            "/tdx/certification/v4/qe/identity?update=standard" => {
                let header =
                    ("SGX-Enclave-Identity-Issuer-Chain", chain("qe_identity_issuer_chain"));
                ([header], signed("enclaveIdentity", "qe_identity")).into_response()
            }
            named
                if named.contains("/sgx/certification/v4/pckcert?qeid=")
                    && named.contains("&pcesvn=0101&") =>
            {
                let all = chain("pck_certificate_chain");
                let issuers = all.split_once("END%20CERTIFICATE-----").unwrap().1.to_owned();
                let leaf = part("pck_certificate_chain")
                    .split_inclusive("END CERTIFICATE-----")
                    .next()
                    .unwrap()
                    .to_owned();
                ([("SGX-PCK-Certificate-Issuer-Chain", issuers)], leaf).into_response()
            }
            _ => StatusCode::NOT_FOUND.into_response(),
        }
    };
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let pccs =
        Pccs::new(&format!("http://{}/sgx/certification/v4/", listener.local_addr().unwrap()))
            .unwrap();
    tokio::spawn(axum::serve(listener, axum::Router::new().fallback(serve)).into_future());

    let mut by_platform_id = parsed(&full_chain());
    by_platform_id.0.quote = without_certificates(&by_platform_id.0.quote);
    for report in [parsed(&full_chain()), by_platform_id] {
        let bare = report.with_collateral(None);
        let collateral = pccs.fetch(&bare).await.unwrap();
        let served = Report::parse(&bare.with_collateral(Some(collateral)).to_bytes()).unwrap();
        assert_eq!(served.verify_quote(FULL_CHAIN_AT).unwrap().tcb_status, "UpToDate");
    }
}

/// A version 4 quote with an encrypted platform id in place of its certificates, which its signature does not cover.
fn without_certificates(quote: &[u8]) -> Vec<u8> {
    let sized = |data: &[u8]| [&u32::try_from(data.len()).unwrap().to_le_bytes(), data].concat();
    let enclave = [&quote[770..1252], &[3, 0], &sized(&[1; 404])].concat();
    [&quote[..632], &sized(&[&quote[636..766], &sized(&enclave)].concat())].concat()
}
