//! Why a payment did not go through, and who can put it right.
//!
//! Facilitators spell one reason in several ways. Each code is looked up here, whole, and the rest
//! of the crate goes by its [`Kind`].

/// Who can put a failure right.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fault {
    Buyer,
    Operator,
    /// Nobody has to, or nobody knows: it is tried again.
    Outage,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    NoFunds,
    NotValidYet,
    /// The payer has not let Permit2 take the ceiling.
    NoAllowance,
    /// The nonce is gone, perhaps by this very payment.
    Spent,
    /// This authorization will never do.
    BadPayment,
    /// The token or the facilitator does not serve this payer.
    Unwelcome,
    /// The price, the payee, the token, the network, or the seller's account at the facilitator.
    Settings,
    /// The facilitator could not work, and broadcast nothing.
    NotSent,
    /// The facilitator refused without a cause. A transfer has been seen to follow such a refusal.
    Unexplained,
    /// The facilitator failed or is still at work, so money may have moved.
    InDoubt,
}

/// A known reason. There are few, so its code can label a metric.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Reason {
    pub(crate) code: &'static str,
    pub(crate) kind: Kind,
}

/// The codes of the specification, the official packages, x402-rs and Coinbase's facilitator.
const CODES: [(Kind, &[&str]); 10] = [
    (Kind::NoAllowance, &[Reason::NO_ALLOWANCE.code]),
    (
        Kind::NoFunds,
        &[
            Reason::NO_FUNDS.code,
            "insufficient_balance",
            "invalid_exact_evm_insufficient_balance",
            "invalid_exact_evm_insufficient_funds",
            "invalid_batch_settlement_evm_insufficient_balance",
            "permit2_insufficient_balance",
        ],
    ),
    (
        Kind::NotValidYet,
        &[
            Reason::NOT_VALID_YET.code,
            "invalid_payment_early",
            "permit2_not_yet_valid",
            "permit2_payment_too_early",
            "invalid_batch_settlement_evm_payload_authorization_valid_after",
        ],
    ),
    (Kind::Spent, &[Reason::SPENT.code, "permit2_invalid_nonce"]),
    (
        Kind::BadPayment,
        &[
            Reason::BAD_SIGNATURE.code,
            Reason::EXPIRED.code,
            Reason::BAD_VOUCHER.code,
            Reason::NOTHING_TO_REFUND.code,
            Reason::OVERDRAWN.code,
            Reason::WRONG_TOTAL.code,
            Reason::WRONG_AMOUNT.code,
            Reason::WRONG_PAYEE.code,
            "eip6492_factory_not_allowed",
            "invalid_exact_evm_authorization_value",
            "invalid_exact_evm_failed_to_parse_signature",
            "invalid_exact_evm_non_canonical_signature",
            "invalid_exact_evm_payload_authorization_typed_data_message",
            "invalid_exact_evm_payload_authorization_value",
            "invalid_exact_evm_payload_authorization_value_too_low",
            "invalid_exact_evm_payload_signature_address",
            "invalid_exact_evm_payload_undeployed_smart_wallet",
            "invalid_exact_evm_recipient_mismatch",
            "invalid_exact_evm_signature",
            "invalid_payment_amount",
            "invalid_payment_expired",
            "invalid_signature",
            "recipient_mismatch",
            "eip2612_asset_mismatch",
            Reason::APPROVAL_EXPIRED.code,
            "eip2612_from_mismatch",
            "eip2612_spender_not_permit2",
            "invalid_eip2612_extension_format",
            "invalid_permit2_recipient_mismatch",
            "invalid_permit2_signature",
            "permit2_2612_amount_mismatch",
            Reason::WRONG_CEILING.code,
            "permit2_deadline_expired",
            "permit2_token_mismatch",
            "upto_facilitator_mismatch",
            "upto_unauthorized_facilitator",
            "invalid_batch_settlement_evm_cumulative_below_claimed",
            "invalid_batch_settlement_evm_deposit_below_min_deposit",
            "invalid_batch_settlement_evm_eip6492_factory_not_allowed",
            "invalid_batch_settlement_evm_payload_authorization_valid_before",
            "invalid_batch_settlement_evm_receive_authorization_signature",
        ],
    ),
    (
        Kind::Unwelcome,
        &[
            Reason::PAYER_BLOCKED.code,
            "invalid_exact_evm_payload_authorization_from_address_kyt",
            "kyt_risk_detected",
            "self_send_not_allowed",
        ],
    ),
    (
        Kind::Settings,
        &[
            Reason::PAYEE_BLOCKED.code,
            Reason::UNAUTHORIZED.code,
            Reason::WRONG_URL.code,
            "amount_too_low",
            "asset_not_deployed_contract",
            "forbidden",
            "invalid_amount",
            "invalid_bazaar_extension",
            "invalid_exact_evm_eip3009_not_supported",
            "invalid_exact_evm_missing_eip712_domain",
            "invalid_exact_evm_network_mismatch",
            "invalid_exact_evm_payload_authorization_to_address_kyt",
            "invalid_exact_evm_scheme",
            "invalid_exact_evm_token_name_mismatch",
            "invalid_exact_evm_token_version_mismatch",
            Reason::WRONG_NETWORK.code,
            Reason::WRONG_TERMS.code,
            "invalid_request",
            "invalid_scheme",
            "invalid_x402_version",
            "payment_method_required",
            "request_blocked_by_location",
            "unsupported_asset",
            "unsupported_network",
            "unsupported_payload_type",
            Reason::WRONG_SCHEME.code,
            "invalid_batch_settlement_evm_authorizer_address_mismatch",
            "invalid_batch_settlement_evm_missing_eip712_domain",
            "invalid_batch_settlement_evm_network_mismatch",
            Reason::WRONG_PAYLOAD_TYPE.code,
            "invalid_batch_settlement_evm_scheme",
            "invalid_upto_evm_network_mismatch",
            "invalid_upto_evm_scheme",
            "permit2_proxy_not_deployed",
        ],
    ),
    (
        Kind::NotSent,
        &[
            Reason::NOTHING_TO_PAY_OUT.code,
            Reason::RATE_LIMITED.code,
            Reason::UNREACHABLE.code,
            "invalid_exact_evm_failed_to_get_balance",
            "invalid_batch_settlement_evm_rpc_read_failed",
            // The official facilitator says this when its own RPC endpoint fails.
            "invalid_exact_evm_failed_to_verify_signature",
        ],
    ),
    (
        Kind::Unexplained,
        &[
            Reason::UNFOUNDED.code,
            Reason::UNKNOWN.code,
            "invalid_exact_evm_transaction_failed",
            "invalid_exact_evm_transaction_simulation_failed",
            "invalid_payload",
            "invalid_transaction_state",
            "settle_exact_failed_onchain",
            "invalid_batch_settlement_evm_claim_simulation_failed",
            "invalid_batch_settlement_evm_claim_transaction_failed",
            "invalid_batch_settlement_evm_deposit_simulation_failed",
            "invalid_batch_settlement_evm_deposit_transaction_failed",
            "invalid_batch_settlement_evm_refund_simulation_failed",
            "invalid_batch_settlement_evm_refund_transaction_failed",
            "invalid_batch_settlement_evm_settle_simulation_failed",
            "invalid_batch_settlement_evm_settle_transaction_failed",
            "invalid_upto_evm_transaction_failed",
            // A spent nonce gives this too.
            "permit2_simulation_failed",
        ],
    ),
    (
        Kind::InDoubt,
        &[
            Reason::NO_ANSWER.code,
            "invalid_exact_evm_transfer_event_mismatch",
            "settle_exact_evm_transaction_confirmation_timed_out",
            "settle_exact_node_failure",
            "settlement_pending",
            "smart_wallet_deployment_failed",
            "unexpected_settle_error",
            "unexpected_verify_error",
        ],
    ),
];

