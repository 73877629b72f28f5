//! The settings of a node in a CVM.

use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::Duration;

use governor::Quota;
use vin_tee::{Agent, Pccs};

use crate::settings::period;

const DEFAULT_SOCKET: &str = "/var/run/dstack.sock";
const AGENT_DEADLINE: Duration = Duration::from_secs(15);
const QUOTE_BURST: NonZeroU32 = NonZeroU32::new(10).unwrap();

#[derive(Debug, clap::Args)]
#[group(skip)]
pub(crate) struct Options {
    /// Keep the signing key in a confidential VM, and attest to it. No key file is read or written
    #[arg(long, value_name = "KIND")]
    tee: Option<Kind>,
    /// The guest agent's socket [default: /var/run/dstack.sock]
    #[arg(long, value_name = "PATH")]
    dstack_socket: Option<PathBuf>,
    /// Where the signing key comes from [default: derived]
    #[arg(long, value_name = "SOURCE")]
    tee_key: Option<KeySource>,
    /// The PCCS that supplies Intel's collateral, without which no report verifies offline
    #[arg(long = "pccs-url", value_name = "URL", value_parser = Pccs::new)]
    pub(super) pccs: Option<Pccs>,
    /// How often the collateral is fetched anew
    #[arg(long, value_name = "TIME", default_value = "12h", value_parser = period)]
    pub(super) collateral_refresh: Duration,
    /// Go on selling while the report fails a check, and the bundles are invalid for buyers who have not allowed that
    #[arg(long)]
    pub(super) allow_invalid_report: bool,
    /// Fresh quotes (/v1/attestation?nonce=) a minute, for all callers together
    #[arg(long, value_name = "N", default_value = "60")]
    quotes_per_minute: NonZeroU32,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Kind {
    Dstack,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub(super) enum KeySource {
    /// From the agent: it survives restarts and upgrades, and the KMS knows it
    Derived,
    /// Drawn at each start: only this process ever holds it
    Fresh,
}

impl Options {
    /// `None` outside a CVM.
    pub(super) fn agent(&self) -> anyhow::Result<Option<Agent>> {
        if self.tee.is_none() {
            // Whoever sets one of these believes that the node is attested.
            anyhow::ensure!(
                self.dstack_socket.is_none() && self.tee_key.is_none() && self.pccs.is_none(),
                "--dstack-socket, --tee-key and --pccs-url have no effect without --tee dstack; add it, or drop them"
            );
            return Ok(None);
        }
        Ok(Some(Agent::new(
            self.dstack_socket.clone().unwrap_or_else(|| DEFAULT_SOCKET.into()),
            AGENT_DEADLINE,
        )))
    }

    pub(super) fn key_source(&self) -> KeySource {
        self.tee_key.unwrap_or(KeySource::Derived)
    }

    pub(super) fn quota(&self) -> Quota {
        Quota::per_minute(self.quotes_per_minute)
            .allow_burst(self.quotes_per_minute.min(QUOTE_BURST))
    }
}
