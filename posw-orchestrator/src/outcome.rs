//! What came of one challenge.

use vin_reference::Claim;
use vin_x402::{Address, Amount};

use crate::challenge::{Grade, SampleKey};
use crate::evidence::Miss;
use crate::format1::Pricing;
use crate::sample::Sample;

#[derive(Clone, Debug, Default)]
pub(crate) struct Outcome {
    /// Why it was not passed.
    pub(crate) miss: Option<Miss>,
    /// Present if it was answered in time.
    pub(crate) latency_us: Option<u64>,
    /// Present if it was shown and not answered.
    pub(crate) waited_us: Option<u64>,
    pub(crate) valid: bool,
    /// Whether the expected key signed for this very request, which no mere claim to that key can do.
    pub(crate) proves_key: bool,
    pub(crate) attested: bool,
    pub(crate) grade: Option<Grade>,
    /// What a reply with a valid receipt shows of the node.
    pub(crate) sample: Sample,
    pub(crate) claim: Option<Box<(SampleKey, Claim)>>,
    pub(crate) price: Option<Amount>,
    pub(crate) payee: Option<Address>,
    /// Only in format 1.
    pub(crate) pricing: Option<Box<Pricing>>,
    pub(crate) spent: Amount,
    pub(crate) at_risk: Amount,
}
