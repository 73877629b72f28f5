//! Why a call has no answer: what its client is told, and whose fault it is.

use vin_buyer::channels::ChannelError;
use vin_chat::{ErrorReply, RequestError};
use vin_support::text::with_causes;
use vin_x402::Address;

use crate::choice::{Candidate, Exclusion};
use crate::transport::Refusal;
use crate::{Error, NodeUrl};

/// So many nodes' causes are named in one message.
const NAMED: usize = 3;

/// Clients retry a 5xx by themselves, and never a 402.
#[derive(Clone, Debug)]
pub(super) struct CallFailure {
    pub(super) status: u16,
    pub(super) code: String,
    pub(super) message: String,
    param: Option<String>,
}

/// What a failed purchase means for the next step. The first is the most worth telling.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fault {
    /// This machine's: no other node would do better.
    Own,
    /// The node will not take this request, but may take others.
    Request,
    Budget,
    /// The buyer's other limits rule the node's terms out.
    Limits,
    /// The node did not take the payment, and the wallet may be why.
    Payment,
    /// The node is no longer as it was listed.
    Changed,
    Node,
}

impl CallFailure {
    pub(super) fn new(status: u16, code: &str, message: impl ToString) -> Self {
        Self { status, code: code.to_owned(), message: message.to_string(), param: None }
    }

    pub(super) fn invalid(message: impl ToString) -> Self {
        Self::new(400, "invalid_request", message)
    }

    pub(super) fn of_purchase(node: &NodeUrl, payer: Address, error: &Error) -> Self {
        let cause = format!("{node}: {}", with_causes(root(error)));
        match (Fault::of(error), refusal(error)) {
            (Fault::Own, _) => Self::new(500, "proxy_failed", with_causes(root(error))),
            // Clients go by the code, and some by the words, to shorten their history.
            (Fault::Request, Some(Refusal { status, code, message, param, .. })) => {
                Self { param: param.clone(), ..Self::new(*status, code, message) }
            }
            (Fault::Budget, _) => Self::new(
                402,
                "budget_exhausted",
                format!(
                    "{error}; see `vin spending`. --daily-budget raises the limit, and --rpc-url frees what expires unused"
                ),
            ),
            (Fault::Limits, _) => Self::new(402, "not_payable", cause),
            (Fault::Payment, _) => Self::new(
                402,
                "payment_refused",
                format!("the payment from {payer} was refused; is that wallet funded? {cause}"),
            ),
            _ if matches!(error, Error::Rejected(_)) => Self::new(502, "reply_invalid", cause),
            (_, Some(Refusal { status: 429 | 503, .. })) => Self::new(503, "node_busy", cause),
            _ => Self::new(502, "node_failed", cause),
        }
    }

    /// For a model that nodes list, all of which are ruled out.
    pub(super) fn all_excluded(model: &str, candidates: &[Candidate]) -> Self {
        let excluded =
            candidates.iter().filter_map(|it| Some((&it.node.url, it.exclusion.as_ref()?)));
        let mut excluded: Vec<_> = excluded.collect();
        let is_of_money = |why: &Exclusion| matches!(why, Exclusion::Money(_));
        excluded.sort_by_key(|(_, why)| !is_of_money(why));
        let message =
            format!("no node can be used for {model:?}. {}", causes(excluded.iter().copied()));
        // One that is only down may be back, and cheap enough, at the next try.
        let may_pass = excluded.iter().any(|(_, why)| matches!(why, Exclusion::Problem(_)));
        match excluded.iter().any(|(_, why)| is_of_money(why)) && !may_pass {
            true => Self::new(402, "not_payable", message),
            false => Self::new(503, "no_node", message),
        }
    }

    pub(super) fn about(self, param: &str) -> Self {
        Self { param: Some(param.to_owned()).filter(|param| !param.is_empty()), ..self }
    }

    pub(super) fn reply(&self) -> ErrorReply<'_> {
        let Self { status, code, message, param } = self;
        ErrorReply { status: *status, code, message, param: param.as_deref() }
    }
}

impl From<RequestError> for CallFailure {
    fn from(error: RequestError) -> Self {
        Self::invalid(error.message).about(&error.param)
    }
}

impl Fault {
    pub(super) fn of(error: &Error) -> Self {
        match (root(error), refusal(error).map(|refusal| refusal.status)) {
            (_, Some(400 | 413 | 422)) => Self::Request,
            (_, Some(402)) => Self::Payment,
            (Error::OverBudget { .. }, _) => Self::Budget,
            (Error::TooBrief { .. } | Error::Channel(ChannelError::OverCap { .. }), _) => {
                Self::Limits
            }
            // The listed terms were within the limits.
            (
                Error::Offer(_) | Error::NoPayer(_) | Error::NotAsListed | Error::WrongNode { .. },
                _,
            ) => Self::Changed,
            (Error::Channel(ChannelError::Disputed { .. }), _) => Self::Node,
            (
                Error::Setup(_)
                | Error::Sign(_)
                | Error::Journal(_)
                | Error::Spending(_)
                | Error::Channel(_),
                _,
            ) => Self::Own,
            _ => Self::Node,
        }
    }
}

/// The first few, and where to see the rest.
pub(super) fn causes<'a>(
    all: impl Iterator<Item = (&'a NodeUrl, impl std::fmt::Display)>,
) -> String {
    let named: String = all.take(NAMED).map(|(url, why)| format!("{url}: {why}. ")).collect();
    named + "`vin nodes` shows them all"
}

fn root(error: &Error) -> &Error {
    if let Error::Unfinished(unfinished) = error { &unfinished.cause } else { error }
}

fn refusal(error: &Error) -> Option<&Refusal> {
    match root(error) {
        Error::Refused(refusal) | Error::Declined(refusal) | Error::Lapsed(refusal) => {
            Some(refusal)
        }
        _ => None,
    }
}
