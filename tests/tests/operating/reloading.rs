//! SIGHUP.

use serde_json::json;
use vin_tests::binaries::{Ran, binary, vin_verify};
use vin_tests::facilitator::market::sales;
use vin_tests::facilitator::{FacilitatorDouble, PAY_TO, payer};
use vin_tests::metered::{Buyer, CLAIM_KEY, SCHEMES, settlement};
use vin_tests::node::{Answer, Node, request};
use vin_tests::upstream::Upstream;

use crate::{Files, TLS, assert_says, hold, model, request_for};

const POLICY: &str = "schema = 'vin.policy.v0'\nid = 'MINE'\naction_type = 'generic'\ntemplate = 'Shout {{ text.prompt }}'";

/// The keys of a node that sells in every scheme.
fn selling(double: &FacilitatorDouble, [call, input, output]: [&str; 3]) -> String {
    format!(
        "pay-to = '{PAY_TO}'\nfacilitator-url = '{}'\nrpc-url = '{}'\nscheme = ['upto', 'batch-settlement']\n\
         price = '{call}'\ninput-price = '{input}'\noutput-price = '{output}'\n",
        double.url(),
        double.rpc_url()
    )
}

async fn offer(node: &Node) -> [String; 3] {
    let challenge = Answer::to(node.request("/v1/generate")).await;
    [node.get("/v1/models").await.text, node.get("/v1/policies").await.text, challenge.text]
}

#[tokio::test]
async fn models_and_policies_come_and_go_while_a_call_is_under_way() {
    let (files, first, second) = (Files::new(), Upstream::start(), Upstream::start());
    files.configure(&first, &model("old", &second));
    let node = files.node().start();
    let slots = hold(&second, "old");
    let under_way = request_for("old");
    let (bundle, ()) = tokio::join!(node.bundle(&under_way), async {
        second.reached(1).await;
        node.get("/ready").await;
        files.configure(&first, &model("new", &first));
        files.write("policies/mine.toml", POLICY);
        assert_says(&node.reload().await, "reloaded");
        let models = node.get("/ready").await.json["models"].take();
        assert_eq!(models, json!({"test-model": "ok", "new": "ok"}));
        slots.add_permits(1);
    });
    assert_eq!(bundle["output"]["text"], "You said: old");
    assert_eq!(node.post("/v1/generate", &request_for("old")).await.status, 400);
    let mut mine = request_for("new");
    mine["policy_id"] = json!("MINE");
    let bundle = node.bundle(&mine).await;
    assert_eq!(bundle["output"]["text"], "You said: Shout hi");
    assert_eq!(node.post("/v1/verify", &bundle).await.json["checks"]["prompt"], "pass");
    assert!(!node.get("/metrics").await.text.contains("up{model=\"old\"}"));
}

#[tokio::test]
async fn a_backends_key_is_read_again_from_its_file() {
    let (files, upstream) = (Files::new(), Upstream::start());
    files.write("key", "first");
    let key_file = files.path("key");
    let node = upstream.node().env("VIN_BACKEND_API_KEY_FILE", key_file.display()).start();
    files.write("key", "second");
    node.reload().await;
    node.bundle(&request("hi")).await;
    assert_eq!(upstream.last_call().0["authorization"], "Bearer second");
}

#[tokio::test]
async fn a_renewed_certificate_is_served_and_a_bad_one_is_not() {
    let (files, upstream) = (Files::new(), Upstream::start());
    files.configure(&upstream, TLS);
    let old = files.certify(2020, 2200);
    let node = files.node().start();
    let is_served = |certificate: &str| {
        files.write("trusted.pem", certificate);
        let mut vin = binary("vin", node.home());
        vin.args(["generate", &node.url, "--prompt", "hi"]);
        Ran::of(vin.env("SSL_CERT_FILE", files.path("trusted.pem"))).code == Some(0)
    };
    files.certify(2020, 2021);
    assert_says(&node.reload().await, "expired on 2021-01-01");
    files.certify(2020, 2200);
    files.write("cert.pem", &old);
    assert_says(&node.reload().await, "does not fit");
    assert!(is_served(&old));

    let new = files.certify(2020, 2200);
    assert_says(&node.reload().await, "reloaded");
    assert!(is_served(&new));
    assert!(!is_served(&old));
}