/// The code for a channel that names another claim key, or another withdrawal delay, than the offer.
pub(crate) const WRONG_CHANNEL_TERMS: &str =
    "invalid_batch_settlement_evm_receiver_authorizer_mismatch";

/// The reasons that the gate gives itself.
impl Reason {
    pub(crate) const NO_FUNDS: Self = Self::new("insufficient_funds", Kind::NoFunds);
    pub(crate) const NOT_VALID_YET: Self =
        Self::new("invalid_exact_evm_payload_authorization_valid_after", Kind::NotValidYet);
    pub(crate) const SPENT: Self = Self::new("invalid_exact_evm_nonce_already_used", Kind::Spent);
    pub(crate) const EXPIRED: Self =
        Self::new("invalid_exact_evm_payload_authorization_valid_before", Kind::BadPayment);
    pub(crate) const BAD_SIGNATURE: Self =
        Self::new("invalid_exact_evm_payload_signature", Kind::BadPayment);
    pub(crate) const WRONG_AMOUNT: Self =
        Self::new("invalid_exact_evm_payload_authorization_value_mismatch", Kind::BadPayment);
    pub(crate) const WRONG_PAYEE: Self =
        Self::new("invalid_exact_evm_payload_recipient_mismatch", Kind::BadPayment);
    pub(crate) const WRONG_NETWORK: Self = Self::new("invalid_network", Kind::Settings);
    pub(crate) const WRONG_TERMS: Self = Self::new("invalid_payment_requirements", Kind::Settings);
    pub(crate) const WRONG_SCHEME: Self = Self::new("unsupported_scheme", Kind::Settings);
    pub(crate) const WRONG_PAYLOAD_TYPE: Self =
        Self::new("invalid_batch_settlement_evm_payload_type", Kind::Settings);
    pub(crate) const WRONG_CEILING: Self = Self::new("permit2_amount_mismatch", Kind::BadPayment);
    pub(crate) const APPROVAL_EXPIRED: Self =
        Self::new("eip2612_deadline_expired", Kind::BadPayment);
    pub(crate) const NO_ALLOWANCE: Self =
        Self::new("permit2_allowance_required", Kind::NoAllowance);
    pub(crate) const BAD_VOUCHER: Self =
        Self::new("invalid_batch_settlement_evm_voucher_signature", Kind::BadPayment);
    /// Stock clients take the seller's account of the channel from a 402 with this code.
    pub(crate) const WRONG_TOTAL: Self =
        Self::new("invalid_batch_settlement_evm_cumulative_amount_mismatch", Kind::BadPayment);
    pub(crate) const OVERDRAWN: Self =
        Self::new("invalid_batch_settlement_evm_cumulative_exceeds_balance", Kind::BadPayment);
    pub(crate) const NOTHING_TO_REFUND: Self =
        Self::new("invalid_batch_settlement_evm_refund_no_balance", Kind::BadPayment);
    pub(crate) const NOTHING_TO_PAY_OUT: Self =
        Self::new("invalid_batch_settlement_evm_nothing_to_settle", Kind::NotSent);
    pub(crate) const PAYER_BLOCKED: Self = Self::new("payer_blocked", Kind::Unwelcome);
    pub(crate) const PAYEE_BLOCKED: Self = Self::new("payee_blocked", Kind::Settings);
    pub(crate) const UNAUTHORIZED: Self = Self::new("unauthorized", Kind::Settings);
    pub(crate) const WRONG_URL: Self = Self::new("wrong_url", Kind::Settings);
    pub(crate) const RATE_LIMITED: Self = Self::new("rate_limit_exceeded", Kind::NotSent);
    pub(crate) const UNREACHABLE: Self = Self::new("unreachable", Kind::NotSent);
    pub(crate) const NO_ANSWER: Self = Self::new("no_answer", Kind::InDoubt);
    /// The facilitator blames the buyer, and the chain shows nothing wrong with the payment.
    pub(crate) const UNFOUNDED: Self = Self::new("unfounded_refusal", Kind::Unexplained);
    pub(crate) const UNKNOWN: Self = Self::new("unknown", Kind::Unexplained);

