//! What an earlier release stored still opens. The files in `fixtures/` are never made again; a new format adds its own.

use std::path::{Path, PathBuf};

use serde_json::Value;
use vin_client::Journal;
use vin_store::{SledStore, Store, Table};
use vin_tests::binaries::{Ran, binary, vin_verify};
use vin_tests::eventually;
use vin_tests::facilitator::FacilitatorDouble;
use vin_tests::facilitator::market::{buy, sales, unclaimed};
use vin_tests::metered::{self, USED, settlement};
use vin_tests::node::{Answer, NodeSetup};
use vin_tests::stored::{fixture, unpack};
use vin_tests::swarm::{Orchestrator, Swarm};
use vin_tests::upstream::Upstream;
use vin_x402::Scheme::{BatchSettlement, Upto};

fn bundle() -> Value {
    serde_json::from_slice(&std::fs::read(fixture("bundle.json")).unwrap()).unwrap()
}

#[test]
fn a_stored_bundle_verifies() {
    let flags =
        ["--at", "issued", "--require", "prompt", "--require", "manifest", "--require", "payment"];
    assert_eq!(vin_verify(&bundle(), &flags)["valid"], true);
    for name in ["upto.json", "voucher.json"] {
        let flags = ["verify", name, "--at", "issued", "--require", "charge"];
        Ran::of(binary("vin", &fixture("metered")).args(flags)).ok();
    }
}

#[test]
fn a_stored_round_passes_its_audit() {
    for round in ["round", "metered/round", "references/round"] {
        Ran::of(binary("posw-orchestrator", &fixture("")).args(["audit", round])).ok();
    }
}

#[test]
#[ignore = "downloads the model"]
fn stored_answers_of_the_embedded_model_are_still_replayed() {
    let folder = fixture("references");
    let flags = ["verify", "bundle.json", "--at", "issued", "--reference", "local", "--json"];
    let verdict = Ran::of(binary("vin", &folder).args(flags)).ok().json();
    assert!(verdict["notes"].to_string().contains("the same bytes"), "{verdict}");
    let flags = ["audit", "round", "--reference", "local", "--json"];
    let verdict = Ran::of(binary("posw-orchestrator", &folder).args(flags)).ok().json();
    assert_eq!(verdict["checks"]["model"], "pass");
}

/// Its nodes refuse payments and price questions out, which later formats count and rank otherwise.
#[test]
fn a_stored_round_with_dodgers_is_judged_by_its_own_rules() {
    Ran::of(binary("posw-orchestrator", &fixture("")).args(["audit", "dodgers/round"])).ok();
}

#[test]
fn a_stored_round_gives_proofs_a_trend_and_a_node_list() {
    let orchestrator = Orchestrator::fresh();
    let stored = orchestrator.home().join("data/rounds/20260101T000000000Z-0000");
    std::fs::create_dir_all(&stored).unwrap();
    for file in fixture("round").read_dir().unwrap().map(Result::unwrap) {
        std::fs::copy(file.path(), stored.join(file.file_name())).unwrap();
    }
    let results = std::fs::read_to_string(stored.join("nodes.json")).unwrap();
    let result = serde_json::from_str::<Value>(&results).unwrap()[0].take();
    let stored_url = result["url"].as_str().unwrap();
    let proof = Ran::of(orchestrator.command("proof").arg(&stored).arg(stored_url)).ok().json();
    assert_eq!(proof["result"], result);
    assert_eq!(vin_verify(&proof, &["--at", "issued"])["valid"], true);

    // Only the URL is changed, since nothing of this test listens at the stored one.
    let swarm = Swarm::start();
    let mut listed = result.clone();
    listed["url"] = swarm.url("honest").into();
    orchestrator.write("nodes.json", Value::from_iter([listed]));
    let round = orchestrator.round(&[] as &[&str], &["--nodes", "."]);
    assert_eq!(round.nodes[0]["node_pubkey"], result["node_pubkey"]);
    assert!(std::fs::read_to_string(round.dir.join("report.html")).unwrap().contains("2 rounds"));
}

#[test]
fn a_stored_data_folder_keeps_its_key_and_its_ledger() {
    let (upstream, folder, receipt) =
        (Upstream::start(), tempfile::tempdir().unwrap(), bundle()["receipt"].take());
    unpack(&fixture("node-data.tar.gz"), folder.path());
    let node = upstream.node().env("VIN_DATA_DIR", folder.path().display()).start();
    assert_eq!(receipt["node_pubkey"], node.key);
    let sales = node.run(&["payments", "--format", "json"]).ok().json();
    assert_eq!(
        (&sales[0]["transaction"], &sales[0]["state"]),
        (&receipt["payment"]["payment_ref"], &"paid".into())
    );
}

