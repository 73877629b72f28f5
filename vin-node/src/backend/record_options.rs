//! The flags by which co/core's records are reached.

use std::time::Duration;

use anyhow::Context;
use vin_atproto::{NetworkOptions, NetworkReader};

use crate::settings::period;

#[derive(Debug, clap::Args)]
#[group(skip)]
pub(crate) struct RecordOptions {
    /// The directory that resolves did:plc
    #[arg(long, value_name = "URL", default_value_t = NetworkOptions::default().plc_url)]
    plc_url: String,
    /// The deadline of each read of a record or a DID document
    #[arg(long, value_name = "SECS", value_parser = period, default_value = "15s")]
    pds_timeout: Duration,
    /// Let DID documents and records lead to plain http and private addresses, as on a local PDS
    #[arg(long)]
    allow_private_network: bool,
}

impl RecordOptions {
    pub(crate) fn network(&self) -> anyhow::Result<NetworkReader> {
        let mut network = NetworkOptions::default();
        network.plc_url.clone_from(&self.plc_url);
        network.allow_private_network = self.allow_private_network;
        network.timeout = self.pds_timeout;
        NetworkReader::new(&network).context("--plc-url")
    }
}
