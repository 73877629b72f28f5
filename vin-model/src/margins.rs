//! How far each token of a given text is from the model's own first choice.
//!
//! The engine's own greedy text split into other tokens than those that wrote it in 5 of 100
//! answers to prompts for haikus, tweets, raps and insults. All five had invented handles, and
//! their margins summed to between 3 and 9.

use crate::answer::Answer;
use crate::sampling::Sampler;
use crate::{ModelError, Sampling};

/// Feeds `tokens` to an answer that has just started. The last of them may be the end marker.
pub(crate) fn margins(mut answer: Answer, tokens: &[u32]) -> Result<Vec<f32>, ModelError> {
    let mut greedy = Sampler::new(Sampling::default());
    let mut margins = Vec::with_capacity(tokens.len());
    for &token in tokens {
        let mut logits = answer.logits();
        let without_bans = gap(&logits, greedy.pick(&logits), token);
        answer.ban(&mut logits, tokens.len());
        let allowed = logits.clone();
        // A token that spells an obscenity so far is no rival, since its word might have been refused. It can still
        // be the text's own, and then be ahead of every rival.
        let rival = answer.pick_clean(&mut greedy, &mut logits).ok();
        let with_bans = gap(&allowed, rival, token);
        let margin = with_bans.into_iter().chain(without_bans).reduce(f32::min);
        margins
            .push(margin.ok_or_else(|| ModelError::Inference("a logit is not finite".to_owned()))?);
        answer.push(token);
    }
    Ok(margins)
}

/// How far `token` is behind `best`; `None` if either is banned.
fn gap(logits: &[f32], best: Option<u32>, token: u32) -> Option<f32> {
    let gap = logits.get(best? as usize)? - logits.get(token as usize)?;
    gap.is_finite().then_some(if gap > 0.0 { gap } else { 0.0 })
}
