//! The nodes to challenge: those that the challenger names, and those that strangers list.

use std::collections::{HashMap, HashSet};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use vin_buyer::BaseUrl;
use vin_buyer::discovery::{Discovery, Listed, merged, parse_list, read_list};
use vin_core::NodeKey;
use vin_support::files::display_name;

use crate::published::{self, Remote};

/// A round's nodes.
pub(crate) struct Roster {
    /// As the round publishes them. A discovered key is not pinned, since anyone can list any key.
    pub(crate) nodes: Vec<Listed>,
    /// The discovered nodes, with the keys that their listings claim.
    pub(crate) claims: HashMap<BaseUrl, NodeKey>,
}

impl Roster {
    /// The named nodes come first, so that each is tried before a stranger who goes by its key.
    pub(crate) async fn of(named: &[Listed], discovery: &Discovery) -> Result<Self> {
        let found = discovery.find().await;
        for warning in &found.warnings {
            tracing::warn!("--discover: {warning}");
        }
        let is_named: HashSet<_> = named.iter().map(|node| &node.url).collect();
        let mut roster = Self { nodes: named.to_vec(), claims: HashMap::new() };
        for Listed { url, node_pubkey } in found.nodes {
            if let Some(key) = node_pubkey.filter(|_| !is_named.contains(&url)) {
                roster.claims.insert(url.clone(), key);
                roster.nodes.push(Listed { url, node_pubkey: None });
            }
        }
        ensure!(!roster.nodes.is_empty(), "no node to challenge; --discover found none");
        Ok(roster)
    }
}

/// The nodes on the command line, then those in the file, each URL once.
///
/// In place of a file, `list` may be a round's folder, or the URL of a list or of a published round.
pub(crate) async fn gather(given: &[Listed], list: Option<&Path>) -> Result<Vec<Listed>> {
    let Some(list) = list else { return merged(given, Vec::new()) };
    let (name, listed) = match Remote::named(list).context("--nodes")? {
        Some(remote) => (remote.to_string(), published::node_list(&remote, parse_list).await?),
        None => (display_name(list), read_list(list)?),
    };
    ensure!(given.len() + listed.len() > 0, "{name} lists no node; write one URL a line");
    merged(given, listed)
}
