//! Finding nodes in a registry or a bazaar, and getting listed there.

mod bazaars;
mod chain;
mod doubles;
mod listing;
mod registries;
mod rounds;

use std::path::Path;

use clap::Parser;
use vin_buyer::discovery::{DiscoverFlags, Discovery, Found, Guard};
use vin_tests::swarm::solve;
use vin_tests::upstream::{Act, Upstream};

#[derive(Parser)]
struct Cli {
    #[command(flatten)]
    flags: DiscoverFlags,
}

/// Every server of a test is on loopback, so this lifts the guard.
fn open(source: &str, state: &Path, rpc_url: Option<&str>) -> anyhow::Result<Discovery> {
    flags(source).open(state, rpc_url, Guard::new(true))
}

fn flags(source: &str) -> DiscoverFlags {
    Cli::parse_from(["test", "--discover", source]).flags
}

fn urls(found: &Found) -> Vec<&str> {
    found.nodes.iter().map(|node| node.url.as_str()).collect()
}

#[track_caller]
fn assert_warns(found: &Found, words: &str) {
    assert!(found.warnings.iter().any(|line| line.contains(words)), "{words}: {found:#?}");
}

/// A backend that answers every question rightly.
fn solver() -> Upstream {
    let upstream = Upstream::start();
    upstream.script(|prompt| Act::Say(solve(prompt).unwrap()));
    upstream
}
