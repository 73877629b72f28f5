//! Nodes in an ERC-8004 identity registry, found without an indexer.
//!
//! Logs say only which agents to look at. What an agent lists is read from the current state, so a
//! changed URI or key, a transfer and a reorganised block need no handling of their own.
//!
//! The owner of an agent's token plays no part. The registry's `agentWallet` is ignored too, because
//! buyers pay the address in the node's 402. The reputation registry is neither read nor written.
//! When the endpoint refuses a range of blocks, the range is halved.

use anyhow::{Result, ensure};
use tokio::time::Instant;
use vin_core::NodeKey;
use vin_x402::{Chain, Registry};

use super::registration::{Fetcher, OwnRegistration, Unconfirmed};
use super::state::{Listing, SourceState};

const FIRST_SPAN: u64 = 10_000;
/// The newest blocks are read again, since they may be replaced or an endpoint may lag.
const UNSETTLED_BLOCKS: u64 = 64;

pub(super) struct RegistryReader {
    pub(super) registry: Registry,
    pub(super) chain: Chain,
}

impl RegistryReader {
    /// Notes the agents that have set a node's key since the cursor, and moves it.
    pub(super) async fn read(&self, state: &mut SourceState, deadline: Instant) -> Result<()> {
        let Self { registry, chain } = self;
        let (first, last) = (registry.first_block, registry.last_block(chain).await?);
        ensure!(first <= last, "the chain ends at block {last}; give a lower @FIRST_BLOCK");
        // A cursor beyond the end is of a chain that has been started anew.
        let mut from = Some(state.cursor.next).filter(|it| *it <= last).unwrap_or(0).max(first);
        let mut span = FIRST_SPAN;
        while from <= last {
            ensure!(
                Instant::now() < deadline,
                "its logs are read up to block {from} of {last}; the next search goes on from there"
            );
            let to = from.saturating_add(span - 1).min(last);
            match registry.nodes_in(chain, from..=to).await {
                Ok(agents) => {
                    for id in agents {
                        state.note(Listing::Agent(id));
                    }
                    state.cursor.next = to.min(last.saturating_sub(UNSETTLED_BLOCKS));
                    let Some(next) = to.checked_add(1) else { break };
                    from = next;
                    // One refusal may have been a rate limit, or a stretch with many logs.
                    span = span.saturating_add(span / 8 + 1);
                }
                // Providers agree on no way to refuse a range: some give an error, some time out.
                Err(_) if to > from => span = (to - from).div_ceil(2),
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    /// Whether the endpoint answers, and shows the registry on its chain.
    pub(super) async fn is_served(&self) -> bool {
        self.registry.last_block(&self.chain).await.is_ok()
    }

    /// The node that an agent lists, if that node names the agent and has its key.
    pub(super) async fn confirm(
        &self,
        id: u64,
        fetcher: &Fetcher,
    ) -> Result<OwnRegistration, Unconfirmed> {
        let key = self.registry.node_key(&self.chain, id).await?;
        if key.is_empty() {
            return Err(Unconfirmed::Withdrawn);
        }
        let key =
            node_key(&key).ok_or_else(|| Unconfirmed::denied("its key is not an Ed25519 key"))?;
        let file = fetcher.follow(&self.registry.uri(&self.chain, id).await?).await?;
        let url = &file.url;
        if !file.is_registered_as(&self.registry, id) {
            return Err(Unconfirmed::Denied(format!(
                "{url} does not name it in its --registration"
            )));
        }
        if file.key != key {
            return Err(Unconfirmed::Denied(format!(
                "{url} has another key than the registered one"
            )));
        }
        Ok(file)
    }
}

/// `vin-node register` writes the key's bytes, and agent0-sdk the text that it found in the file.
fn node_key(value: &[u8]) -> Option<NodeKey> {
    let as_text = || str::from_utf8(value).ok()?.parse().ok();
    value.try_into().ok().map(NodeKey::from_bytes).or_else(as_text)
}
