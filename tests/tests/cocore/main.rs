//! The co/core bridge and `vin cocore verify`, through the real binaries.

mod audit;
mod bundles;
mod commitments;
mod exchange;
mod failures;
mod service;
mod settings;
mod streams;

use std::path::Path;
use std::time::Duration;

use serde_json::{Value, json};
use vin_tests::binaries::{Ran, binary};
use vin_tests::cocore::Act;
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

    /// A call that carries its payment.
    async fn paying(&self, route: &str, body: &Value) -> reqwest::RequestBuilder {
        let offer = self.node.post(route, body).await;
        let payment =
            sign(&payer(1), &offer.headers, offer.text.as_bytes(), Duration::from_secs(3600));
        self.node.request(route).json(body).header(payment.header_name, payment.header_value)
    }

    async fn pay(&self, route: &str, body: &Value) -> Answer {
        Answer::to(self.paying(route, body).await).await
    }

    async fn buy(&self) -> Answer {
        self.pay("/v1/generate", &request("Say hello in French")).await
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
        assert!(answer.text.contains(cause), "{cause}: {}", answer.text);
        assert!(!answer.text.contains("Bonjo"), "{cause}: {}", answer.text);
        assert_eq!(self.facilitator.calls(Step::Settle), before, "{cause}");
    }
}

fn pro_bono() -> Act {
    Act::Missign(|receipt| {
        (receipt["proBono"], receipt["tokens"]) = (true.into(), json!({"in": 0, "out": 0}));
        receipt["price"]["amount"] = 0.into();
    })
}

fn cocore_verify(home: &Path, args: &[&str], input: &Value) -> Ran {
    Ran::fed(
        binary("vin", home).args(["cocore", "verify"]).args(args),
        input.to_string().as_bytes(),
    )
}
