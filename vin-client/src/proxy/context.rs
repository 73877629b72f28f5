//! What all of the proxy's tasks share.

use std::time::Duration;

use vin_x402::Chain;

use super::access::AccessToken;
use super::active::ActiveCalls;
use super::audit::Samples;
use super::bundles::Bundles;
use super::log::warn;
use super::retries::Retries;
use crate::choice::Directory;
use crate::{Client, Journal};

/// A call that finds no node has them all asked again, but no more often than this.
pub(super) const LEAST_REFRESH_AGE: Duration = Duration::from_secs(2);

pub(crate) struct Proxy {
    /// Its transport is the guarded one. Each purchase has a copy with its node's own.
    pub(crate) client: Client,
    pub(crate) journal: Journal,
    pub(crate) chain: Option<Chain>,
    pub(crate) directory: Directory,
    pub(crate) token: AccessToken,
    pub(crate) bundles: Bundles,
    pub(crate) retries: Retries,
    pub(crate) active_calls: ActiveCalls,
    pub(crate) samples: Samples,
    /// Whether text waits for its receipt, as tool calls always do.
    pub(crate) holds_text: bool,
}

impl Proxy {
    pub(super) async fn refresh(&self) {
        self.directory.refresh(LEAST_REFRESH_AGE).await.iter().for_each(warn);
    }
}
