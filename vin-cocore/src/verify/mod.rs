//! The offline verifier: every rule of co/core's validators, and those that none of them applies.
//!
//! Where co/core's receipt validator and its pre-charge validator name a rule differently, the
//! first one's code is used. Where co/core is silent or inconsistent, the choices are these:
//!
//! - A price above the provider's own list is a warning, since only the exchange's rate binds.
//! - Base64 without padding is accepted, and a `null` optional field counts as absent.
//! - Bytes after a DER signature, an unknown `sigScheme` and an unknown `scope` are refused.
//! - `sigScheme: "appattest-assertion"` is verified because the lexicon defines it, although
//!   co/core's strict validators refuse it. It earns no trust by itself.
//! - `serialNumberHash` may hash the serial and the DID with or without `|` between them. The
//!   agent writes the bar, and the lexicon does not.
//! - A rebate below its share is not checked, since the exchange divides by a larger total than it
//!   publishes.
//! - An exchange's signature is not checked if its DID document lacks the key: co/core's exchange
//!   publishes its key under another DID. A signature by a former key that no attestation at hand
//!   names cannot be told from a forgery, and fails.
//! - A countersignature for an earlier attestation of the same key is `not_checked`. If that
//!   attestation was deleted or has another key, the countersignature does not hold.

mod authorization;
mod countersignature;
mod documents;
mod error;
mod exchange;
mod job;
mod provider;
mod records;
mod repository;
mod sealing;
mod time;
mod verifier;

use jiff::Timestamp;
use serde_json::Value;

pub(crate) use self::countersignature::is_countersigned;
use self::documents::DidDocuments;
use self::exchange::Exchange;
pub(crate) use self::exchange::{is_policy_named, under_authorization};
use self::records::ReceiptChain;
pub(crate) use self::records::is_intact;
pub(crate) use self::repository::proves;
pub(crate) use self::time::timestamp;
pub use self::verifier::Verifier;
use crate::appraisal::ExaminedAttestation;
use crate::{Appraisal, Check, Evidence, RecordSet, Report, Work};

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
                ReceiptChain::read(evidence, &mut notes).map(|chain| Some((chain, evidence)))
            }
            None => Some(None),
        };
        let Some((work, exchange)) = work.zip(Exchange::read(set, &mut notes)) else {
            return report;
        };
        let documents = DidDocuments { verifier: self, carried: &set.did_documents };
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
        chain: &ReceiptChain,
        evidence: &Evidence,
        documents: &DidDocuments,
        at: Timestamp,
        report: &mut Report,
    ) {
        let examined = ExaminedAttestation::new(
            &chain.attestation.record.value,
            &self.roots,
            chain.receipt.completed_at,
        );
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
        ExaminedAttestation::new(attestation, &self.roots, timestamp(at))
            .appraise(&self.confidentiality)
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
