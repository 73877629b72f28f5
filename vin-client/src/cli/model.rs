//! `vin verify --reference`: the links `model` and `usage`.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, bail};
use indicatif::{ProgressBar, ProgressStyle};
use vin_core::{Bundle, Check, Failure, Verdict, link, reason};
use vin_policies::Policies;
use vin_reference::{Claim, Finding, Reference, Spec};

/// For one call, in which a server on a CPU may have to read a long prompt.
const PATIENCE: Duration = Duration::from_secs(300);
const UNSIGNED: &str = "model: only a bundle whose text, provenance and prompt all hold is scored";

/// Judges together the answers that one key signed under one model's name. Unless `notes_counts`,
/// token counts that hold get no note.
///
/// It fails if the reference is out of reach or refuses every answer, which says nothing about any bundle.
pub(super) async fn check(
    spec: &Spec,
    policies: &Policies,
    documents: &mut [(Verdict, Option<Bundle>)],
    notes_counts: bool,
) -> anyhow::Result<()> {
    let mut groups = BTreeMap::<_, (Vec<Claim>, Vec<&mut Verdict>)>::new();
    for (verdict, bundle) in documents {
        let claim = bundle.as_ref().and_then(|it| Claim::of_bundle(it, verdict, policies));
        let Some((claim, signer)) = claim.zip(verdict.signer()) else {
            verdict.note(UNSIGNED);
            continue;
        };
        let (claims, verdicts) =
            groups.entry((*signer.as_bytes(), claim.model().to_owned())).or_default();
        claims.push(claim);
        verdicts.push(verdict);
    }
    let reference = Reference::open(spec, PATIENCE).await.context("--reference")?;
    let style = ProgressStyle::with_template("{wide_bar} {pos}/{len} answers scored")?;
    let total = groups.values().map(|(claims, _)| claims.len() as u64).sum();
    let progress = ProgressBar::new(total).with_style(style);
    progress.tick();
    let mut failures = Vec::new();
    for (claims, verdicts) in groups.into_values() {
        let measured = reference.measure(&claims, || progress.inc(1)).await;
        if let Some(outage) = reference.outage() {
            bail!("{outage}");
        }
        failures.extend(measured.iter().filter_map(|it| it.failure().map(str::to_owned)));
        let findings = reference.judge(&measured).each.into_iter().zip(measured);
        for (verdict, (model, measured)) in verdicts.into_iter().zip(findings) {
            let has_own_cause = measured.usage.detail != model.detail;
            record(verdict, link::MODEL, reason::MODEL_MISMATCH, model);
            if has_own_cause && !notes_counts && measured.usage.check == Check::Pass {
                verdict.record(link::USAGE, Ok(()));
            } else if has_own_cause {
                record(verdict, link::USAGE, reason::USAGE_MISMATCH, measured.usage);
            }
        }
    }
    progress.finish_and_clear();
    match failures.first() {
        Some(failure) if failures.len() as u64 == total => bail!("{failure}"),
        _ => Ok(()),
    }
}

fn record(verdict: &mut Verdict, link: &'static str, code: &'static str, found: Finding) {
    if found.check != Check::Fail || verdict.failure().is_some() {
        verdict.note(format!("{link}: {}", found.detail));
    }
    if found.check != Check::NotChecked {
        verdict.record(link, Failure::unless(found.check == Check::Pass, code, || found.detail));
    }
}
