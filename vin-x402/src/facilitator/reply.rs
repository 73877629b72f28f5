//! What a facilitator's reply means.
//!
//! Only codes are taken from it. Its prose can hold its RPC URL, or echo a credential.

use alloy_primitives::B256;
use http::StatusCode;
use serde::Deserialize;
use serde_json::Value;

use crate::reason::{Fault, Reason};

/// Why a call did not succeed.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Failure {
    pub(crate) reason: Reason,
    /// For the operator: the facilitator's own code, or what became of the call.
    pub(crate) detail: String,
    /// A transaction that was sent, and may yet succeed.
    pub(crate) broadcast: Option<B256>,
}

impl Failure {
    pub(crate) fn new(reason: Reason, detail: impl ToString) -> Self {
        Self { reason, detail: detail.to_string(), broadcast: None }
    }

    /// Whether money may have moved.
    pub(crate) fn leaves_doubt(&self) -> bool {
        self.reason.leaves_doubt() || self.broadcast.is_some()
    }

    /// Whether the facilitator says that it moved nothing, and that the buyer is the cause.
    pub(crate) fn is_refusal(&self) -> bool {
        self.reason.fault() == Fault::Buyer && !self.leaves_doubt()
    }

    fn stated(code: Option<&str>) -> Self {
        match code.filter(|code| is_code(code)) {
            Some(code) => Self::new(Reason::parse(code).unwrap_or(Reason::UNKNOWN), code),
            None => Self::new(Reason::UNKNOWN, "the facilitator failed"),
        }
    }

    /// A reply that is not x402's. It says nothing about the payment, so it never blames the buyer.
    pub(super) fn foreign(status: StatusCode, body: &[u8]) -> Self {
        let body: Value = serde_json::from_slice(body).unwrap_or_default();
        let stated = body.get("errorType").and_then(Value::as_str).and_then(Reason::parse);
        let (reason, advice) = match status {
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => {
                (Reason::UNAUTHORIZED, "; check its credentials")
            }
            StatusCode::NOT_FOUND => (Reason::WRONG_URL, "; check its URL"),
            StatusCode::TOO_MANY_REQUESTS => (Reason::RATE_LIMITED, ""),
            // Some facilitators report every failure as 400, also one after a broadcast.
            _ => {
                let stated =
                    stated.filter(|it| status.is_client_error() && it.fault() != Fault::Buyer);
                (stated.unwrap_or(Reason::NO_ANSWER), " without an x402 reply")
            }
        };
        let named = ["errorType", "correlationId"].into_iter().filter_map(|name| {
            let code = body.get(name)?.as_str().filter(|code| is_code(code))?;
            Some(format!(" ({name} {code})"))
        });
        Self::new(reason, format!("{status}{}{advice}", named.collect::<String>()))
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct VerifyReply {
    is_valid: bool,
    invalid_reason: Option<String>,
}

impl VerifyReply {
    pub(super) fn meaning(self) -> Result<(), Failure> {
        if self.is_valid { Ok(()) } else { Err(Failure::stated(self.invalid_reason.as_deref())) }
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct SettleReply {
    success: bool,
    transaction: Option<String>,
    error_reason: Option<String>,
}

impl SettleReply {
    /// The transaction that paid, by the facilitator's word.
    pub(crate) fn meaning(self) -> Result<B256, Failure> {
        let named = self.transaction.filter(|hash| !hash.is_empty());
        let hash = named.as_ref().and_then(|hash| hash.parse::<B256>().ok());
        let hash = hash.filter(|hash| !hash.is_zero());
        if self.success {
            let detail = "the facilitator reported success but no transaction";
            return hash.ok_or_else(|| Failure::new(Reason::NO_ANSWER, detail));
        }
        let mut failure = Failure::stated(self.error_reason.as_deref());
        failure.broadcast = hash;
        if named.is_some() && !failure.leaves_doubt() {
            // It sent something, under a name that cannot be read.
            failure.reason = Reason::NO_ANSWER;
        }
        Err(failure)
    }
}

fn is_code(text: &str) -> bool {
    (1..=100).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn failure(reason: &str, transaction: &str) -> Failure {
        let (transaction, error_reason) = (Some(transaction.into()), Some(reason.into()));
        SettleReply { success: false, transaction, error_reason }.meaning().unwrap_err()
    }

    #[test]
    fn only_a_buyers_reason_with_nothing_broadcast_is_a_refusal() {
        for reason in ["insufficient_funds", "invalid_signature", "invalid_payment_expired"] {
            assert!(failure(reason, "").is_refusal());
            assert!(failure(reason, &B256::repeat_byte(1).to_string()).leaves_doubt());
            assert!(failure(reason, "0xbroken").leaves_doubt());
        }
        for reason in ["invalid_exact_evm_nonce_already_used", "invalid_payload", "never_heard_of"]
        {
            assert!(failure(reason, "").leaves_doubt(), "{reason}");
        }
        assert!(!failure("amount_too_low", "").is_refusal());
    }

    #[test]
    fn a_reply_that_is_not_x402s_leaves_doubt_unless_it_names_a_setting() {
        for (status, code, leaves_doubt) in [
            (400, "", true),
            (402, "", true),
            (400, "settle_exact_node_failure", true),
            (400, "insufficient_funds", true),
            (500, "invalid_request", true),
            (400, "invalid_request", false),
            (402, "payment_method_required", false),
            (401, "", false),
        ] {
            let body = serde_json::json!({"errorType": code}).to_string();
            let failure = Failure::foreign(status.try_into().unwrap(), body.as_bytes());
            assert_eq!(failure.leaves_doubt(), leaves_doubt, "{status} {code}");
        }
    }

    #[test]
    fn prose_is_neither_trusted_nor_repeated() {
        let prose = "insufficient funds for gas at https://rpc.example/KEY";
        assert_eq!(failure(prose, ""), Failure::new(Reason::UNKNOWN, "the facilitator failed"));
        let body = serde_json::json!({"errorType": prose, "errorMessage": prose}).to_string();
        assert!(!Failure::foreign(StatusCode::BAD_REQUEST, body.as_bytes()).detail.contains("KEY"));
    }
}
