//! The offline verifier: every rule of co/core's validators, and those that none of them applies.

mod authorization;
mod countersignature;
mod documents;
mod exchange;
mod job;
mod provider;
mod records;
mod repository;
mod sealing;

use jiff::{SignedDuration, Timestamp};
use serde_json::Value;
use vin_atproto::{Did, DidDocument};

pub(crate) use self::countersignature::is_countersigned;
use self::documents::Documents;
use self::exchange::Exchange;
pub(crate) use self::exchange::{is_policy_named, under_authorization};
use self::records::Chain;
pub(crate) use self::records::is_intact;
pub(crate) use self::repository::proves;
use crate::apple::Roots;
use crate::appraisal::Examined;
use crate::{Appraisal, Check, Confidentiality, Evidence, RecordSet, Report, TrustLevel, Work};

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
    /// The only brokerages accepted. If empty, co/core's is trusted, and any other's countersignature is not checked.
    pub brokerages: Vec<Did>,
    /// DID documents that the verifier pinned or resolved itself. They win over those in the evidence.
    pub did_documents: Vec<DidDocument>,
    /// What is known about agent builds, for the tier.
    pub confidentiality: Confidentiality,
    pub(crate) roots: Roots,
    /// Whose documents came from [`Self::allow_documents_of`], and so were not chosen one by one.
    pub(crate) resolved: Vec<Did>,
}

impl Verifier {
    /// Checks the evidence at the Unix time `at`, with no network.
    ///
    /// Certificates are judged at the receipt's `completedAt`. `at` is when the charge is taken to be made if there is
    /// no settlement, and the receipt may not be from after it.
    pub fn verify(&self, evidence: &Evidence, at: u64) -> Report {
        self.verify_set(&evidence.clone().into(), at)
    }

    /// As [`Self::verify`], for any of an exchange's records, with or without the work that they are about.
    pub fn verify_set(&self, set: &RecordSet, at: u64) -> Report {
        let mut report = Report::new();
        let mut notes = report.on(Check::Records);
        let work = match &set.work {
            Some(evidence) => {
                Chain::read(evidence, &mut notes).map(|chain| Some((chain, evidence)))
            }
            None => Some(None),
        };
        let Some((work, exchange)) = work.zip(Exchange::read(set, &mut notes)) else {
            return report;
        };
        let documents = Documents { verifier: self, carried: &set.did_documents };
        match &work {
            Some((chain, evidence)) => {
                self.work(chain, evidence, &documents, timestamp(at), &mut report);
                let settlement = exchange.settlement.as_deref();
                authorization::check(
                    chain,
                    settlement,
                    timestamp(at),
                    &mut report.on(Check::Authorization),
                );
            }
            None if self.has_requirements() => {
                report
                    .on(Check::Requirements)
                    .fail("no-receipt", "no receipt shows who did the work");
            }
            None => {}
        }
        exchange.check(work.as_ref().map(|(chain, _)| chain), &documents, &mut report);
        report.on(Check::Records).done();
        report
    }

    fn work(
        &self,
        chain: &Chain,
        evidence: &Evidence,
        documents: &Documents,
        at: Timestamp,
        report: &mut Report,
    ) {
        let examined =
            Examined::new(&chain.attestation.record.value, &self.roots, chain.receipt.completed_at);
        let appraisal = examined.appraise(&self.confidentiality);

        provider::receipt_signature(chain, &mut report.on(Check::ReceiptSignature));
        provider::attestation(chain, &examined, &mut report.on(Check::Attestation));
        records::links(chain, &mut report.on(Check::Records));
        provider::hardware(chain, &examined, &appraisal, &mut report.on(Check::Hardware));
        provider::tier_claims(chain, &appraisal, &mut report.on(Check::Attestation));
        job::terms(chain, &appraisal, &mut report.on(Check::Job));
        job::times(chain, at, &mut report.on(Check::Job));
        job::input(chain, evidence, &mut report.on(Check::Input));
        job::output(chain, evidence, &mut report.on(Check::Output));
        sealing::output_cipher(chain, evidence, &mut report.on(Check::OutputCipher));
        sealing::session_key(chain, evidence, &mut report.on(Check::SessionKey));
        provider::listing(chain, &mut report.on(Check::ProviderRecord));
        repository::provider(chain, evidence, documents, &mut report.on(Check::ProviderIdentity));
        countersignature::check(
            chain,
            evidence,
            documents,
            &mut report.on(Check::Countersignature),
        );

        let work = Work {
            provider: chain.receipt.owner().clone(),
            model: chain.receipt.model.clone(),
            tokens_in: chain.receipt.tokens.input,
            tokens_out: chain.receipt.tokens.out,
            appraisal,
        };
        self.requirements(&work, report);
        report.work = Some(work);
    }

    /// What an attestation record's value supports at the Unix time `at`, apart from any receipt.
    pub fn appraise(&self, attestation: &Value, at: u64) -> Appraisal {
        Examined::new(attestation, &self.roots, timestamp(at)).appraise(&self.confidentiality)
    }

    /// A copy that also trusts the evidence's DID documents. Only for evidence that the caller has itself just fetched.
    pub fn allow_documents_of(&self, fetched: &Evidence) -> Self {
        self.allow_documents(fetched.did_documents.values())
    }

    /// As [`Self::allow_documents_of`], for documents that the caller has itself just resolved.
    pub fn allow_documents<'a>(&self, resolved: impl IntoIterator<Item = &'a DidDocument>) -> Self {
        let mut verifier = self.clone();
        for document in resolved {
            if !self.did_documents.iter().any(|pinned| pinned.id() == document.id()) {
                verifier.resolved.push(document.id().clone());
                verifier.did_documents.push(document.clone());
            }
        }
        verifier
    }

    /// Whether the user named a brokerage, or pinned the document of this one or of co/core's.
    fn insists_on_brokerage(&self, authority: Option<&Did>) -> bool {
        let pinned = self.did_documents.iter().map(DidDocument::id);
        let mut pinned = pinned.filter(|did| !self.resolved.contains(did));
        !self.brokerages.is_empty()
            || pinned.any(|did| Some(did) == authority || self.names_brokerage(did))
    }

    fn has_requirements(&self) -> bool {
        !self.providers.is_empty() || self.min_trust != TrustLevel::SelfAttested
    }

    /// Whether this brokerage was chosen, by name or by default.
    pub(crate) fn names_brokerage(&self, authority: &Did) -> bool {
        self.brokerages.contains(authority)
            || (self.brokerages.is_empty() && authority.as_str() == DEFAULT_BROKERAGE)
    }

    fn requirements(&self, Work { provider, appraisal, .. }: &Work, report: &mut Report) {
        if !self.has_requirements() {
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
        if !identified {
            notes.skip("nothing shows that the signing key is this provider's");
        }
        notes.done();
    }
}

pub(crate) fn timestamp(at: u64) -> Timestamp {
    i64::try_from(at).ok().and_then(|at| Timestamp::from_second(at).ok()).unwrap_or(Timestamp::MAX)
}
