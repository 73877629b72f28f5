//! A node under Chromium, schemathesis and the Python `c2pa-text` package.

use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;
use vin_tests::binaries::{Ran, checkout, python_tool};
use vin_tests::facilitator::{FacilitatorDouble, payer, sign};
use vin_tests::node::{Answer, post_request};
use vin_tests::upstream::{Act, Piece, Upstream};

#[tokio::test]
#[ignore = "needs Chromium and the rigs' npm packages"]
async fn the_page_generates_and_checks_and_a_browser_can_pay() {
    let (upstream, facilitator) = (Upstream::start(), FacilitatorDouble::start());
    let go_on = Arc::new(Notify::new());
    upstream.script(move |prompt| match prompt {
        "slowly" => Act::Stream(vec![
            Piece::text("Ebb"),
            Piece::Await(go_on.clone()),
            Piece::text(" and flow"),
            Piece::end("stop"),
        ]),
        "go on" => {
            go_on.notify_one();
            Act::echo(prompt)
        }
        "break off" => Act::Stream(vec![Piece::text("Ebb"), Piece::Break]),
        _ => Act::echo(prompt),
    });
    let free = upstream.node().flags(["--name", "<b>Tide</b> & co"]).start();
    let paid = upstream.node().flags(facilitator.node_flags()).start();
    let challenge = Answer::to(paid.request("/v1/generate")).await;
    let payment =
        sign(&payer(1), &challenge.headers, challenge.text.as_bytes(), Duration::from_secs(300));

    let mut browser = Command::new("node");
    browser.arg(checkout().join("tests/rigs/tools/node-page.mjs")).args([
        &free.url,
        &paid.url,
        &payment.header_value,
    ]);
    browser.arg(checkout().join("tests/fixtures/0.1/bundle.json"));
    let bundle = Ran::of(browser.args(std::env::var("VIN_SCREENSHOTS"))).ok().json();
    assert_eq!(facilitator.charges().len(), 1);
    assert_eq!(
        free.post("/v1/verify", &bundle).await.json["checks"]["replay"],
        "pass",
        "the page used up the nonce"
    );
}

#[test]
#[ignore = "needs the rigs' Python packages"]
fn schemathesis_finds_no_server_error_and_no_mismatch() {
    let (upstream, facilitator) = (Upstream::start(), FacilitatorDouble::start());
    upstream.script(|_| Act::Say("A short answer.".to_owned()));
    let checks = "not_a_server_error,status_code_conformance,content_type_conformance,response_headers_conformance,\
                  response_schema_conformance,unsupported_method";
    // A paid node answers an empty request with its price, which that last check would count as accepting it.
    let free = (upstream.node(), format!("{checks},negative_data_rejection"));
    for (setup, checks) in
        [free, (upstream.node().flags(facilitator.node_flags()), checks.to_owned())]
    {
        let node = setup.start();
        let mut tool = python_tool("schemathesis");
        tool.current_dir(node.home()).args([
            "run",
            &format!("{}/openapi.json", node.url),
            "--url",
            &node.url,
        ]);
        Ran::of(tool.args(["--checks", &checks, "--max-examples", "50", "--seed", "8"])).ok();
    }
    assert!(upstream.calls() > 0, "no generated request got past validation");
}

#[tokio::test]
#[ignore = "needs the rigs' Python packages"]
async fn the_python_package_extracts_our_manifest() {
    let upstream = Upstream::start();
    let node = upstream.node().start();
    let bundle = node.bundle(&post_request("❤\u{fe0f} 1\u{fe0f}\u{20e3}")).await;
    let extract = "import c2pa_text, json, sys\n\
                   payload, clean = c2pa_text.extract_manifest(sys.stdin.buffer.read().decode())\n\
                   print(json.dumps([list(payload), clean]))";
    let found = Ran::fed(
        python_tool("python").args(["-c", extract]),
        bundle["output"]["text"].as_str().unwrap().as_bytes(),
    );
    let (payload, clean): (Vec<u8>, String) = serde_json::from_value(found.ok().json()).unwrap();
    assert_eq!((payload.len(), &bundle["output"]["clean_text"]), (113, &clean.into()));
    assert_eq!(
        vin_core::NodeKey::from_bytes(payload[1..33].try_into().unwrap()).to_string(),
        node.key
    );
}
