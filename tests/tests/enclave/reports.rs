//! A real node's report under the test root, and under Intel's.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64URL;
use serde_json::Value;
use vin_core::NodeKey;
use vin_support::now;
use vin_tee::{Expected, Report, Trust, Verifier};
use vin_tests::binaries::{Ran, binary, isolated};
use vin_tests::dstack::{Agent, Forgery, Pccs, trust_file, trust_test_root};
use vin_tests::node::{Node, request};
use vin_tests::upstream::Upstream;

use crate::shop::{DAY, VIN};

/// A node with collateral, whose home holds `trust.toml`.
struct Cvm {
    node: Node,
    pccs: Pccs,
    collateral_issued_at: u64,
    _agent: Agent,
    _upstream: Upstream,
}

impl Cvm {
    fn start() -> Self {
        Self::under(Agent::start("app", Forgery::Certified))
    }

    fn under(agent: Agent) -> Self {
        let collateral_issued_at = now() - DAY;
        let pccs = Pccs::start();
        pccs.serve(Some(collateral_issued_at..collateral_issued_at + 30 * DAY));
        let upstream = Upstream::start();
        let node = upstream.node().flags(agent.flags()).flags(["--pccs-url", &pccs.url]).start();
        let cvm = Self { node, pccs, collateral_issued_at, _agent: agent, _upstream: upstream };
        cvm.write("trust.toml", trust_file());
        cvm
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.node.home().join(name), content).unwrap();
    }

    async fn report(&self) -> Vec<u8> {
        let answer = self.node.get("/v1/attestation").await;
        BASE64URL.decode(answer.json["report"].as_str().unwrap()).unwrap()
    }

    fn vin_under_test_root(&self, args: &[&str]) -> Ran {
        Ran::of(isolated(VIN, self.node.home()).args(args))
    }

    fn shipped_vin(&self, args: &[&str]) -> Ran {
        Ran::of(binary("vin", self.node.home()).args(args))
    }

    /// The arguments that verify `report.json`.
    fn verify_saved(&self) -> [&str; 8] {
        let key = &self.node.key;
        ["tee", "verify", "report.json", "--node-key", key, "--trust", "trust.toml", "--json"]
    }
}

#[track_caller]
fn assert_all_eight_pass(ran: Ran) {
    let verdict = ran.ok().json();
    let states: Vec<_> = verdict["checks"].as_object().unwrap().values().collect();
    assert_eq!(states, ["pass"; 8], "{verdict}");
}

#[track_caller]
fn assert_refused(ran: &Ran, check: &str, cause: &str) {
    assert_eq!(ran.code, Some(1), "{ran:?}");
    let verdict = ran.json();
    assert_eq!(verdict["checks"][check], "fail", "{verdict}");
    assert!(verdict["detail"].as_str().unwrap().contains(cause), "{verdict}");
}

#[tokio::test]
async fn the_library_passes_all_eight_checks_of_a_nodes_report() {
    trust_test_root();
    let cvm = Cvm::start();
    let key: NodeKey = cvm.node.key.parse().unwrap();
    let trust = Trust::parse(&trust_file()).unwrap();
    let expected = Expected::new(key.as_bytes(), now()).trust(Some(&trust));
    let verdict = Verifier::default().verify(&cvm.report().await, &expected);
    assert!(verdict.is_valid(), "{verdict:?}");
    assert_eq!(verdict.checks().len(), 8);
    assert_eq!(verdict.checks()[1].detail, "UpToDate");
}

#[test]
fn a_fresh_quote_from_a_nodes_url_passes_all_eight_checks() {
    let cvm = Cvm::start();
    let args = ["tee", "verify", &cvm.node.url, "--trust", "trust.toml", "--json"];
    assert_all_eight_pass(cvm.vin_under_test_root(&args));
}

#[test]
fn a_drafted_trust_file_accepts_its_node() {
    let cvm = Cvm::start();
    let draft = cvm.vin_under_test_root(&["tee", "trust", &cvm.node.url]).ok();
    cvm.write("draft.toml", draft.stdout);
    let args = ["tee", "verify", &cvm.node.url, "--trust", "draft.toml", "--json"];
    assert_all_eight_pass(cvm.vin_under_test_root(&args));
}

#[tokio::test]
async fn a_bundle_meets_required_attestation_only_under_the_test_root() {
    let cvm = Cvm::start();
    cvm.write("bundle.json", cvm.node.bundle(&request("hello")).await.to_string());
    let args =
        ["verify", "bundle.json", "--trust", "trust.toml", "--require", "attestation", "--json"];
    assert_eq!(cvm.vin_under_test_root(&args).ok().json()["checks"]["attestation"], "pass");
    assert_refused(&cvm.shipped_vin(&args), "attestation", "up to Intel's root");
}

#[tokio::test]
async fn the_shipped_vin_refuses_the_report_that_passes_under_the_test_root() {
    let cvm = Cvm::start();
    cvm.write("report.json", cvm.report().await);
    assert_all_eight_pass(cvm.vin_under_test_root(&cvm.verify_saved()));
    assert_refused(&cvm.shipped_vin(&cvm.verify_saved()), "quote", "up to Intel's root");
}

#[tokio::test]
async fn at_issued_waits_for_a_pck_certificate_that_is_newer_than_the_collateral() {
    let certified_at = now() - DAY / 2;
    let agent = Agent::start("app", Forgery::Certified);
    agent.certify_at(certified_at);
    let cvm = Cvm::under(agent);
    let report = cvm.report().await;
    assert_eq!(Report::parse(&report).unwrap().valid_from(), Some(certified_at));

    cvm.write("report.json", report);
    let verify_at =
        |at: &str| cvm.vin_under_test_root(&[&cvm.verify_saved()[..], &["--at", at]].concat());
    assert_all_eight_pass(verify_at("issued"));
    assert_refused(&verify_at(&(certified_at - 1).to_string()), "quote", "CertNotValidYet");
}

#[tokio::test]
async fn a_report_with_older_certificates_is_valid_from_its_collaterals_first_second() {
    let cvm = Cvm::start();
    let report = Report::parse(&cvm.report().await).unwrap();
    assert_eq!(report.valid_from(), Some(cvm.collateral_issued_at));
}

#[tokio::test]
async fn collateral_that_is_fetched_again_is_what_the_node_holds() {
    let cvm = Cvm::start();
    let report = Report::parse(&cvm.report().await).unwrap();
    let fetched = vin_tee::Pccs::new(&cvm.pccs.url).unwrap().fetch(&report).await.unwrap();
    assert_eq!(report.collateral(), Some(&fetched));
}

#[tokio::test]
async fn a_report_carries_the_agents_vm_config() {
    let report: Value = serde_json::from_slice(&Cvm::start().report().await).unwrap();
    let config: Value = serde_json::from_str(report["vm_config"].as_str().unwrap()).unwrap();
    assert_eq!(config["cpu_count"], 2);
}