#[test]
fn a_start_that_fails_on_its_backend_does_not_upgrade_the_store() {
    let (upstream, folder) = (Upstream::start(), tempfile::tempdir().unwrap());
    unpack(&fixture("node-data.tar.gz"), folder.path());
    let marker = || std::fs::read_to_string(folder.path().join("store.marker")).unwrap();
    let without_url = NodeSetup::default()
        .flags(["--backend", "openai"])
        .env("VIN_DATA_DIR", folder.path().display());
    assert!(without_url.try_start().err().unwrap().to_string().contains("needs --backend-url"));
    assert!(marker().starts_with("vin-store 1\n"));
    let _node = upstream.node().env("VIN_DATA_DIR", folder.path().display()).start();
    assert!(marker().starts_with("vin-store 2\n"));
}

/// It was copied while open: sled holds `archived` and `removed`, and the journal adds `journalled` and drops `removed`.
#[tokio::test]
async fn a_store_of_version_2_opens_with_its_journal() {
    let folder = tempfile::tempdir().unwrap();
    unpack(&fixture("store-2.tar.gz"), folder.path());
    let store = SledStore::open(&folder.path().join("store")).unwrap();
    let entries = store.scan(Table::new("sample"), b"", None, 9, 0).await.unwrap();
    let entries: Vec<_> = entries.iter().map(|entry| (&entry.key[..], &entry.value[..])).collect();
    assert_eq!(entries, [(&b"archived"[..], &b"one"[..]), (b"journalled", b"three")]);
}

#[test]
fn saved_replies_and_streams_verify() {
    let flags = ["--at", "issued", "--require", "prompt"];
    let verify = |name: &str, more: &[&str]| {
        Ran::of(binary("vin", &fixture("")).args(["verify", name]).args(flags).args(more)).ok();
    };
    verify("generic-chat/chat.json", &[]);
    verify("generic-chat/chat.sse", &[]);
    for dialect in ["chat", "responses", "messages"] {
        verify(
            &format!("chat/{dialect}.json"),
            &["--request", &format!("chat/{dialect}-request.json")],
        );
        verify(&format!("chat/{dialect}.sse"), &[]);
    }
}

/// Each folder has a node's data as a kill left it, and the calls that it owes a reply. The last of
/// those has only a draft, of version 0 in `generic-chat` and 1 in `chat`.
#[tokio::test]
async fn a_chat_reply_that_was_paid_for_is_delivered_after_an_upgrade() {
    for (folder, policy, content) in
        [("generic-chat", "G0_GENERIC_V1", "Low tide."), ("chat", "C0_CHAT_V1", " Low tide. ")]
    {
        let calls = std::fs::read(fixture(folder).join("owed-calls.json")).unwrap();
        let calls: Vec<Value> = serde_json::from_slice(&calls).unwrap();
        let (upstream, double) = (Upstream::start(), FacilitatorDouble::start());
        let data = tempfile::tempdir().unwrap();
        unpack(&fixture(folder).join("owed-data.tar.gz"), data.path());
        let setup = upstream.node().flags(double.node_flags());
        let node = setup.env("VIN_DATA_DIR", data.path().display()).start();
        for call in &calls {
            let retry = || {
                let headers = call["headers"].as_object().unwrap().iter();
                let request = node.request("/v1/chat/completions").json(&call["body"]);
                Answer::to(headers.fold(request, |request, (name, value)| {
                    request.header(name, value.as_str().unwrap())
                }))
            };
            eventually("the sale is resolved", async || retry().await.status != 503).await;
            let reply = retry().await.json;
            assert_eq!(reply["choices"][0]["message"]["content"], content, "{reply}");
            assert_eq!(reply["x_vin"]["request"]["policy_id"], policy);
            assert_eq!(
                vin_verify(&reply, &["--at", "issued", "--require", "payment"])["valid"],
                true
            );
        }
        assert_eq!((upstream.calls(), double.charges().len()), (0, 1));
    }
}

