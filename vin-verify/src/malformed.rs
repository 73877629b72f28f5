//! The verdict on a document that cannot be read as what it says it is.

use vin_core::{Failure, Verdict, link, reason};

pub(crate) fn schema_invalid(checks: &[&'static str], error: &impl ToString) -> Verdict {
    let mut verdict = Verdict::new(checks);
    let failure = Failure::new(reason::SCHEMA_INVALID, error.to_string());
    verdict.record::<()>(link::SCHEMA, Err(failure));
    verdict
}
