//! The right to start work.

use super::plan::Plan;
use crate::queue::{Caller, Full, Place};
use crate::request_ids::Reserved;

/// A plan that may run, with its place in the backend's queue.
pub(super) struct Authorized {
    plan: Plan,
    place: Option<Place>,
}

impl Authorized {
    pub(super) fn free(plan: Plan, caller: Caller, _id: &Reserved) -> Result<Self, Full> {
        Self::queued(plan, caller)
    }

    /// For the gate to call, which it does only for a verified payment.
    pub(super) fn paid(plan: Plan, payer: Caller) -> Result<Self, Full> {
        Self::queued(plan, payer)
    }

    /// For the node's own test, whose answer is not signed. It does not queue.
    pub(super) fn trial(plan: Plan) -> Self {
        Self { plan, place: None }
    }

    pub(super) fn into_parts(self) -> (Plan, Option<Place>) {
        (self.plan, self.place)
    }

    fn queued(plan: Plan, caller: Caller) -> Result<Self, Full> {
        Ok(Self { place: Some(plan.source.queue.admit(caller)?), plan })
    }
}
