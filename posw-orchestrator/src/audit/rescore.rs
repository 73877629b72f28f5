//! The link `model`: scoring a round's answers again, on the auditor's own references.

use anyhow::{Result, bail};
use vin_core::{Check, Failure, Verdict, link};
use vin_support::text::excerpt;

use crate::evidence::Scored;
use crate::model_check::Trial;
use crate::node_result::NodeResult;
use crate::profile::Profile;
use crate::references::OpenReference;

/// It passes only if every `pass` and `fail` of the round comes out the same again. It fails, with
/// an error, if a reference does.
pub(crate) async fn rescore(
    references: &[OpenReference],
    results: &[NodeResult],
    verdict: &mut Verdict,
) -> Result<()> {
    for OpenReference { referenced: ours, .. } in references {
        let tried = results.iter().filter_map(|it| Some(&it.trial.as_ref()?.referenced));
        let mut limits = tried.filter(|it| it.model == ours.model).map(|it| it.margin);
        if let Some(limit) = limits.find(|limit| *limit != ours.margin) {
            verdict.note(format!(
                "model: {:?} is judged by the round's margin={limit}, and not by your {}",
                ours.model, ours.margin
            ));
        }
    }
    let (mut confirmed, mut left) = (0, 0);
    for result in results {
        let Some((trial, stated)) = result.trial.as_ref().zip(result.profile.as_ref()) else {
            continue;
        };
        if stated.model_check == Check::NotChecked {
            continue;
        }
        let model = &trial.referenced.model;
        let Some(OpenReference { reference, .. }) =
            references.iter().find(|it| it.referenced.model == *model)
        else {
            verdict.note(format!(
                "model: {} needs a reference for {:?}",
                result.url,
                excerpt(model, 80)
            ));
            left += 1;
            continue;
        };
        let again = trial.score(reference).await;
        if let Some(outage) = reference.outage() {
            bail!("{outage}");
        }
        if again.check == stated.model_check {
            confirmed += 1;
            continue;
        }
        let difference = format!(
            "the round says of {} \"{}\", and this reference finds \"{}\"",
            result.url,
            stated.model_detail.as_deref().unwrap_or_default(),
            again.detail
        );
        if contradicts(trial, stated, &again) {
            verdict.record::<()>(
                link::MODEL,
                Err(Failure::new(vin_core::reason::MODEL_MISMATCH, difference)),
            );
            return Ok(());
        }
        verdict.note(format!("model: {difference}"));
        left += 1;
    }
    verdict.note(format!(
        "model: {confirmed} of the round's {} verdicts on a model came out the same again",
        confirmed + left
    ));
    if confirmed > 0 && left == 0 {
        verdict.record(link::MODEL, Ok(()));
    }
    Ok(())
}

/// Two references round differently, so they may disagree about a node that is close to the limit.
fn contradicts(trial: &Trial, stated: &Profile, again: &Scored) -> bool {
    let limit = trial.referenced.margin;
    let is_close = |margin: Option<f64>| margin.is_some_and(|it| (it - limit).abs() < limit / 3.0);
    again.check != Check::NotChecked && !(is_close(stated.model_margin) && is_close(again.margin))
}