#[tokio::test]
async fn a_bad_file_changes_nothing_and_is_logged() {
    let (files, upstream, double) = (Files::new(), Upstream::start(), FacilitatorDouble::start());
    files.configure(&upstream, &selling(&double, ["0.001", "2", "10"]));
    let node = files.node().env("VIN_CLAIM_KEY", CLAIM_KEY).start();
    let before = offer(&node).await;
    let dearer = selling(&double, ["0.002", "2", "10"]);
    for (more, policy, words) in [
        (format!("{dearer}prise = 1"), POLICY, "did you mean"),
        (format!("{dearer}= ["), POLICY, "node.toml line"),
        (selling(&double, ["cheap", "2", "10"]), POLICY, "cheap"),
        (dearer.clone(), "id = 'MINE'", "mine.toml"),
        (format!("{dearer}{}", model("test-model", &upstream)), POLICY, "keep one"),
        (format!("{dearer}network = 'base'"), POLICY, "--network has changed"),
        (String::new(), POLICY, "needs a restart"),
        (format!("{dearer}backend-timeout = '9m'"), POLICY, "needs a restart"),
    ] {
        files.configure(&upstream, &more);
        files.write("policies/mine.toml", policy);
        let logged = node.reload().await;
        assert_says(&logged, "changed nothing");
        assert_says(&logged, words);
        assert_eq!(offer(&node).await, before, "{words}");
    }
    std::fs::remove_file(files.path("node.toml")).unwrap();
    assert_says(&node.reload().await, "changed nothing");

    files.configure(&upstream, &format!("{dearer}max-connections = 99"));
    assert_says(&node.reload().await, "--max-connections has changed, and keeps its old value");
    for (now, before) in offer(&node).await.iter().zip(&before) {
        assert_ne!(now, before);
    }
}

#[tokio::test]
async fn a_payment_for_the_quote_before_is_honoured_or_refused_uncharged() {
    let (files, upstream, double) = (Files::new(), Upstream::start(), FacilitatorDouble::start());
    let quoted = ["0.001", "0", "10"];
    files.configure(&upstream, &selling(&double, quoted));
    let node = files.node().env("VIN_CLAIM_KEY", CLAIM_KEY).start();
    let mut payers = (1..).map(payer);
    let order = || {
        let mut order = request("hi");
        order["llm"] = json!({"params": {"max_tokens": 100}});
        order
    };
    // The last has the same ceiling, and would charge more for this answer.
    for later in [quoted, ["0.002", "0", "10"], ["0.0005", "0", "10"], ["0.0019", "0", "1"]] {
        for scheme in SCHEMES {
            files.configure(&upstream, &selling(&double, quoted));
            node.reload().await;
            let mut buyer = Buyer::new(&node, payers.next().unwrap(), scheme);
            let (mut order, quoted_charge) = (order(), if scheme.is_exact() { 2000 } else { 1030 });
            let payment = buyer.sign(&order).await;
            files.configure(&upstream, &selling(&double, later));
            node.reload().await;

            let (sold, calls) = (sales(&node).len(), upstream.calls());
            let mut answer = buyer.send(&order, &payment).await;
            if answer.status == 200 {
                let charged = settlement(&answer.json).transfer.amount.units();
                assert!(charged <= quoted_charge, "{later:?} {scheme:?}: {charged}");
                answer.json["request"] = order.take();
                assert_eq!(vin_verify(&answer.json, &["--require", "charge"])["valid"], true);
            } else {
                assert_ne!(later, quoted);
                assert_eq!(answer.status, 402, "{}", answer.text);
                assert_eq!((sales(&node).len(), upstream.calls()), (sold, calls));
                let again = Buyer::new(&node, buyer.payer, scheme).buy(&order).await;
                assert_eq!(again.status, 200, "{}", again.text);
            }
        }
    }
}
