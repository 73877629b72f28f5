//! The token counts that a node signed, against the reference's.

use vin_core::Check;

use crate::Claim;
use crate::measurement::Finding;

/// What a reference counts in a claim.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Counted {
    pub(crate) read: usize,
    /// With the end marker and a stop sequence. `None` if the claim does not show all that was written.
    pub(crate) written: Option<usize>,
}

/// Only a count that is too high matters: that is what a buyer pays for.
pub(crate) fn check(claim: &Claim, counted: Counted) -> Finding {
    let signed = claim.provenance.usage;
    let Some(signed) = signed else {
        return Finding::unchecked("the node signed no token counts");
    };
    let read = signed.prompt_tokens as usize;
    let written = signed.completion_tokens as usize;
    let theirs = format!("the node signed {read} tokens read and {written} written");
    let figures = match counted.written {
        Some(ours) => format!("{theirs}, and the reference counts {} and {ours}", counted.read),
        None => format!("{theirs}, and the reference counts {} read", counted.read),
    };
    let is_inflated = |signed: usize, counted: usize| signed > counted + 8 + counted / 20;
    if is_inflated(read, counted.read) || counted.written.is_some_and(|it| is_inflated(written, it))
    {
        return Finding::new(Check::Fail, figures);
    }
    match counted.written {
        None => Finding::unchecked(format!("{figures}; not all that was written can be counted")),
        // A model may write a word in more tokens than it is split into, and blanks are trimmed.
        Some(ours) if read <= counted.read && written <= ours + 2 + ours / 50 => {
            Finding::new(Check::Pass, figures)
        }
        Some(_) => Finding::unchecked(format!("{figures}; another chat template might do that")),
    }
}
