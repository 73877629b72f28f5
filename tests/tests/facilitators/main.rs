//! What real facilitators and buyers have been seen to do, played against the real node, the
//! official facilitator and Circle's token on a local chain.

mod buyers;
mod operators;
mod settling;

use std::process::Command;

use vin_tests::binaries::binary;
use vin_tests::chain::Rig;
use vin_tests::facilitator::shim::Shim;
use vin_tests::facilitator::{PAY_TO, PAYER_KEY};
use vin_tests::node::{Node, NodeSetup};
use vin_tests::upstream::Upstream;
use vin_x402::Payer;

const PRICE: u128 = 1_000;

/// The chain, its facilitator behind a shim, and a backend.
struct Scene {
    rig: Rig,
    shim: Shim,
    upstream: Upstream,
}

impl Scene {
    fn start() -> Self {
        let rig = Rig::start().unwrap();
        Self { shim: Shim::before(rig.facilitator_url()), rig, upstream: Upstream::start() }
    }

    fn node(&self) -> NodeSetup {
        self.upstream.node().flags(self.shim.node_flags()).flags(["--rpc-url", self.rig.rpc_url()])
    }

    /// Generations, and prices earned.
    async fn tally(&self) -> (usize, u128) {
        (self.upstream.calls(), self.rig.balance(PAY_TO).await.unwrap() / PRICE)
    }
}

fn funded() -> Payer {
    Payer::from_hex(PAYER_KEY).unwrap()
}

fn generate(node: &Node) -> Command {
    let mut vin = binary("vin", node.home());
    vin.env("VIN_PAYER_KEY", PAYER_KEY).args(["generate", &node.url, "--prompt", "tides"]);
    vin
}
