//! The outcome of one challenge. A round and its audit both get it from here.

use anyhow::{Result, bail, ensure};
use serde::Deserialize;
use serde_json::{Map, Value};
use vin_client::NodeUrl;
use vin_core::{ActionRequest, Bundle, Check, Estimate, NodeKey, Provenance, Tariff, Verdict};
use vin_support::text::excerpt;
use vin_verify::{At, Verifier};
use vin_x402::{Amount, Settlement};

use crate::cause::Cause;
use crate::challenge::{Draw, Grade, Grader, Instance, Seed};
use crate::evidence::{Miss, Observed};
use crate::plan::{CLOCK_SKEW, Plan};

pub(crate) struct Judge {
    pub(crate) plan: Plan,
    pub(crate) seed: Seed,
    pub(crate) verifier: Verifier,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Outcome {
    /// Why it was not passed.
    pub(crate) miss: Option<Miss>,
    /// Present if it was answered in time.
    pub(crate) latency_us: Option<u64>,
    pub(crate) valid: bool,
    /// Whether the expected key signed for this very request, which no mere claim to that key can do.
    pub(crate) proves_key: bool,
    pub(crate) attested: bool,
    pub(crate) grade: Option<Grade>,
    pub(crate) price: Option<Amount>,
    /// The tariff that a reply signs, if the price asked and the charge both follow from it.
    pub(crate) estimate: Option<Box<Estimate>>,
    /// What a tariff would go by, for a challenge that was priced.
    pub(crate) size: Option<Box<Size>>,
    pub(crate) spent: Amount,
    pub(crate) at_risk: Amount,
}

#[derive(Clone, Debug)]
pub(crate) struct Size {
    pub(crate) model: Option<Value>,
    pub(crate) input_estimate: u64,
    pub(crate) max_tokens: u64,
}

impl Judge {
    pub(crate) fn draw<'a>(&self, url: &'a NodeUrl, key: NodeKey) -> Draw<'a> {
        Draw { seed: self.seed, round: self.plan.hash, key, url }
    }

    /// The part of a reply that is judged, and so kept.
    pub(crate) fn kept(&self, body: &[u8]) -> Map<String, Value> {
        let Ok(Value::Object(mut reply)) = vin_core::json::parse(body) else { return Map::new() };
        let trusts = self.plan.rules.attestation.trust.is_some();
        reply.retain(|key, value| match (key.as_str(), value) {
            ("proof_bundle", Value::Object(proofs)) => {
                let is_priced =
                    proofs.get("provenance").is_some_and(|it| it.get("charge").is_some());
                proofs.retain(|key, proof| {
                    let is_judged = match key.as_str() {
                        // A provenance fails without the evidence that it names.
                        "provenance" | "cocore" | "logprobs" => is_priced,
                        "attestation_report" => trusts,
                        other => other == "payment",
                    };
                    is_judged && !proof.is_null()
                });
                !proofs.is_empty()
            }
            (key, _) => matches!(key, "output" | "receipt"),
        });
        reply
    }

    /// An error is testimony that no orchestrator could honestly give.
    pub(crate) fn judge(
        &self,
        instance: Instance,
        key: NodeKey,
        observed: Observed,
        reply: Value,
    ) -> Result<Outcome> {
        let Observed { at, latency_us, miss, price, payment } = observed;
        let mut outcome = Outcome { latency_us, price, ..Outcome::default() };
        outcome.size = price.map(|_| Box::new(self.size(&instance.request)));
        let mut acknowledged = None;
        match (miss, latency_us) {
            (Some(miss), None) => {
                ensure!(miss.cause.is_observed(), "{} needs a reply to show it", miss.cause.code());
                ensure!(
                    reply.get("receipt").is_none(),
                    "it has a receipt, but is marked as unanswered"
                );
                outcome.miss = Some(miss);
            }
            (None, Some(latency_us)) => {
                ensure!(
                    at <= self.plan.round.expires_at(),
                    "it counts an answer from after expires_at"
                );
                ensure!(
                    latency_us / 1_000 <= self.plan.rules.timeout_ms,
                    "it counts an answer from after the timeout"
                );
                match Bundle::from_reply(instance.request, reply) {
                    Ok(bundle) => {
                        let verdict = self.verifier.verify_bundle(&bundle, Some(key), At::Unix(at));
                        let passed = |name| verdict.check(name) == Check::Pass;
                        outcome.proves_key = passed("signer") && passed("request");
                        outcome.miss = self.receipt_fault(&bundle, &verdict);
                        outcome.valid = outcome.miss.is_none();
                        outcome.attested = outcome.valid && passed("attestation");
                        let named = bundle.proof("payment").filter(|_| passed("payment"));
                        let named = named.and_then(|details| Settlement::deserialize(details).ok());
                        acknowledged = named.filter(|named| {
                            payment.as_ref().is_some_and(|it| named.uses(it.scheme, &it.transfer))
                        });
                        let stated = bundle.proof("provenance").filter(|_| passed("charge"));
                        let charge = stated.and_then(|it| Provenance::deserialize(it).ok()?.charge);
                        let is_quoted =
                            |it: &Estimate| price == Some(Amount::from_units(it.ceiling));
                        let estimate = charge.map(|it| it.estimate).filter(is_quoted);
                        outcome.estimate = acknowledged.and(estimate).map(Box::new);
                        if let Some(solution) = instance.solution.filter(|_| outcome.valid) {
                            let (text, expected) = (&bundle.output.clean_text, solution.expected());
                            let grade = *outcome.grade.insert(solution.grade(Grader::V1, text));
                            let detail =
                                || format!("expected “{expected}”, got “{}”", excerpt(text, 120));
                            outcome.miss = grade.fault.map(|cause| Miss::new(cause, detail()));
                        }
                    }
                    Err(_) => outcome.miss = Some(Miss::new(Cause::MalformedReply, "")),
                }
            }
            _ => bail!("it must have either a latency or a miss"),
        }
        match (payment, acknowledged) {
            (_, Some(paid)) => outcome.spent = paid.transfer.amount,
            (Some(sent), None) if sent.seen_on_chain => outcome.spent = sent.transfer.amount,
            (Some(sent), None) => outcome.at_risk = sent.transfer.amount,
            (None, None) => {}
        }
        Ok(outcome)
    }

    /// Without a limit of its own, a request may be quoted for its policy's.
    fn size(&self, request: &ActionRequest) -> Size {
        let asked = request.llm("params").and_then(|params| params.get("max_tokens")?.as_u64());
        let policy = self.verifier.policies().get(request.policy_id());
        let limit = asked.or(policy.map(|policy| policy.limits().max_tokens.into()));
        Size {
            model: request.llm("model_id").cloned(),
            input_estimate: Tariff::input_estimate(request.inputs()),
            max_tokens: limit.unwrap_or(u32::MAX.into()),
        }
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
        Some(if failed("signature") {
            Miss::new(Cause::ForgedSignature, "")
        } else if failed("signer") {
            Miss::new(Cause::Relayed, format_args!("signed by {}", receipt.node_key()))
        } else if receipt.request_id() != request.request_id() {
            Miss::new(Cause::ReplayedReceipt, format_args!("issued at {}", receipt.iat()))
        } else if failed("time") || !during.contains(&receipt.iat()) {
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
