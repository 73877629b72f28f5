//! The bridge's flags.

use vin_atproto::Did;
use vin_cocore::{Pool, TrustLevel, Verifier};

use crate::backend::record_options::RecordOptions;

#[derive(Debug, clap::Args)]
#[group(skip)]
pub(crate) struct Options {
    /// Which providers co/core picks from: open, private, verified, confidential or probono
    #[arg(long, value_name = "POOL", default_value = "open")]
    pub(super) cocore_pool: Pool,
    /// The least trust level that a provider's records must prove: self-attested or hardware-attested
    /// [default: hardware-attested in the verified and confidential pools]
    #[arg(long, value_name = "LEVEL")]
    cocore_min_trust: Option<TrustLevel>,
    /// Sell only this provider's work. co/core still bills you for any other's
    #[arg(long, value_name = "DID", value_delimiter = ',')]
    cocore_provider: Vec<Did>,
    /// Trust this brokerage's countersignature, and no other [default: co/core's]
    #[arg(long, value_name = "DID", value_delimiter = ',')]
    cocore_brokerage: Vec<Did>,
    /// Also sell answers whose token counts are estimates, the only trace of an engine that failed part-way
    #[arg(long)]
    pub(super) cocore_allow_estimated_tokens: bool,
    #[command(flatten)]
    pub(super) records: RecordOptions,
}

impl Options {
    pub(super) fn verifier(&self) -> Verifier {
        // co/core puts the account's own machines before any pool's filter, so the pool's promise is checked here.
        let attested_pool = matches!(self.cocore_pool, Pool::Verified | Pool::Confidential);
        let promised =
            if attested_pool { TrustLevel::HardwareAttested } else { TrustLevel::SelfAttested };
        let mut verifier = Verifier::default();
        verifier.min_trust = self.cocore_min_trust.unwrap_or(promised);
        verifier.providers.clone_from(&self.cocore_provider);
        verifier.brokerages.clone_from(&self.cocore_brokerage);
        verifier
    }
}