    const fn new(code: &'static str, kind: Kind) -> Self {
        Self { code, kind }
    }

    /// `None` for a code that is not known.
    pub(crate) fn parse(code: &str) -> Option<Self> {
        CODES.iter().find_map(|(kind, codes)| {
            let known = codes.iter().find(|known| **known == code)?;
            Some(Self::new(known, *kind))
        })
    }

    pub(crate) fn fault(self) -> Fault {
        match self.kind {
            Kind::NoFunds
            | Kind::NotValidYet
            | Kind::NoAllowance
            | Kind::Spent
            | Kind::BadPayment
            | Kind::Unwelcome => Fault::Buyer,
            Kind::Settings => Fault::Operator,
            Kind::NotSent | Kind::Unexplained | Kind::InDoubt => Fault::Outage,
        }
    }

    /// Whether money may have moved although `/settle` gave this reason.
    pub(crate) fn leaves_doubt(self) -> bool {
        matches!(self.kind, Kind::Spent | Kind::Unexplained | Kind::InDoubt)
    }
}

impl Fault {
    pub(crate) fn as_str(self) -> &'static str {
        match self {
            Self::Buyer => "buyer",
            Self::Operator => "operator",
            Self::Outage => "outage",
        }
    }
}

/// Whether an authorization that got a 402 with this code can still be accepted, once the payer
/// has added funds, approved Permit2 or waited. It is false for a code that is not known.
///
/// ```
/// assert!(vin_x402::is_curable("insufficient_funds"));
/// assert!(!vin_x402::is_curable("invalid_signature"));
/// ```
pub fn is_curable(code: &str) -> bool {
    Reason::parse(code).is_some_and(|reason| {
        matches!(reason.kind, Kind::NoFunds | Kind::NotValidYet | Kind::NoAllowance)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_code_is_listed_under_two_kinds() {
        for (kind, codes) in CODES {
            for code in codes {
                assert_eq!(Reason::parse(code), Some(Reason::new(code, kind)));
            }
        }
    }

    #[test]
    fn a_code_is_never_matched_in_part() {
        for code in ["insufficient_funds_for_gas", "signature", "rpc_signature_service_down", ""] {
            assert_eq!(Reason::parse(code), None, "{code}");
        }
    }
}
