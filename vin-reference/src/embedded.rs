//! The embedded models as a reference. Their arithmetic is exact, so an answer is simply run again.

use std::collections::HashMap;
use std::sync::Arc;

use serde_json::Value;
use tokio::sync::Mutex;
use vin_chat::upstream::text_for;
use vin_core::{Check, Digest, clean_text};
use vin_model::{Generation, Model, ModelError, Sampling};

use crate::margins::{self, CAP};
use crate::measurement::{Finding, Fit, Measurement};
use crate::sampler::Sampler;
use crate::usage::{self, Counted};
use crate::{Claim, ReferenceError};

/// More than a node lets these models write.
const MAX_TOKENS: usize = 4_096;
/// An answer from another engine is scored up to here.
const MAX_SCORED_BYTES: usize = 8 << 10;

/// The models that have been loaded, by the name that was asked for.
#[derive(Default)]
pub(crate) struct Embedded(Mutex<HashMap<String, Arc<Model>>>);

impl Embedded {
    /// `name` is a built-in model or a folder, so it must not be a peer's unchecked word.
    pub(crate) async fn load(&self, name: &str) -> Result<Arc<Model>, ReferenceError> {
        let mut loaded = self.0.lock().await;
        if let Some(model) = loaded.get(name) {
            return Ok(model.clone());
        }
        let unavailable = |error: &dyn std::error::Error| {
            ReferenceError::Unavailable(vin_support::text::with_causes(error))
        };
        let files =
            vin_model::fetch(name).await.map_err(|error| match vin_model::is_built_in(name) {
                true => unavailable(&error),
                false => ReferenceError::Unsuitable(error.to_string()),
            })?;
        let model = tokio::task::spawn_blocking(move || Model::load(&files)).await;
        let model =
            model.map_err(|error| unavailable(&error))?.map_err(|error| unavailable(&error))?;
        Ok(loaded.entry(name.to_owned()).or_insert(Arc::new(model)).clone())
    }
}

/// This blocks.
pub(crate) fn measure(model: &Model, claim: &Claim) -> Measurement {
    let signs_another = |name, ours| {
        claim.detail(name).is_some_and(|signed| signed != Digest::from_bytes(ours).to_string())
    };
    if signs_another(crate::WEIGHTS_SHA256, model.weights_sha256())
        || signs_another("tokenizer_sha256", model.tokenizer_sha256())
        || signs_another("config_sha256", model.config_sha256())
    {
        let why = format!("the node signed other files than those of {} here", model.id());
        return Measurement::unchecked(claim.identity(), why);
    }
    let is_exact = claim.detail("arithmetic") == Some(model.arithmetic());
    let measured = if is_exact { replay(model, claim) } else { score(model, claim) };
    measured.unwrap_or_else(|error| Measurement::unchecked(claim.identity(), error))
}

fn replay(model: &Model, claim: &Claim) -> Result<Measurement, ModelError> {
    let number = |name| claim.provenance.params.get(name).and_then(Value::as_f64);
    let sampling = Sampling {
        temperature: number("temperature").unwrap_or_default(),
        top_p: number("top_p").unwrap_or(1.0),
        seed: number("seed").unwrap_or_default() as u64,
        max_tokens: number("max_tokens").map_or(MAX_TOKENS, |it| MAX_TOKENS.min(it as usize)),
    };
    let signed = &claim.message.content;
    // A node whose time runs out signs what it has, without counts.
    let was_broken_off = claim.provenance.truncated && claim.provenance.usage.is_none();
    let keep_going = |text: &str| {
        text.chars().count() <= claim.job.max_chars && !(was_broken_off && text == signed)
    };
    let again = model.generate(&claim.job.prompt.text(), &sampling, &keep_going)?;
    let text = match claim.is_verbatim {
        true => again.text.clone(),
        false => {
            clean_text(&text_for(claim.request.action_type(), &again.text), claim.job.max_chars)
        }
    };
    let is_same = text == *signed && claim.message.is_plain();
    let usage = match is_same {
        true => exact_usage(claim, &again),
        false => Finding::unchecked("the text is another"),
    };
    let fit = Fit::Replayed { is_same, tokens: again.completion_tokens };
    Ok(Measurement { usage, fit, identity: claim.identity() })
}

fn exact_usage(claim: &Claim, again: &Generation) -> Finding {
    let counted = Counted { read: again.prompt_tokens, written: Some(again.completion_tokens) };
    let mut finding = usage::check(claim, counted);
    let is_over = claim.provenance.usage.is_some_and(|signed| {
        signed.prompt_tokens as usize > again.prompt_tokens
            || signed.completion_tokens as usize > again.completion_tokens
    });
    if is_over {
        finding.check = Check::Fail;
    }
    finding
}

/// For an answer from another engine, or from an older arithmetic of this one.
fn score(model: &Model, claim: &Claim) -> Result<Measurement, ModelError> {
    let identity = claim.identity();
    let text = &claim.message.content;
    if Sampler::read(&claim.provenance.params, None).is_err() || text.len() > MAX_SCORED_BYTES {
        let why = format!(
            "it was not written with the arithmetic {}, so only a short answer at temperature 0 can be scored",
            model.arithmetic()
        );
        return Ok(Measurement::unchecked(identity, why));
    }
    let each = model.margins(&claim.job.prompt.text(), text, claim.has_ended())?;
    let each: Vec<f64> = each.into_iter().map(|margin| f64::from(margin).min(CAP)).collect();
    let usage = Finding::unchecked("only a generation that is run again is counted");
    Ok(Measurement { usage, fit: Fit::Scored(margins::summed(&each, each.len())), identity })
}
