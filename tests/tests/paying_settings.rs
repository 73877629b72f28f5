//! Payment settings that would lose money stop the node. A silent RPC endpoint does not.

use axum::Router;
use serde_json::json;
use vin_tests::chain::Rig;
use vin_tests::facilitator::market::{authorize, buy};
use vin_tests::facilitator::{FacilitatorDouble, PAY_TO, PAYER_KEY, payer};
use vin_tests::node::{NodeSetup, request};
use vin_tests::served::Served;
use vin_tests::upstream::Upstream;
use vin_x402::{Address, Network, Token};

const OTHER: &str = "0x7777777777777777777777777777777777777777";

fn usdc(network: Network) -> String {
    Token::usdc(network).unwrap().address.to_string()
}

fn asset(setup: &NodeSetup, [address, name, version, decimals]: [&str; 4]) -> NodeSetup {
    let flags = [
        "--asset",
        address,
        "--asset-name",
        name,
        "--asset-version",
        version,
        "--asset-decimals",
        decimals,
    ];
    setup.clone().flags(flags)
}

/// Both the start and `check` fail for this cause. Gives all that they said.
#[track_caller]
fn assert_refused(setup: NodeSetup, cause: &str) -> String {
    let (checked, started) = (setup.run("check"), setup.try_start().unwrap_err().to_string());
    assert!(started.contains(cause), "{started}");
    assert!(checked.code == Some(1), "{checked:?}");
    assert!(checked.stdout.contains(cause), "{checked:?}");
    format!("{started}{checked:?}")
}

#[test]
fn a_wrong_address_or_a_misdescribed_usdc_is_refused_without_a_chain() {
    let (upstream, double) = (Upstream::start(), FacilitatorDouble::start());
    let paying = |to: &str| {
        upstream.node().flags(["--facilitator-url", double.node_flags()[7], "--pay-to", to])
    };
    let (ours, mainnet) = (usdc(Network::BASE_SEPOLIA), usdc(Network::BASE));
    for setup in
        [paying(&ours), paying(&mainnet), asset(&paying(OTHER), [OTHER, "Other", "1", "6"])]
    {
        assert_refused(setup, "--pay-to is a token's contract");
    }
    assert_refused(paying(&Address::ZERO.to_string()), "zero address");
    for token in [
        [&ours, "USDC", "2", "18"],
        [&ours, "USD Coin", "2", "6"],
        [&mainnet, "USD Coin", "2", "6"],
    ] {
        assert_refused(asset(&paying(PAY_TO), token), "--asset is USDC on");
    }
    asset(&paying(PAY_TO), [&ours, "USDC", "2", "6"]).start();

    for setup in [paying(PAYER_KEY), asset(&paying(PAY_TO), [PAYER_KEY, "Other", "1", "6"])] {
        let said = assert_refused(setup, "40 hex digits");
        assert!(!said.contains(&PAYER_KEY[2..18]), "{said}");
    }
}

#[tokio::test]
#[ignore = "needs the x402 rig"]
async fn a_token_that_the_chain_disproves_is_refused() {
    let (rig, upstream) = (Rig::start().unwrap(), Upstream::start());
    let setup = upstream.node().flags(rig.node_flags()).flags(["--rpc-url", rig.rpc_url()]);
    let right = asset(&setup, [OTHER, "USDC", "2", "6"]);
    assert_refused(right.clone(), "has no contract");

    let code =
        rig.rpc("eth_getCode", json!([usdc(Network::BASE_SEPOLIA), "latest"])).await.unwrap();
    rig.rpc("anvil_setCode", json!([OTHER, code])).await.unwrap();
    // Among these are its name and its decimals.
    for slot in (0..20).map(|slot| format!("{slot:#x}")) {
        let place = json!([usdc(Network::BASE_SEPOLIA), slot, "latest"]);
        let word = rig.rpc("eth_getStorageAt", place).await.unwrap();
        rig.rpc("anvil_setStorageAt", json!([OTHER, slot, word])).await.unwrap();
    }
    right.run("check").ok();
    assert_refused(asset(&setup, [OTHER, "USDC", "2", "18"]), "has 6 decimals, not 18");
    assert_refused(asset(&setup, [OTHER, "Other", "2", "6"]), "EIP-712 name \"Other\"");
    assert_refused(asset(&setup, [OTHER, "USDC", "1", "6"]), "version \"1\"");

    // Contracts that tell nothing: one stops, and one reverts.
    for code in ["0x00", "0x60006000fd"] {
        rig.rpc("anvil_setCode", json!([OTHER, code])).await.unwrap();
        asset(&setup, [OTHER, "Other", "1", "18"]).run("check").ok();
    }
    rig.rpc("anvil_setChainId", json!([1])).await.unwrap();
    assert_refused(right, "serves eip155:1,");
}

#[tokio::test]
async fn a_stored_reply_is_served_after_a_restart_while_the_rpc_endpoint_is_down() {
    let (upstream, double, down) =
        (Upstream::start(), FacilitatorDouble::start(), Served::start(Router::new()));
    let mut node = upstream.node().flags(double.node_flags()).start();
    let (request, payment) = (request("hello"), authorize(&node, &payer(1)).await);
    let first = buy(&node, &request, &payment).await;

    node.setup = node.setup.clone().flags(["--rpc-url", &down.url()]);
    let checked = node.setup.run("check");
    assert!(checked.code == Some(1), "{checked:?}");
    assert!(checked.stdout.contains("check --rpc-url"), "{checked:?}");
    node.restart().unwrap();
    assert!(node.log().contains("the token is unchecked"));
    let again = buy(&node, &request, &payment).await;
    assert_eq!((again.status, again.text, double.charges().len()), (200, first.text, 1));
}
