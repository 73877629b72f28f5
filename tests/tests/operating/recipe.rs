//! The configuration file and the node's commands in the operators' recipe.

use vin_tests::binaries::{Ran, binary, checkout};
use vin_tests::facilitator::{FacilitatorDouble, PAY_TO, PAYER_KEY};
use vin_tests::upstream::{MODEL, Upstream};

use crate::{Files, assert_says};

#[test]
fn the_recipe_ends_in_earnings() {
    let page = std::fs::read_to_string(checkout().join("docs/guides/selling.md")).unwrap();
    let between = |start: &str, end: &str| {
        let (_, rest) = page.split_once(start).unwrap_or_else(|| panic!("no {start:?}"));
        rest.split_once(end).unwrap().0
    };
    let (files, upstream, double) = (Files::new(), Upstream::start(), FacilitatorDouble::start());
    files.certify(2020, 2200);
    let mut config = between("```toml\n", "```").to_owned();
    for (theirs, ours) in [
        ("0.0.0.0:443", "127.0.0.1:0"),
        ("fullchain.pem", "cert.pem"),
        ("privkey.pem", "key.pem"),
        ("/var/lib/vin", "data"),
        ("http://127.0.0.1:8080/v1", &upstream.url()),
        ("my-model", MODEL),
        ("0xYOUR_ADDRESS", PAY_TO),
        ("https://api.cdp.coinbase.com/platform/v2/x402", double.url()),
        ("https://YOUR_RPC_ENDPOINT", &double.rpc_url()),
    ] {
        assert_says(&config, theirs);
        config = config.replace(theirs, ours);
    }
    assert_eq!(config.matches("https://").count(), 1, "only the public URL may be left");
    files.write("node.toml", config);

    assert!(!files.node().run("check").ok().stdout.contains("warn"));
    let node = files.node().start();
    let mut vin = binary("vin", node.home());
    vin.args(["generate", &node.url, "--prompt", "Name a colour.", "--max-price"]);
    vin.arg(between("--max-price ", "\n")).env("VIN_PAYER_KEY", PAYER_KEY);
    Ran::of(vin.env("SSL_CERT_FILE", files.path("cert.pem"))).ok();
    assert_says(&node.run(&["payments", "--summary"]).ok().stdout, "0.005 USDC");
}
