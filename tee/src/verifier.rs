//! The one way in to the checks, with a cache of the quotes that it has verified.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use sha2::{Digest, Sha256};
use vin_support::text::excerpt;

use crate::checks::Evidence;
use crate::quote::QuoteError;
use crate::verdict::{Check, Status, Verdict, needs};
use crate::{Expected, Report, ReportError};

/// How many reports a verifier remembers, at about 1 KB each.
const CAPACITY: usize = 4096;

/// Verifies reports offline.
///
/// It remembers what a report's bytes showed, for the times at which their collateral is valid. Key, nonce and trust
/// are compared anew on each call.
#[derive(Debug, Default)]
pub struct Verifier {
    cache: Mutex<Cache>,
}

type Examination = Result<Arc<Evidence>, Refusal>;

/// How the `quote` check ended, for a report that did not pass it.
#[derive(Clone, Debug)]
struct Refusal {
    status: Status,
    /// Cut short, since it is cached and may quote the report.
    detail: String,
}

impl From<ReportError> for Refusal {
    fn from(error: ReportError) -> Self {
        Self { status: Status::Fail, detail: excerpt(&error.to_string(), 600) }
    }
}

impl From<QuoteError> for Refusal {
    fn from(error: QuoteError) -> Self {
        let status = match error {
            QuoteError::NoCollateral => Status::NotChecked,
            _ => Status::Fail,
        };
        Self { status, detail: excerpt(&error.to_string(), 600) }
    }
}

#[derive(Debug, Default)]
struct Cache {
    entries: HashMap<[u8; 32], CacheEntry>,
    calls: u64,
}

#[derive(Debug)]
struct CacheEntry {
    examined: Examination,
    holds: Range<u64>,
    last_call: u64,
}

impl Verifier {
    /// Makes every check on a report's bytes. Bytes that are no report fail `quote`.
    pub fn verify(&self, report: &[u8], expected: &Expected<'_>) -> Verdict {
        let hash = Sha256::digest(report).into();
        let refusal = match self.recall_or(hash, expected.at, || examine(report, expected.at)) {
            Ok(evidence) => return evidence.appraise(expected),
            Err(refusal) => refusal,
        };
        let finding = |index| match index {
            0 => (refusal.status, refusal.detail.clone()),
            _ => needs(Check::QUOTE),
        };
        Verdict::new(std::array::from_fn(finding), None, None)
    }

    fn recall_or(
        &self,
        hash: [u8; 32],
        at: u64,
        examine: impl FnOnce() -> Examination,
    ) -> Examination {
        if let Some(examined) = self.cache().recall(&hash, at) {
            return examined;
        }
        let examined = examine();
        // A refusal may be down to the time, so it holds for that second only.
        let holds = examined
            .as_ref()
            .map_or(at..at.saturating_add(1), |evidence| evidence.quote.window.clone());
        self.cache().remember(hash, examined.clone(), holds);
        examined
    }

    fn cache(&self) -> MutexGuard<'_, Cache> {
        self.cache.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn examine(bytes: &[u8], at: u64) -> Examination {
    let report = Report::parse(bytes)?;
    let quote = report.verify_quote(at)?;
    Ok(Arc::new(Evidence::new(quote, &report)))
}

impl Cache {
    fn recall(&mut self, hash: &[u8; 32], at: u64) -> Option<Examination> {
        self.calls += 1;
        let entry = self.entries.get_mut(hash).filter(|entry| entry.holds.contains(&at))?;
        entry.last_call = self.calls;
        Some(entry.examined.clone())
    }

    fn remember(&mut self, hash: [u8; 32], examined: Examination, holds: Range<u64>) {
        self.entries.insert(hash, CacheEntry { examined, holds, last_call: self.calls });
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

    fn examines(verifier: &Verifier, report: usize, at: u64, outcome: &Examination) -> bool {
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
        let (verifier, refused) = (
            Verifier::default(),
            Err(QuoteError::Chain { at: 7, cause: "too early".to_owned() }.into()),
        );
        assert_eq!([7, 7, 8].map(|at| examines(&verifier, 0, at, &refused)), [true, false, true]);
    }

    #[test]
    fn junk_neither_grows_the_memory_nor_evicts_a_genuine_report() {
        let (verifier, genuine) = (Verifier::default(), Ok(Arc::new(Cvm::default().evidence())));
        examines(&verifier, 0, WINDOW.start, &genuine);
        for junk in 1..CAPACITY + 50 {
            examines(&verifier, junk, WINDOW.start, &Err(QuoteError::NoCollateral.into()));
        }
        assert_eq!(verifier.cache().entries.len(), CAPACITY);
        assert!(!examines(&verifier, 0, WINDOW.start, &genuine));
    }
}
