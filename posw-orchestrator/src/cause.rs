//! Why a challenge was not passed.

use serde::{Deserialize, Serialize};

/// Stands before the key in the detail of [`Cause::Relayed`]. It is part of the evidence format,
/// since an audit derives it again.
pub(crate) const RELAYED_BY: &str = "signed by ";

/// The names are part of the evidence format, and their order is that of `nodes.json`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Cause {
    NoBudget,
    Overpriced,
    Unpayable,
    NoFunds,
    PaymentRefused,
    RoundOver,

    Unreachable,
    Unhealthy,
    Timeout,
    EndlessReply,
    ConnectionBroken,
    Refused,
    SettlementPending,
    PriceDodge,

    MalformedReply,
    ForgedSignature,
    Relayed,
    ReplayedReceipt,
    OutsideRound,
    AttestationInvalid,
    InvalidReceipt,
    CutOff,
    Echo,
    ListsOptions,
    ConstantAnswer,
    WrongAnswer,
}

impl Cause {
    /// Whether the challenge counts as not sent, rather than as failed.
    pub(crate) fn is_untested(self) -> bool {
        self <= Self::NoFunds || self == Self::RoundOver
    }

    /// Whether it is something that the orchestrator saw. The others follow from the evidence, so it cannot just say so.
    pub(crate) fn is_observed(self) -> bool {
        self <= Self::PriceDodge
    }

    /// Its name in JSON.
    pub(crate) fn code(self) -> String {
        serde_json::to_value(self)
            .ok()
            .and_then(|code| code.as_str().map(str::to_owned))
            .unwrap_or_default()
    }

    pub(crate) fn meaning(self) -> &'static str {
        match self {
            Self::NoBudget => "asked for payment, and the budget did not cover it",
            Self::Overpriced => "asked for more than the cap for one call",
            Self::Unpayable => "asked for payment in another token or scheme",
            Self::NoFunds => "the chain shows that the challenger's wallet cannot pay",
            Self::PaymentRefused => "saw the question, and did not accept the payment",
            Self::RoundOver => "the round ended before its turn",
            Self::Unreachable => "no connection could be made",
            Self::Unhealthy => "/health did not answer as a node does",
            Self::Timeout => "no complete answer in time",
            Self::EndlessReply => "the reply ran past the size limit",
            Self::ConnectionBroken => "the connection broke",
            Self::Refused => "answered with an error",
            Self::SettlementPending => "its settlement was still pending when the time ran out",
            Self::PriceDodge => "changed its terms once it had seen the question",
            Self::MalformedReply => "the reply holds no well-formed output and receipt",
            Self::ForgedSignature => "the receipt's signature does not hold",
            Self::Relayed => "the receipt is signed by another key than the node's",
            Self::ReplayedReceipt => "the receipt was made for another request",
            Self::OutsideRound => "the receipt was not issued during the round",
            Self::AttestationInvalid => "its attestation is missing or does not hold",
            Self::InvalidReceipt => "the receipt does not match the request or the text",
            Self::CutOff => "the answer was cut off at a limit on its length",
            Self::Echo => "repeated the question",
            Self::ListsOptions => "listed the options instead of choosing",
            Self::ConstantAnswer => "gave one answer to every question",
            Self::WrongAnswer => "gave a wrong answer",
        }
    }
}