/// The node was killed after one sale in `upto` and two by voucher. The buyer lost the last reply.
#[tokio::test]
async fn a_stored_channel_opens_on_both_sides_and_its_lost_reply_is_delivered() {
    let (upstream, double) = (Upstream::start(), FacilitatorDouble::start());
    let folder = tempfile::tempdir().unwrap();
    unpack(&fixture("metered/buyer-state.tar.gz"), folder.path());
    let listing = ["channels", "--json", "--state-dir", "state"];
    let channels = Ran::of(binary("vin", folder.path()).args(listing)).ok().json();
    assert_eq!(channels[0]["state"], "in_use");
    assert_eq!(channels[0]["left"], (250_000 - USED).to_string());

    let data = tempfile::tempdir().unwrap();
    unpack(&fixture("metered/node-data.tar.gz"), data.path());
    let setup = upstream.node().flags(double.node_flags()).flags(metered::FLAGS);
    let setup = setup.flags(["--rpc-url", &double.rpc_url(), "--claim-every", "36500d"]);
    let setup = setup.env("VIN_CLAIM_KEY", metered::CLAIM_KEY);
    let node = setup.env("VIN_DATA_DIR", data.path().display()).start();
    let count = |scheme| sales(&node).iter().filter(|sale| sale.scheme == scheme).count();
    assert_eq!([Upto, BatchSettlement].map(count), [1, 2]);
    let [owed] = unclaimed(&node).try_into().unwrap();
    assert_eq!(channels[0]["id"], owed.channel_id.to_string());
    assert_eq!(owed.amount.units(), 2 * USED);

    let journal = Journal::at(&folder.path().join("state"));
    let lost = journal.get(&journal.ids().unwrap()[0]).unwrap().unwrap();
    let reply = buy(&node, lost.order.request().as_json(), &lost.payment).await;
    assert!(lost.payment.is_settled_by(&settlement(&reply.json)));
    assert_eq!(upstream.calls(), 0);
}

#[test]
fn a_stored_cocore_bundle_and_a_stored_dispute_still_verify() {
    let read = |name| serde_json::from_slice(&std::fs::read(fixture(name)).unwrap()).unwrap();
    let required = ["--at", "issued", "--require", "provider,provider_prompt,provider_answer"];
    assert_eq!(vin_verify(&read("cocore/bundle.json"), &required)["valid"], true);
    let home = tempfile::tempdir().unwrap();
    let args = ["cocore", "verify", "--require", "job,settlement,settlement_fee,refund,dispute"];
    Ran::of(binary("vin", home.path()).args(args).arg(fixture("cocore/dispute.json"))).ok();
}

/// The JSON as a program saves it that holds every number as a double.
fn with_fractions(json: Value) -> Value {
    match json {
        Value::Array(items) => items.into_iter().map(with_fractions).collect(),
        Value::Object(members) => {
            members.into_iter().map(|(key, value)| (key, with_fractions(value))).collect()
        }
        other => other.as_f64().map_or(other, Value::from),
    }
}

fn json_files(folder: &Path) -> Vec<PathBuf> {
    let entries = folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    let within = |path: PathBuf| if path.is_dir() { json_files(&path) } else { vec![path] };
    entries
        .flat_map(within)
        .filter(|path| path.extension().is_some_and(|it| it == "json"))
        .collect()
}

#[test]
fn integers_that_are_saved_as_fractions_change_no_verdict() {
    let verifier = vin_verify::Verifier::new().unwrap();
    let verdict = |json| verifier.verify(json, None, vin_verify::At::Issued);
    let mut valid = 0;
    for path in json_files(&fixture("")) {
        let Ok(json) = vin_core::json::parse(&std::fs::read(&path).unwrap()) else { continue };
        let stored = verdict(json.clone());
        if stored.is_valid() {
            assert_eq!(verdict(with_fractions(json)), stored, "{}", path.display());
            valid += 1;
        }
    }
    assert!(valid > 5, "only {valid} valid files were tried");
}

#[test]
fn a_round_whose_integers_are_saved_as_fractions_passes_its_audit() {
    for round in ["round", "metered/round", "references/round"] {
        let copy = tempfile::tempdir().unwrap();
        for entry in fixture(round).read_dir().unwrap().map(Result::unwrap) {
            std::fs::copy(entry.path(), copy.path().join(entry.file_name())).unwrap();
        }
        for path in json_files(copy.path()) {
            let json = serde_json::from_slice(&std::fs::read(&path).unwrap()).unwrap();
            std::fs::write(path, with_fractions(json).to_string()).unwrap();
        }
        Ran::of(binary("posw-orchestrator", copy.path()).args(["audit", "."])).ok();
    }
}
