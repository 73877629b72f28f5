//! A paid node or a pair of replicas, with the doubles around them.

use std::time::Duration;

use serde_json::Value;
use vin_x402::{Payer, SignedPayment};

use super::settings::{CLAIM_KEY, FLAGS};
use super::{FacilitatorDouble, sign};
use crate::node::{Answer, Node, http};
use crate::postgres::Postgres;
use crate::upstream::Upstream;

/// Where the nodes keep their sales.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Layout {
    /// One node on sled.
    Single,
    /// Two replicas with one key on PostgreSQL.
    Replicas,
}

/// Nodes that sell through the double, and have its RPC URL.
pub struct Market {
    pub nodes: Vec<Node>,
    pub upstream: Upstream,
    pub double: FacilitatorDouble,
    pub postgres: Option<Postgres>,
}

impl Market {
    /// Starts it all, with more flags for the nodes.
    pub fn start(layout: Layout, flags: &[&str]) -> Self {
        let (upstream, double) = (Upstream::start(), FacilitatorDouble::start());
        let postgres =
            (layout == Layout::Replicas).then(|| Postgres::start().expect("PostgreSQL starts"));
        let mut setup = upstream
            .node()
            .flags(double.node_flags())
            .flags(["--rpc-url", &double.rpc_url()])
            .env("VIN_CLAIM_KEY", CLAIM_KEY)
            .flags(flags);
        if let Some(postgres) = &postgres {
            setup = setup
                .env("VIN_STORE", postgres.url())
                .env("VIN_STORE_PASSWORD", Postgres::PASSWORD);
        }
        let mut nodes = vec![setup.clone().start()];
        if postgres.is_some() {
            nodes.push(
                setup.env("VIN_KEY_FILE", nodes[0].data_dir().join("node.key").display()).start(),
            );
        }
        Self { nodes, upstream, double, postgres }
    }

    /// The same with [a tariff in all schemes](crate::metered::FLAGS), and a quick reconciler.
    pub fn metered(layout: Layout, flags: &[&str]) -> Self {
        Self::start(layout, &[&FLAGS[..], &["--reconcile-every", "100ms"], flags].concat())
    }

    /// Generations and charges so far.
    pub fn tally(&self) -> (usize, usize) {
        (self.upstream.calls(), self.double.charges().len())
    }
}

/// Asks a node its price and signs for it.
pub async fn authorize(node: &Node, payer: &Payer) -> SignedPayment {
    let challenge = Answer::to(node.request("/v1/generate")).await;
    sign(payer, &challenge.headers, challenge.text.as_bytes(), Duration::from_secs(600))
}

/// A paid POST, for [`Answer::to`].
pub fn paid(url: &str, body: &Value, payment: &SignedPayment) -> reqwest::RequestBuilder {
    http().post(url).header(&payment.header_name, &payment.header_value).json(body)
}

/// One paid call of `/v1/generate`.
pub async fn buy(node: &Node, request: &Value, payment: &SignedPayment) -> Answer {
    Answer::to(paid(&format!("{}/v1/generate", node.url), request, payment)).await
}

/// What `vin-node payments` lists.
pub fn sales(node: &Node) -> Vec<vin_x402::LedgerEntry> {
    serde_json::from_value(node.run(&["payments", "--format", "json"]).ok().json())
        .expect("a ledger")
}

/// What `vin-node payments --unclaimed` lists.
pub fn unclaimed(node: &Node) -> Vec<vin_x402::Unclaimed> {
    let listed = node.run(&["payments", "--unclaimed", "--format", "json"]).ok().json();
    serde_json::from_value(listed).expect("a list of channels")
}
