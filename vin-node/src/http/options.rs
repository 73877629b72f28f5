//! The settings of the HTTP routes.

use std::str::FromStr;

use axum::http::HeaderValue;
use axum::http::header::InvalidHeaderValue;
use ipnet::IpNet;
use serde::Serialize;
use vin_x402::{Network, parse_address};

use super::limiter;
use crate::settings::base_url;

#[derive(Clone, Debug, clap::Args)]
#[group(skip)]
pub(crate) struct Options {
    /// The URL at which callers reach the node, if a proxy stands before it
    #[arg(long, value_name = "URL", value_parser = base_url)]
    pub(crate) public_url: Option<String>,
    /// Generations and verifications a second from one address, in bursts of twice that; 0 turns the limit off
    #[arg(long, value_name = "PER_SECOND", default_value_t = 20, value_parser = clap::value_parser!(u32).range(..=1_000_000))]
    pub(super) rate_limit: u32,
    /// A proxy whose X-Forwarded-For is believed
    #[arg(long, value_name = "CIDR", value_delimiter = ',', value_parser = limiter::network)]
    pub(super) trusted_proxy: Vec<IpNet>,
    /// The largest request body
    #[arg(long, value_name = "BYTES", default_value_t = 32 << 20)]
    pub(super) max_body: usize,
    /// A web origin whose pages may call the node, or * [default: *, but none on a private node with a remote backend]
    #[arg(long, value_name = "ORIGIN", value_delimiter = ',', value_parser = origin)]
    pub(super) cors_origin: Vec<HeaderValue>,
    /// The node's name, on its page, in bazaars and in its ERC-8004 registration file
    #[arg(long, default_value = "VIN node")]
    pub(super) name: String,
    /// Where the node is registered under ERC-8004; see `vin-node register`
    #[arg(long, value_name = "eip155:CHAIN:REGISTRY:AGENT_ID", value_delimiter = ',')]
    pub(super) registration: Vec<Registration>,
}

/// As browsers send it, also if it was copied from an address bar.
fn origin(text: &str) -> Result<HeaderValue, InvalidHeaderValue> {
    let origin = url::Url::parse(text).map(|url| url.origin()).ok().filter(url::Origin::is_tuple);
    origin.map_or_else(|| text.to_owned(), |origin| origin.ascii_serialization()).try_into()
}

#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Registration {
    agent_id: u64,
    agent_registry: String,
}

impl FromStr for Registration {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let read = || {
            let (registry, agent_id) = text.rsplit_once(':')?;
            let (network, address) = registry.rsplit_once(':')?;
            let agent_registry =
                format!("{}:{}", network.parse::<Network>().ok()?, parse_address(address).ok()?);
            Some(Self { agent_id: agent_id.parse().ok()?, agent_registry })
        };
        read().ok_or("write eip155:CHAIN_ID:REGISTRY_ADDRESS:AGENT_ID")
    }
}
