//! The chain of a bundle: request, prompt, provider's work, text, charge, payment, node key, measured runtime.

use serde_json::Value;
use vin_core::manifest::{self, Manifest};
use vin_core::{Bundle, Digest, Failure, NodeKey, Provenance, Verdict, link, reason};
use vin_policies::{Job, Policy};

use crate::{At, Verifier, charge, cocore};

/// `model` and `usage` need a reference, `settlement` a chain and `replay` a window, so they stay unchecked here for a caller that has one.
pub(crate) fn checks() -> Vec<&'static str> {
    let first = [
        link::SCHEMA,
        link::TIME,
        link::REQUEST,
        link::OUTPUT,
        link::SIGNATURE,
        link::SIGNER,
        link::PROVENANCE,
        link::PROMPT,
    ];
    [
        &first,
        cocore::CHECKS,
        &[
            link::MODEL,
            link::USAGE,
            link::MANIFEST,
            link::CHARGE,
            link::PAYMENT,
            link::SETTLEMENT,
            link::ATTESTATION,
            link::REPLAY,
        ],
    ]
    .concat()
}

const CUT_PROMPT: &str = "prompt: the node says that its backend counted far too few tokens, \
                          so the model probably read only part of the prompt";

impl Verifier {
    /// Verifies every link of a bundle. Anyone can sign a receipt, so give the `signer` that you expect.
    pub fn verify_bundle(&self, bundle: &Bundle, signer: Option<NodeKey>, at: At) -> Verdict {
        let Bundle { request, receipt, .. } = bundle;
        let mut verdict = Verdict::new(&checks());
        verdict.record(link::SCHEMA, Ok(()));
        let now = match at {
            At::Unix(now) => {
                verdict.record(link::TIME, receipt.check_time(now));
                now
            }
            At::Issued => {
                verdict.note("judged at the time of issue, which is the signer's own word");
                receipt.iat()
            }
            At::IssuedSince(earliest) => receipt.iat().max(earliest),
        };
        let request_holds = verdict.record(link::REQUEST, receipt.check_request(request)).is_some();

        // The protocol's own reasons come first, so the provenance is verified here and reported further down.
        let provenance = bundle.proof("provenance").map(|object| check_provenance(bundle, object));
        let stated = provenance.as_ref().and_then(|result| result.as_ref().ok());
        let policy = self.policies.get(request.policy_id());
        let policy =
            policy.filter(|policy| stated.is_none_or(|stated| stated.policy_hash == policy.hash()));
        check_output(bundle, policy, &mut verdict);
        if !verdict.record_signature(receipt.check_signature(), receipt.node_key(), signer) {
            return self.concluded(verdict);
        }

        let provenance = provenance.and_then(|result| verdict.record(link::PROVENANCE, result));
        let job = match (&provenance, policy) {
            (Some(provenance), Some(policy)) if request_holds => {
                match check_prompt(bundle, policy, provenance) {
                    Ok(job) if provenance.prompt_truncated => {
                        verdict.note(CUT_PROMPT);
                        Some(job)
                    }
                    result => verdict.record(link::PROMPT, result),
                }
            }
            (Some(_), None) => {
                verdict.note(match self.policies.get(request.policy_id()) {
                    Some(_) => "prompt: the node's policy differs from the one of that id here; get the node's file",
                    None => "prompt: the node's policy is not one known here; pass its file with --policies",
                });
                None
            }
            _ => None,
        };
        if let Some((asked, ran)) =
            request.llm("model_id").and_then(Value::as_str).zip(provenance.as_ref())
            && asked != ran.model
        {
            verdict.note(format!(
                "provenance: the request names the model {asked:?}, and the node says that {:?} ran",
                ran.model
            ));
        }
        let is_verbatim = policy.is_some_and(Policy::is_verbatim);
        let (stated, job) = (provenance.as_ref(), job.as_ref());
        cocore::check(bundle, stated, job, is_verbatim, &self.cocore, &mut verdict);
        // An unchanged answer may quote a post, with that post's manifest.
        if !is_verbatim {
            check_manifest(bundle, &mut verdict);
        }
        if let Some(details) = bundle.proof("payment")
            && verdict.record(link::PAYMENT, check_payment(bundle, details)).is_some()
        {
            let stated = provenance.as_ref().filter(|_| request_holds);
            charge::check(bundle, details, stated, &mut verdict);
        }
        self.attestations.check(bundle, now, &mut verdict);
        self.concluded(verdict)
    }
}

fn check_provenance(bundle: &Bundle, object: &Value) -> Result<Provenance, Failure> {
    let stated = Provenance::verify(object, &bundle.receipt)?;
    let is_carried = |signed| bundle.proof(vin_chat::LOGPROBS).map(Digest::of_json) == Some(signed);
    Failure::unless(
        stated.logprobs_hash.is_none_or(is_carried),
        reason::PROVENANCE_INVALID,
        || "proof_bundle.logprobs is not what the node signed for".to_owned(),
    )?;
    Ok(stated)
}

fn check_output(
    Bundle { output, receipt, .. }: &Bundle,
    policy: Option<&Policy>,
    verdict: &mut Verdict,
) {
    let result = receipt.check_clean_text(&output.clean_text).and_then(|()| {
        receipt.check_transport_text(&output.text).or_else(|failure| {
            // A platform that drops the selectors may leave the mark that stood before them.
            let visible = manifest::strip(&output.text);
            let same = visible == output.clean_text || visible.strip_suffix('\u{feff}') == Some(&output.clean_text);
            if !(same && policy.is_some_and(Policy::allows_stripping)) {
                return Err(failure);
            }
            verdict.note("output: the invisible part of the text is not as delivered, which the policy allows");
            Ok(())
        })
    });
    verdict.record(link::OUTPUT, result);
}

fn check_prompt(bundle: &Bundle, policy: &Policy, provenance: &Provenance) -> Result<Job, Failure> {
    let mismatch = |detail: String| Failure::new(reason::PROMPT_MISMATCH, detail);
    let job = policy
        .admit(&bundle.request)
        .map_err(|error| mismatch(format!("the policy refuses this request: {error}")))?;
    if job.prompt.hash() != provenance.prompt_hash {
        return Err(mismatch(
            "the node ran another prompt than the policy makes of this request".to_owned(),
        ));
    }
    Ok(job)
}

fn check_manifest(Bundle { output, receipt, .. }: &Bundle, verdict: &mut Verdict) {
    for found in Manifest::find(&output.text) {
        let ours = (found.node_key, found.nonce) == (receipt.node_key(), receipt.nonce());
        let detail = || "the text's manifest was not made for this text and receipt".to_owned();
        let result = Failure::unless(
            ours && found.signs(&output.clean_text),
            reason::MANIFEST_INVALID,
            detail,
        );
        if verdict.record(link::MANIFEST, result).is_none() {
            break;
        }
    }
}

/// That the node signed these details. Whether the transfer happened is `settlement`.
fn check_payment(Bundle { receipt, .. }: &Bundle, details: &Value) -> Result<(), Failure> {
    let committed = receipt.payment("payment_commitment").and_then(|text| text.parse().ok());
    Failure::unless(committed == Some(Digest::of_json(details)), reason::PAYMENT_MISMATCH, || {
        "proof_bundle.payment is not what the receipt commits to".to_owned()
    })?;
    let transaction = details.get("transaction").and_then(Value::as_str);
    Failure::unless(
        transaction.is_none() || transaction == receipt.payment("payment_ref"),
        reason::PAYMENT_MISMATCH,
        || "the receipt's payment_ref is not the transaction in proof_bundle.payment".to_owned(),
    )
}
