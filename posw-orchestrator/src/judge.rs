//! Judging one challenge. A round and its audit both get its outcome from here.

use anyhow::{Result, bail, ensure};
use serde::Deserialize;
use serde_json::{Map, Value};
use vin_buyer::BaseUrl;
use vin_core::{Bundle, Check, NodeKey, Provenance, Verdict, link};
use vin_reference::Claim;
use vin_support::text::excerpt;
use vin_verify::{At, Verifier};
use vin_x402::{Amount, Settlement};

use crate::cause::{Cause, RELAYED_BY};
use crate::challenge::{Derivation, Instance, Seed, Solution};
use crate::evidence::{Authorized, Miss, Observed};
use crate::format1::{self, Pricing};
use crate::model_check::SCORED_TOKENS;
use crate::outcome::Outcome;
use crate::plan::{CLOCK_SKEW, Plan};
use crate::sample::Sample;

const MAX_CLAIM_BYTES: usize = 16 << 10;

pub(crate) struct Judge {
    pub(crate) plan: Plan,
    pub(crate) seed: Seed,
    pub(crate) verifier: Verifier,
    /// Whether outcomes keep their answers, for a reference to score.
    pub(crate) keeps_claims: bool,
}

impl Judge {
    pub(crate) fn derivation<'a>(
        &self,
        url: &'a BaseUrl,
        key: NodeKey,
        model: Option<&'a str>,
    ) -> Derivation<'a> {
        Derivation { seed: self.seed, round: self.plan.hash, key, url, model }
    }

    /// The part of a reply that is judged, and so kept.
    pub(crate) fn kept(&self, body: &[u8]) -> Map<String, Value> {
        let Ok(Value::Object(mut reply)) = vin_core::json::parse(body) else { return Map::new() };
        let trusts = self.plan.rules.attestation.trust.is_some();
        reply.retain(|key, value| match (key.as_str(), value) {
            ("proof_bundle", Value::Object(proofs)) => {
                proofs.retain(|key, proof| {
                    let is_judged = match key.as_str() {
                        // A provenance fails without the evidence that it names.
                        "provenance" | "cocore" | "logprobs" | "payment" => true,
                        "attestation_report" => trusts,
                        _ => false,
                    };
                    is_judged && !proof.is_null()
                });
                !proofs.is_empty()
            }
            (key, _) => matches!(key, "output" | "receipt"),
        });
        reply
    }

    /// `instance` is as it was sent. An error is testimony that no orchestrator could honestly give.
    pub(crate) fn judge(
        &self,
        instance: Instance,
        key: NodeKey,
        observed: Observed,
        reply: Value,
    ) -> Result<Outcome> {
        let Observed { latency_us, waited_us, price, payee, .. } = observed;
        let mut outcome = Outcome { latency_us, waited_us, price, payee, ..Outcome::default() };
        if self.plan.rules.is_format_1() && price.is_some() {
            outcome.pricing = Some(Pricing::of(&instance.request, &self.verifier).into());
        }
        let mut acknowledged = None;
        match (&observed.miss, latency_us) {
            (Some(miss), None) => {
                self.check_miss(miss, &observed)?;
                ensure!(
                    reply.get("receipt").is_none(),
                    "it has a receipt, but is marked as unanswered"
                );
                outcome.miss = Some(miss.clone());
            }
            (None, Some(latency_us)) => {
                self.check_time(latency_us, &observed)?;
                acknowledged = self.read_reply(instance, key, &observed, reply, &mut outcome);
            }
            _ => bail!("it must have either a latency or a miss"),
        }
        outcome.spent = acknowledged.unwrap_or_default();
        let unacknowledged = observed.payment.as_deref().filter(|_| acknowledged.is_none());
        for sent in observed.replaced.iter().chain(unacknowledged) {
            let sum = if sent.seen_on_chain { &mut outcome.spent } else { &mut outcome.at_risk };
            *sum = sum.saturating_add(sent.transfer.amount);
        }
        Ok(outcome)
    }

    fn check_miss(&self, Miss { cause, .. }: &Miss, observed: &Observed) -> Result<()> {
        ensure!(self.could_observe(*cause), "{} needs a reply to show it", cause.code());
        if cause.is_untested() && !self.plan.rules.is_format_1() {
            let mut payments = observed.replaced.iter().chain(observed.payment.as_deref());
            let is_excused = match cause {
                Cause::NoFunds => !payments.any(|sent| sent.seen_on_chain),
                _ => payments.next().is_none() && observed.waited_us.is_none(),
            };
            ensure!(is_excused, "{} does not excuse a question that was shown", cause.code());
        }
        Ok(())
    }

    /// Whether the round's format lets an orchestrator give this cause on its own word.
    pub(crate) fn could_observe(&self, cause: Cause) -> bool {
        if self.plan.rules.is_format_1() {
            format1::is_observed(cause)
        } else {
            cause.is_observed()
        }
    }

    fn check_time(&self, latency_us: u64, observed: &Observed) -> Result<()> {
        ensure!(
            observed.at <= self.plan.round.expires_at(),
            "it counts an answer from after expires_at"
        );
        ensure!(
            latency_us / 1_000 <= self.plan.rules.timeout_ms,
            "it counts an answer from after the timeout"
        );
        ensure!(
            observed.first_words.as_ref().is_none_or(|first| first.after_us <= latency_us),
            "its first words come after its last"
        );
        Ok(())
    }

    /// Verifies and grades a reply, and gives what its receipt says was charged to the payment.
    fn read_reply(
        &self,
        Instance { request, solution, has_own_limit, sample_key, .. }: Instance,
        key: NodeKey,
        observed: &Observed,
        reply: Value,
        outcome: &mut Outcome,
    ) -> Option<Amount> {
        let Ok(bundle) = Bundle::from_reply(request, reply) else {
            outcome.miss = Some(Miss::new(Cause::MalformedReply, ""));
            return None;
        };
        let verdict = self.verifier.verify_bundle(&bundle, Some(key), At::Unix(observed.at));
        let passed = |name| verdict.check(name) == Check::Pass;
        outcome.proves_key = passed(link::SIGNER) && passed(link::REQUEST);
        outcome.miss = self.receipt_fault(&bundle, &verdict);
        outcome.valid = outcome.miss.is_none();
        outcome.attested = outcome.valid && passed(link::ATTESTATION);
        if outcome.valid {
            if !self.plan.rules.is_format_1() {
                outcome.sample = Sample::of(&bundle, observed.first_words.as_ref());
            }
            if let Some(sample_key) = sample_key.filter(|_| self.keeps_claims) {
                outcome.claim = self.claim(&bundle).map(|claim| Box::new((sample_key, claim)));
            }
            if let Some(solution) = solution {
                self.grade(&solution, &bundle.output.clean_text, has_own_limit, outcome);
            }
        }
        let payment = observed.payment.as_deref().filter(|_| passed(link::PAYMENT))?;
        let charged = charged(&bundle, payment)?;
        if let Some(pricing) = outcome.pricing.as_mut().filter(|_| passed(link::CHARGE)) {
            pricing.read_tariff(&bundle, observed.price);
        }
        Some(charged)
    }

    /// The receipt binds the text to a request for a model, so it is scored even without a provenance.
    fn claim(&self, bundle: &Bundle) -> Option<Claim> {
        if bundle.output.text.len() > MAX_CLAIM_BYTES {
            return None;
        }
        let signed = bundle.proof("provenance").and_then(|it| Provenance::deserialize(it).ok());
        let provenance = signed.unwrap_or_else(Claim::no_provenance);
        let policies = self.verifier.policies();
        let claim = Claim::unsigned(bundle.request.clone(), &bundle.output, provenance, policies)?;
        Some(claim.first_tokens(SCORED_TOKENS))
    }

    fn grade(&self, solution: &Solution, text: &str, has_own_limit: bool, outcome: &mut Outcome) {
        let grade = *outcome.grade.insert(solution.grade(self.plan.rules.grader, text));
        // Working that breaks off may end on the right name by chance. But a task that sets a limit
        // may well expect its answer to be cut.
        let is_cut_off = outcome.sample.is_cut && (grade.fault.is_some() || !has_own_limit);
        let fault = if is_cut_off { Some(Cause::CutOff) } else { grade.fault };
        let detail = || format!("expected “{}”, got “{}”", solution.expected(), excerpt(text, 120));
        outcome.miss = fault.map(|cause| Miss::new(cause, detail()));
    }

    /// Details go into signed results, so they quote reason codes and never the verifier's sentences, which may change.
    fn receipt_fault(
        &self,
        Bundle { request, receipt, .. }: &Bundle,
        verdict: &Verdict,
    ) -> Option<Miss> {
        let failed = |name| verdict.check(name) == Check::Fail;
        let round = &self.plan.round;
        let during = round.issued_at().saturating_sub(CLOCK_SKEW)..=round.expires_at() + CLOCK_SKEW;
        Some(if failed(link::SIGNATURE) {
            Miss::new(Cause::ForgedSignature, "")
        } else if failed(link::SIGNER) {
            Miss::new(Cause::Relayed, format_args!("{RELAYED_BY}{}", receipt.node_key()))
        } else if receipt.request_id() != request.request_id() {
            Miss::new(Cause::ReplayedReceipt, format_args!("issued at {}", receipt.iat()))
        } else if failed(link::TIME) || !during.contains(&receipt.iat()) {
            Miss::new(
                Cause::OutsideRound,
                format_args!("valid from {} to {}", receipt.iat(), receipt.exp()),
            )
        } else {
            match verdict.failure()?.reason.as_ref() {
                vin_core::reason::ATTESTATION_INVALID => Miss::new(Cause::AttestationInvalid, ""),
                reason => Miss::new(Cause::InvalidReceipt, reason),
            }
        })
    }
}

fn charged(bundle: &Bundle, sent: &Authorized) -> Option<Amount> {
    let named = Settlement::deserialize(bundle.proof("payment")?).ok()?;
    named.uses(sent.scheme, &sent.transfer).then_some(named.transfer.amount)
}
