//! The one way in to the checks, with a memory of the quotes that it has verified.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use sha2::{Digest, Sha256};

use crate::checks::Evidence;
use crate::quote::{self, QuoteError};
use crate::verdict::{Status, Verdict};
use crate::{Report, Trust};

/// How many reports a verifier remembers, at about 1 KB each.
const CAPACITY: usize = 4096;

/// What the caller, never the node, brings to a verification.
#[derive(Clone, Copy, Debug)]
pub struct Expected<'a> {
    pub(crate) node_key: [u8; 32],
    pub(crate) at: u64,
    pub(crate) nonce: Option<[u8; 32]>,
    pub(crate) trust: Option<&'a Trust>,
}

impl<'a> Expected<'a> {
    /// Expects a quote that binds this Ed25519 public key, with collateral that is valid `at` (Unix seconds).
    pub fn new(node_key: &[u8; 32], at: u64) -> Self {
        Self { node_key: *node_key, at, nonce: None, trust: None }
    }

    /// Expects the quote to bind the nonce that the caller sent, if any.
    #[must_use]
    pub fn nonce(self, nonce: Option<[u8; 32]>) -> Self {
        Self { nonce, ..self }
    }

    /// Compares app, OS and key provider with a trust file. Without one no report is valid.
    #[must_use]
    pub fn trust(self, trust: Option<&'a Trust>) -> Self {
        Self { trust, ..self }
    }
}

/// Verifies reports offline.
///
/// It remembers what a report's bytes showed, for the times at which their collateral is valid. Key, nonce and trust
/// are compared anew on each call.
#[derive(Debug, Default)]
pub struct Verifier {
    memory: Mutex<Memory>,
}

type Examined = Result<Arc<Evidence>, QuoteError>;

#[derive(Debug, Default)]
struct Memory {
    entries: HashMap<[u8; 32], Remembered>,
    calls: u64,
}

#[derive(Debug)]
struct Remembered {
    examined: Examined,
    holds: Range<u64>,
    last_call: u64,
}

impl Verifier {
    /// Makes every check on a report's bytes. Bytes that are no report fail `quote`.
    pub fn verify(&self, report: &[u8], expected: &Expected<'_>) -> Verdict {
        let error = match self
            .recall_or(Sha256::digest(report).into(), expected.at, || examine(report, expected.at))
        {
            Ok(evidence) => return evidence.appraise(expected),
            Err(error) => error,
        };
        let status = if matches!(error, QuoteError::NoCollateral) {
            Status::NotChecked
        } else {
            Status::Fail
        };
        let finding = |index| match index {
            0 => (status, error.to_string()),
            _ => (Status::NotChecked, "needs quote to pass".to_owned()),
        };
        Verdict::new(std::array::from_fn(finding), None, None)
    }

    fn recall_or(&self, hash: [u8; 32], at: u64, examine: impl FnOnce() -> Examined) -> Examined {
        if let Some(examined) = self.memory().recall(&hash, at) {
            return examined;
        }
        let examined = examine();
        // A refusal may be down to the time, so it holds for that second only.
        let holds = examined
            .as_ref()
            .map_or(at..at.saturating_add(1), |evidence| evidence.quote.window.clone());
        self.memory().remember(hash, examined.clone(), holds);
        examined
    }

    fn memory(&self) -> MutexGuard<'_, Memory> {
        self.memory.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn examine(bytes: &[u8], at: u64) -> Examined {
    let refused = |cause: String| QuoteError::Refused(vin_support::text::excerpt(&cause, 600));
    let report = Report::parse(bytes).map_err(|error| refused(error.to_string()))?;
    match quote::verify(&report, at) {
        Ok(quote) => Ok(Arc::new(Evidence::new(quote, &report))),
        Err(QuoteError::Refused(cause)) => Err(refused(cause)),
        Err(other) => Err(other),
    }
}

impl Memory {
    fn recall(&mut self, hash: &[u8; 32], at: u64) -> Option<Examined> {
        self.calls += 1;
        let entry = self.entries.get_mut(hash).filter(|entry| entry.holds.contains(&at))?;
        entry.last_call = self.calls;
        Some(entry.examined.clone())
    }

    fn remember(&mut self, hash: [u8; 32], examined: Examined, holds: Range<u64>) {
        self.entries.insert(hash, Remembered { examined, holds, last_call: self.calls });
        if self.entries.len() > CAPACITY {
            // Refusals go first: junk is free to make, and must not push out genuine reports.
            let least_useful = self
                .entries
                .iter()
                .min_by_key(|(_, entry)| (entry.examined.is_ok(), entry.last_call));
            if let Some(hash) = least_useful.map(|(hash, _)| *hash) {
                self.entries.remove(&hash);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{Cvm, WINDOW};

    fn examines(verifier: &Verifier, report: usize, at: u64, outcome: &Examined) -> bool {
        let mut examined = false;
        let _ = verifier.recall_or(Sha256::digest(report.to_le_bytes()).into(), at, || {
            examined = true;
            outcome.clone()
        });
        examined
    }

    #[test]
    fn a_result_is_remembered_only_while_its_collateral_is_valid() {
        let (verifier, genuine) = (Verifier::default(), Ok(Arc::new(Cvm::default().evidence())));
        let times = [WINDOW.start + 5, WINDOW.start, WINDOW.end - 1, WINDOW.end, WINDOW.start - 1];
        assert_eq!(
            times.map(|at| examines(&verifier, 0, at, &genuine)),
            [true, false, false, true, true]
        );
    }

    #[test]
    fn a_refusal_is_remembered_for_its_second_only() {
        let (verifier, refused) =
            (Verifier::default(), Err(QuoteError::Refused("too early".to_owned())));
        assert_eq!([7, 7, 8].map(|at| examines(&verifier, 0, at, &refused)), [true, false, true]);
    }

    #[test]
    fn junk_neither_grows_the_memory_nor_evicts_a_genuine_report() {
        let (verifier, genuine) = (Verifier::default(), Ok(Arc::new(Cvm::default().evidence())));
        examines(&verifier, 0, WINDOW.start, &genuine);
        for junk in 1..CAPACITY + 50 {
            examines(&verifier, junk, WINDOW.start, &Err(QuoteError::NoCollateral));
        }
        assert_eq!(verifier.memory().entries.len(), CAPACITY);
        assert!(!examines(&verifier, 0, WINDOW.start, &genuine));
    }
}
