//! The two relays, and how they take turns.

use anyhow::{Context, Result};

use super::backend::Backend;
use super::nginx::Nginx;
use crate::bench::buyer::server;
use crate::bench::load::Server;
use crate::bench::measure::medians;
use crate::bench::{Row, Scale};
use crate::node::Node;

/// A free node and nginx, in front of one backend double.
pub struct Relays {
    node: Node,
    nginx: Nginx,
    pub backend: Backend,
    runs: usize,
}

/// The one whose turn it is.
#[derive(Clone, Copy)]
pub struct Relay<'a> {
    pub server: Server,
    /// The node whose bundles the replies must carry; none for nginx.
    pub signer: Option<&'a Node>,
}

/// The medians of one figure over the runs.
pub struct Comparison {
    pub node: f64,
    pub nginx: f64,
    /// The median of each run's ratio of the node's figure to nginx's.
    pub ratio: f64,
}

impl Relays {
    pub fn start(scale: Scale) -> Result<Self> {
        let backend = Backend::start();
        let nginx = Nginx::start(backend.address())?;
        let node = backend.node().try_start()?;
        Ok(Self { node, nginx, backend, runs: scale.runs })
    }

    /// Takes one figure of nginx and of the node in each run, after a run that only warms them up.
    pub async fn compare(&self, turn: impl AsyncFn(Relay) -> Result<f64>) -> Result<Comparison> {
        let theirs = Relay { server: self.nginx.server(), signer: None };
        let ours = Relay { server: server(&self.node)?, signer: Some(&self.node) };
        let mut runs = Vec::new();
        for _ in 0..=self.runs {
            let nginx = turn(theirs).await;
            self.nginx.check_log()?;
            let nginx = nginx.context("through nginx")?;
            let node = turn(ours).await.context("through the node")?;
            runs.push([node, nginx, node / nginx]);
        }
        let [node, nginx, ratio] = medians(&runs[1..]);
        Ok(Comparison { node, nginx, ratio })
    }
}

impl Comparison {
    /// For figures that are microseconds of CPU time.
    fn as_cpu(&self) -> String {
        let Self { node, nginx, ratio } = self;
        format!("{ratio:.2} times nginx's CPU: {node:.0} µs; nginx {nginx:.0} µs")
    }

    /// A row of CPU time.
    pub fn cpu_row(&self, work: &str) -> Row {
        Row::new(work, self.as_cpu())
    }
}
