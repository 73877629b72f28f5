//! The right to start work.

use super::plan::Plan;
use crate::queue::{Caller, Full, Permit};
use crate::request_ids::Reserved;

/// A plan that may run, with its permit from the backend's queue.
pub(super) struct Authorized {
    plan: Plan,
    permit: Option<Permit>,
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
        Self { plan, permit: None }
    }

    pub(super) fn into_parts(self) -> (Plan, Option<Permit>) {
        (self.plan, self.permit)
    }

    fn queued(plan: Plan, caller: Caller) -> Result<Self, Full> {
        Ok(Self { permit: Some(plan.source.queue.admit(caller)?), plan })
    }
}
