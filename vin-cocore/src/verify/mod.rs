//! The offline verifier: every rule of co/core's validators, and those that none of them applies.

mod identity;
mod job;
mod payment;
mod provider;
mod records;

use jiff::{SignedDuration, Timestamp};
use serde_json::Value;
use vin_atproto::{Did, DidDocument};

pub(crate) use self::identity::proves;
use self::records::Chain;
pub(crate) use self::records::is_intact;
use crate::apple::Roots;
use crate::appraisal::Examined;
use crate::{Appraisal, Check, Confidentiality, Evidence, Report, TrustLevel, Work};

/// How far the clocks of two parties may differ.
const SKEW: SignedDuration = SignedDuration::from_mins(5);

/// co/core's own matchmaker.
const DEFAULT_BROKERAGE: &str = "did:web:advisor.cocore.dev";

/// What the one who verifies trusts and demands. The default trusts Apple's roots and demands nothing more.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Verifier {
    /// The least trust level accepted.
    pub min_trust: TrustLevel,
    /// If not empty, the only providers accepted.
    pub providers: Vec<Did>,
    /// The only brokerages accepted. If empty, co/core's is trusted, and one whose DID document is at hand is tolerated.
    pub brokerages: Vec<Did>,
    /// DID documents that the verifier pinned or resolved itself. They win over those in the evidence.
    pub did_documents: Vec<DidDocument>,
    /// What is known about agent builds, for the tier.
    pub confidentiality: Confidentiality,
    pub(crate) roots: Roots,
}

impl Verifier {
    /// Checks the evidence at the Unix time `at`, with no network.
    ///
    /// Certificates are judged at the receipt's `completedAt`. `at` is when the charge is taken to be made if there is
    /// no settlement, and the receipt may not be from after it.
    pub fn verify(&self, evidence: &Evidence, at: u64) -> Report {
        let mut report = Report::new();
        let Some(chain) = Chain::read(evidence, &mut report.on(Check::Records)) else {
            return report;
        };
        let at = timestamp(at);
        let examined =
            Examined::new(&chain.attestation.record.value, &self.roots, chain.receipt.completed_at);
        let appraisal = examined.appraise(&self.confidentiality);

        provider::receipt_signature(&chain, &mut report.on(Check::ReceiptSignature));
        provider::attestation(&chain, &examined, &mut report.on(Check::Attestation));
        records::links(&chain, &mut report.on(Check::Records));
        provider::hardware(&examined, &appraisal, &mut report.on(Check::Hardware));
        provider::tier_claims(&chain, &appraisal, &mut report.on(Check::Attestation));
        job::terms(&chain, &appraisal, &mut report.on(Check::Job));
        job::times(&chain, at, &mut report.on(Check::Job));
        job::input(&chain, evidence, &mut report.on(Check::Input));
        job::output(&chain, evidence, &mut report.on(Check::Output));
        payment::authorization(&chain, at, &mut report.on(Check::Authorization));
        provider::listing(&chain, &mut report.on(Check::ProviderRecord));
        payment::settlement(&chain, &mut report.on(Check::Settlement));
        payment::fee(&chain, &mut report.on(Check::SettlementFee));

        let documents = identity::Documents { verifier: self, evidence };
        documents.provider(&chain, &mut report.on(Check::ProviderIdentity));
        documents.countersignature(&chain, &mut report.on(Check::Countersignature));
        documents.settlement_signature(&chain, &mut report.on(Check::SettlementSignature));

        let work = Work {
            provider: chain.receipt.owner().clone(),
            model: chain.receipt.model.clone(),
            tokens_in: chain.receipt.tokens.input,
            tokens_out: chain.receipt.tokens.out,
            appraisal,
        };
        self.requirements(&work, &mut report);
        report.work = Some(work);
        report
    }

    /// What an attestation record's value supports at the Unix time `at`, apart from any receipt.
    pub fn appraise(&self, attestation: &Value, at: u64) -> Appraisal {
        Examined::new(attestation, &self.roots, timestamp(at)).appraise(&self.confidentiality)
    }

    /// A copy that also trusts the evidence's DID documents. Only for evidence that the caller has itself just fetched.
    pub fn allow_documents_of(&self, fetched: &Evidence) -> Self {
        let mut verifier = self.clone();
        verifier.did_documents.extend(fetched.did_documents.values().cloned());
        verifier
    }

    /// Whether this brokerage was chosen, by name or by default.
    pub(crate) fn names_brokerage(&self, authority: &Did) -> bool {
        self.brokerages.contains(authority)
            || (self.brokerages.is_empty() && authority.as_str() == DEFAULT_BROKERAGE)
    }

    fn requirements(&self, Work { provider, appraisal, .. }: &Work, report: &mut Report) {
        if self.providers.is_empty() && self.min_trust == TrustLevel::SelfAttested {
            return;
        }
        // Anyone can write a listed provider's DID into a record's URI.
        let identified = self.providers.is_empty()
            || report.outcome(Check::ProviderIdentity) == crate::Outcome::Pass;
        let mut notes = report.on(Check::Requirements);
        let allowed = self.providers.is_empty() || self.providers.contains(provider);
        notes.expect(
            allowed,
            "provider-not-allowed",
            format!("{provider} is not on the list of allowed providers"),
        );
        let (level, least) = (appraisal.trust_level, self.min_trust);
        notes.expect(
            level >= least,
            "trust-level-too-low",
            format!("the provider is {level}, and {least} is required"),
        );
        if identified {
            notes.done();
        }
    }
}

fn timestamp(at: u64) -> Timestamp {
    i64::try_from(at).ok().and_then(|at| Timestamp::from_second(at).ok()).unwrap_or(Timestamp::MAX)
}
