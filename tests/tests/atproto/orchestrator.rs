//! The orchestrator publishing its scores, and a second challenger endorsing one.

use std::process::Stdio;
use std::sync::atomic::Ordering;

use axum::http::StatusCode;
use vin_core::json::canonical;
use vin_tests::binaries::Ran;
use vin_tests::eventually;
use vin_tests::pds::Pds;
use vin_tests::upstream::Upstream;

use crate::{User, counting_server};

impl User {
    fn posw(&self, words: &str) -> Ran {
        Ran::of(self.command("posw-orchestrator").args(words.split_whitespace()))
    }

    fn waiting_scores(&self) -> usize {
        let files = std::fs::read_dir(self.home.path().join("data/outbox")).into_iter().flatten();
        files
            .filter(|file| {
                file.as_ref().unwrap().path().extension().is_some_and(|ending| ending == "json")
            })
            .count()
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the PDS rig"]
async fn a_rounds_score_is_published_after_an_outage_and_endorsed_after_an_audit() {
    let (pds, upstream, (down, _)) =
        (Pds::start().await, Upstream::start(), counting_server(Some(StatusCode::BAD_GATEWAY)));
    let (first, second) =
        (pds.account("first-challenger").await, pds.account("second-challenger").await);
    let (author, auditor, reader) =
        (User::of(&pds, &first), User::of(&pds, &second), User::reading(&pds));
    let node = upstream.node().start();
    let round = |flags: &str| {
        author.posw(&format!("round {} --tasks 2 --data-dir data --publish {flags}", node.url)).ok()
    };

    let during_outage = round(&format!("--out first --pds {}", down.url()));
    assert!(during_outage.stderr.contains("502"), "{during_outage:?}");
    assert!(author.waiting_scores() == 1, "{during_outage:?}");
    author.write("data/outbox/0-damaged.json", "{");
    let after = round("--out second");
    assert!(after.stderr.contains("0-damaged.json"), "{after:?}");
    assert!(author.waiting_scores() == 1, "{after:?}");
    let uris: Vec<_> =
        after.stdout.split_whitespace().filter(|word| word.starts_with("at://")).collect();
    let verdicts: Vec<_> = uris.iter().map(|uri| reader.verdict(uri)).collect();
    assert!(verdicts.len() == 2, "{verdicts:?}");
    assert!(verdicts.iter().all(|verdict| verdict["valid"] == true), "{verdicts:?}");
    let uri_of = |round: &str| {
        let score = canonical(&author.read(format!("{round}/score.json")));
        uris[verdicts.iter().position(|verdict| canonical(&verdict["signed"]) == score).unwrap()]
    };
    let (uri, other) = (uri_of("first"), uri_of("second"));

    let folder = author.home.path().join("first");
    let endorse =
        |record: &str| auditor.posw(&format!("endorse {} --record {record}", folder.display()));
    assert!(endorse(other).stderr.contains("does not hold what was audited"));
    let proof = endorse(uri).ok().stdout;
    assert_eq!(endorse(first.did.as_str()).ok().stdout, proof);
    let demanded = format!("{uri} --endorser {}", second.did);
    assert_eq!(reader.reason(&demanded), "valid");
    assert_eq!(reader.reason(&format!("{other} --endorser {}", second.did)), "proof_missing");

    second.delete(&proof.trim().parse().unwrap()).await;
    assert_eq!(reader.reason(&demanded), "proof_missing");
    let evidence = std::fs::read_to_string(folder.join("evidence.jsonl")).unwrap();
    author.write("first/evidence.jsonl", evidence.split_once('\n').unwrap().1);
    assert_eq!(endorse(uri).code, Some(1));
    assert_eq!(reader.reason(&demanded), "proof_missing");
}

#[tokio::test(flavor = "multi_thread")]
async fn rounds_go_on_and_scores_are_kept_while_the_pds_hangs() {
    let (upstream, (hanging, requests)) = (Upstream::start(), counting_server(None));
    let node = upstream.node().start();
    let user = User::new().with("PDS", &hanging.url()).with("PLC_URL", &hanging.url());
    let user = user.with("PDS_ACCOUNT", "challenger.test").with("PDS_PASSWORD", "secret");
    user.write("nodes.txt", &node.url);
    let mut serve = tokio::process::Command::from(user.command("posw-orchestrator"));
    serve.args(
        "serve --nodes nodes.txt --tasks 1 --every 200ms --listen 127.0.0.1:0 --data-dir data --publish".split(' '),
    );
    let mut serving =
        serve.stdout(Stdio::null()).stderr(Stdio::null()).kill_on_drop(true).spawn().unwrap();

    // If a round waited for the PDS, there would be an attempt for every score.
    eventually("scores outnumbered the attempts to publish them", async || {
        let attempts = requests.load(Ordering::SeqCst);
        attempts > 0 && user.waiting_scores() > attempts + 2
    })
    .await;
    serving.kill().await.unwrap();
}
