//! The co/core bridge and `vin cocore verify`, through the real binaries.

mod bundles;
mod failures;
mod settings;

use std::path::Path;
use std::time::Duration;

use serde_json::Value;
use vin_tests::binaries::{Ran, binary};
use vin_tests::facilitator::{FacilitatorDouble, Step, payer, sign};
use vin_tests::node::{Answer, Node, NodeSetup, request};

/// A node that takes payment.
struct Shop {
    node: Node,
    facilitator: FacilitatorDouble,
}

impl Shop {
    fn open(setup: NodeSetup) -> Self {
        let facilitator = FacilitatorDouble::start();
        Self { node: setup.flags(facilitator.node_flags()).start(), facilitator }
    }

    async fn buy(&self) -> Answer {
        let request = request("Say hello in French");
        let offer = self.node.post("/v1/generate", &request).await;
        let payment =
            sign(&payer(1), &offer.headers, offer.text.as_bytes(), Duration::from_secs(3600));
        let (name, value) = (payment.header_name, payment.header_value);
        Answer::to(self.node.request("/v1/generate").json(&request).header(name, value)).await
    }

    async fn sells(&self) -> Value {
        let (before, answer) = (self.facilitator.charges().len(), self.buy().await);
        assert_eq!(
            (answer.status, self.facilitator.charges().len()),
            (200, before + 1),
            "{}",
            answer.text
        );
        answer.json
    }

    /// The purchase fails for this cause, with nothing charged and no text given away.
    async fn fails(&self, cause: &str) {
        let (before, answer) = (self.facilitator.calls(Step::Settle), self.buy().await);
        assert_eq!(answer.refusal().1, "generation_failed", "{cause}: {}", answer.text);
        assert!(
            answer.text.contains(cause) && !answer.text.contains("Bonjo"),
            "{cause}: {}",
            answer.text
        );
        assert_eq!(self.facilitator.calls(Step::Settle), before, "{cause}");
    }
}

fn cocore_verify(home: &Path, args: &[&str], input: &Value) -> Ran {
    Ran::fed(
        binary("vin", home).args(["cocore", "verify"]).args(args),
        input.to_string().as_bytes(),
    )
}
