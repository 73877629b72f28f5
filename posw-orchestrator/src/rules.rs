//! The members that an orchestrator adds to a round: how it asks, pays and counts.

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use vin_buyer::discovery::Listed;
use vin_core::{Digest, link};
use vin_tee::Trust;
use vin_verify::Verifier;
use vin_x402::{Address, Amount, Network};

use crate::challenge::Grader;
use crate::model_check::Referenced;

/// The version of a round's folder: its files, and the rules that ask and count.
pub(crate) const FORMAT: u64 = 2;
/// That of older rounds, which are still audited.
pub(crate) const FORMAT_1: u64 = 1;

/// The members that an orchestrator adds to a round.
#[derive(Serialize, Deserialize)]
pub(crate) struct Rules {
    pub(crate) format: u64,
    pub(crate) grader: Grader,
    pub(crate) seed_commitment: Digest,
    pub(crate) timeout_ms: u64,
    /// How many calls a node gets at once, after its tasks.
    pub(crate) burst: Option<u16>,
    /// The models whose reference answered when the round began.
    #[serde(default)]
    pub(crate) references: Vec<Referenced>,
    pub(crate) attestation: Attestation,
    pub(crate) money: Money,
    pub(crate) nodes: Vec<Listed>,
}

/// What is asked of a node's runtime.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Attestation {
    pub(crate) required: bool,
    /// The text of the trust file.
    pub(crate) trust: Option<String>,
}

/// The token that the round pays in, and its caps in the token's smallest units.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Money {
    pub(crate) network: Network,
    pub(crate) asset: Address,
    pub(crate) decimals: u8,
    pub(crate) max_price: Amount,
    pub(crate) budget: Amount,
}

impl Rules {
    pub(crate) fn referenced(&self, model: &str) -> Option<&Referenced> {
        self.references.iter().find(|it| it.model == model)
    }

    /// Whether [`crate::format1`] has the last word.
    pub(crate) fn is_format_1(&self) -> bool {
        self.format == FORMAT_1
    }
}

impl Attestation {
    pub(crate) fn verifier(&self) -> Result<Verifier> {
        let mut verifier = Verifier::new()?;
        if let Some(trust) = &self.trust {
            verifier = verifier.with_trust(Trust::parse(trust).context("the trust file")?);
        }
        Ok(if self.required { verifier.requiring(link::ATTESTATION) } else { verifier })
    }
}
