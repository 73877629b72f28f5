//! The codes of findings, remarks and tier gaps that more than one place gives or reads.

pub(crate) const CODE_NOT_ATTESTED: &str = "code-not-attested";
pub(crate) const CURRENCY_MISMATCH: &str = "currency-mismatch";
pub(crate) const DISPUTE_OWNER_MISMATCH: &str = "dispute-owner-mismatch";
pub(crate) const DISPUTE_REFUND_MISMATCH: &str = "dispute-refund-mismatch";
pub(crate) const EXCHANGE_ATTESTATION_OWNER_MISMATCH: &str = "exchange-attestation-owner-mismatch";
pub(crate) const INVALID_RECORD: &str = "invalid-record";
pub(crate) const LEXICON_INVALID: &str = "lexicon-invalid";
pub(crate) const MDA_UNBOUND: &str = "mda-unbound";
pub(crate) const NO_CDHASH: &str = "no-cdhash";
pub(crate) const NO_KNOWN_GOOD_SET: &str = "no-known-good-set";
pub(crate) const NONCE_REUSED: &str = "nonce-reused";
pub(crate) const OPEN_DISPUTE: &str = "open-dispute";
pub(crate) const POLICY_OWNER_MISMATCH: &str = "policy-owner-mismatch";
pub(crate) const REFUND_OVER_CHARGE: &str = "refund-over-charge";
pub(crate) const SESSION_BUDGET_EXCEEDED: &str = "session-budget-exceeded";
pub(crate) const SETTLEMENT_AUTHORIZATION_MISMATCH: &str = "settlement-authorization-mismatch";
pub(crate) const SHAPE: &str = "shape";
pub(crate) const SHORT_AUTH_DATA: &str = "short-auth-data";
pub(crate) const WRONG_EXCHANGE: &str = "wrong-exchange";
