//! What a waiting client is given next.

use std::sync::Arc;

use vin_chat::{Answer, Delta, Head};
use vin_core::Bundle;

use crate::proxy::failure::CallFailure;

pub(in crate::proxy) enum Step {
    Written(Head, Vec<Delta>),
    /// With what the client has not been sent of it.
    Answered(Arc<Answered>, Vec<Delta>),
    Failed(CallFailure),
}

/// A verified answer.
pub(in crate::proxy) struct Answered {
    pub(in crate::proxy) bundle: Bundle,
    pub(in crate::proxy) answer: Answer,
    /// Its file among the bundles, unless it could not be saved.
    pub(in crate::proxy) file: Option<String>,
}

impl Answered {
    pub(in crate::proxy) fn new(bundle: Bundle, file: Option<String>) -> Arc<Self> {
        let answer = Answer::read(&bundle.output, &bundle.receipt, &bundle.proof_bundle);
        Arc::new(Self { bundle, answer, file })
    }
}
