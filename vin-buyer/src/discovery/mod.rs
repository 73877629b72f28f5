//! Where nodes are found: in lists that people write, in ERC-8004 registries and in x402 bazaars.
//!
//! Anyone can list any URL or key. So a listing is passed on only if the node at that URL confirms
//! it, and its key is still a claim, which the caller must have a receipt prove.

mod bazaar;
mod guard;
mod list;
mod registration;
mod registry;
mod source;
mod state;

use std::collections::{HashMap, HashSet};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use futures::future::join_all;
use vin_support::text::excerpt;
use vin_x402::Chain;

use self::bazaar::Bazaar;
pub use self::guard::Guard;
pub use self::list::{Listed, merged, parse_list, read_list};
use self::registration::Fetcher;
use self::registry::RegistryReader;
use self::source::{Source, SourceKind};
use self::state::Confirmed;

const MAX_WARNINGS: usize = 20;
/// A round tries a key's URLs one after another, so each more can hold it up.
const MAX_URLS_FOR_A_KEY: usize = 4;

/// `--discover`. Flatten it into a command that also has `--rpc-url`.
#[derive(clap::Args, Clone, Debug)]
#[command(about = None, long_about = None)]
pub struct DiscoverFlags {
    /// Find nodes in an ERC-8004 registry, read through --rpc-url (base, base-sepolia or
    /// eip155:CHAIN_ID:ADDRESS, each with an optional @FIRST_BLOCK), or in the bazaar of the
    /// facilitator at this URL
    #[arg(long, value_name = "SOURCE", value_delimiter = ',')]
    discover: Vec<String>,
}

/// The sources of `--discover`, with what is known of each.
pub struct Discovery {
    sources: Vec<Source>,
    fetcher: Fetcher,
    guard: Guard,
}

/// What the sources list now.
#[derive(Clone, Debug, Default)]
pub struct Found {
    /// Each URL once, with the key that it claims. A node that has confirmed its listing and then
    /// falls silent stays for a day, so that a round counts its outage.
    pub nodes: Vec<Listed>,
    /// Sources that failed and listings that were left out, in a few lines that are safe to print.
    pub warnings: Vec<String>,
}

impl DiscoverFlags {
    /// Whether no source was given.
    pub fn is_empty(&self) -> bool {
        self.discover.is_empty()
    }

    /// Fails on a bad setting, or a file in `state_dir` that cannot be read. Nothing is sent yet.
    pub fn open(&self, state_dir: &Path, rpc_url: Option<&str>, guard: Guard) -> Result<Discovery> {
        let mut networks = HashSet::new();
        let mut kind = |text: &str| {
            if vin_support::cli::is_url(text) {
                return Ok(SourceKind::Bazaar(Bazaar::at(text)?));
            }
            let registry: vin_x402::Registry =
                text.parse().context("give a facilitator's URL with its scheme, or a registry")?;
            networks.insert(registry.network);
            ensure!(networks.len() == 1, "--rpc-url serves one chain; name registries on only one");
            let rpc_url =
                rpc_url.context("a registry is read from its chain; pass --rpc-url URL")?;
            let chain = Chain::new(rpc_url).context("--rpc-url")?;
            Ok(SourceKind::Registry(RegistryReader { registry, chain }))
        };
        let sources = self.discover.iter().map(|text| Source::open(kind(text)?, state_dir));
        let sources = sources.collect::<Result<_>>().context("--discover")?;
        Ok(Discovery { sources, fetcher: Fetcher::new(guard)?, guard })
    }
}

impl Discovery {
    /// Reads what is new in each source, and asks the nodes. It takes about two minutes at
    /// most, and leaves what it did not reach for the next call.
    pub async fn find(&self) -> Found {
        let now = vin_support::now();
        let searches = self.sources.iter().map(|source| source.search(&self.fetcher, now));
        let (mut nodes, mut warnings, mut refusals) = (Vec::new(), Vec::new(), Vec::new());
        for search in join_all(searches).await {
            nodes.extend(search.nodes);
            warnings.extend(search.troubles);
            refusals.extend(search.refusals);
        }
        // An earlier run may have allowed what this one does not.
        nodes.retain(|node| self.guard.check(&node.url).is_ok());
        let nodes = one_for_each_url(nodes, &mut warnings);
        warnings.extend(refusals);
        Found { nodes, warnings: bounded(&warnings) }
    }
}

/// Where a key has signed for a URL, the others that go by it are at best relays, and are left out.
fn one_for_each_url(nodes: Vec<Confirmed>, warnings: &mut Vec<String>) -> Vec<Listed> {
    let signed = nodes.iter().filter(|node| node.is_signed);
    let signers: HashSet<_> = signed.map(|node| node.node_pubkey).collect();
    let (mut seen, mut counts, mut kept) = (HashSet::new(), HashMap::new(), Vec::new());
    for Confirmed { url, node_pubkey, is_signed, .. } in nodes {
        let count = counts.entry(node_pubkey).or_insert(0);
        if !seen.insert(url.clone()) {
            continue;
        } else if !is_signed && signers.contains(&node_pubkey) {
            warnings.push(format!("{url} goes by a key that has signed for another URL"));
        } else if *count == MAX_URLS_FOR_A_KEY {
            warnings.push(format!("{url} goes by a key that {count} other URLs go by"));
        } else {
            *count += 1;
            kept.push(Listed { url, node_pubkey: Some(node_pubkey) });
        }
    }
    kept
}

fn bounded(warnings: &[String]) -> Vec<String> {
    let shown = warnings.iter().take(MAX_WARNINGS).map(|warning| excerpt(warning, 500));
    let more = warnings.len().saturating_sub(MAX_WARNINGS);
    shown.chain((more > 0).then(|| format!("and {more} more listings were left out"))).collect()
}
