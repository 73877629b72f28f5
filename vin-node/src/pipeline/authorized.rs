//! The right to start work.

use tokio::sync::OwnedSemaphorePermit;

use super::plan::Plan;
use crate::error::ApiError;
use crate::request_ids::Reserved;

/// A plan that may run, with its place in the backend's queue.
pub(super) struct Authorized {
    plan: Plan,
    slot: OwnedSemaphorePermit,
}

impl Authorized {
    pub(super) fn free(plan: Plan, _id: &Reserved) -> Result<Self, ApiError> {
        Self::with_slot(plan)
    }

    /// For the gate to call, which it does only for a verified payment.
    pub(super) fn paid(plan: Plan) -> Result<Self, ApiError> {
        Self::with_slot(plan)
    }

    /// For the operator's own test, whose answer is not signed.
    pub(super) fn trial(plan: Plan) -> Result<Self, ApiError> {
        Self::with_slot(plan)
    }

    pub(super) fn into_parts(self) -> (Plan, OwnedSemaphorePermit) {
        (self.plan, self.slot)
    }

    fn with_slot(plan: Plan) -> Result<Self, ApiError> {
        Ok(Self { slot: plan.source.slot()?, plan })
    }
}
