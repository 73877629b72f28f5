//! The connection to one node, and what has been learnt on it.

use std::cell::{Cell, RefCell};
use std::time::{Duration, Instant};

use anyhow::Result;
use bytes::Bytes;
use vin_buyer::BaseUrl;
use vin_client::NodeUrl;
use vin_client::transport::{Answer, Refusal, Transport, TransportError};
use vin_x402::SignedPayment;

use super::dialer::{Dialer, blame};
use crate::cause::Cause;
use crate::challenge::{Adaptation, Instance};
use crate::evidence::Miss;
use crate::money::{OpenPayment, RoundWallet};

const SHORTEST_PAUSE: Duration = Duration::from_millis(250);

/// The calls of a burst share one, on one thread.
pub(super) struct NodeConnection<'a> {
    pub(super) dialer: &'a Dialer,
    pub(super) wallet: &'a RoundWallet,
    pub(super) url: &'a BaseUrl,
    /// The same URL, as the transport takes it.
    target: NodeUrl,
    transport: Transport,
    /// Whether the node asks for payment, once it has said.
    pub(super) charges: Cell<Option<bool>>,
    pub(super) lacks_chat: Cell<bool>,
    /// False once its calls are paid in `exact`, whatever the preferred scheme.
    pub(super) may_meter: Cell<bool>,
    /// A voucher whose reply was lost, with its request.
    unanswered: RefCell<Option<Box<(Bytes, OpenPayment)>>>,
}

/// Why a challenge goes no further.
pub(super) enum Halt {
    Miss(Miss),
    /// The orchestrator's own error, which ends the round.
    Fatal(anyhow::Error),
}

impl<'a> NodeConnection<'a> {
    pub(super) fn open(
        dialer: &'a Dialer,
        wallet: &'a RoundWallet,
        url: &'a BaseUrl,
    ) -> Result<Self> {
        Ok(Self {
            dialer,
            wallet,
            url,
            target: url.clone().into(),
            transport: dialer.pool(url)?,
            charges: Cell::default(),
            lacks_chat: Cell::default(),
            may_meter: Cell::new(true),
            unanswered: RefCell::default(),
        })
    }

    /// Repeats the same request, with the same authorization, while the node says to come back or a
    /// paid reply is lost. `watch` gets whatever is streamed.
    pub(super) async fn insist(
        &self,
        request: &Bytes,
        payment: Option<&SignedPayment>,
        deadline: Instant,
        mut watch: impl FnMut(&str),
    ) -> Result<Answer, TransportError> {
        loop {
            let left = deadline.saturating_duration_since(Instant::now());
            let body = request.clone();
            let answer = self
                .transport
                .generate_watched(&self.target, body, payment, left, &mut watch)
                .await;
            let pause = match &answer {
                Ok(Answer::Later { retry_after, .. }) => {
                    retry_after.unwrap_or_default().max(SHORTEST_PAUSE)
                }
                Err(TransportError::Broken(_) | TransportError::Unreachable(_))
                    if payment.is_some() =>
                {
                    SHORTEST_PAUSE
                }
                _ => return answer,
            };
            if Instant::now() + pause + SHORTEST_PAUSE > deadline {
                return answer;
            }
            tokio::time::sleep(pause).await;
        }
    }

    /// Gives up the chat policy if that is what the node refused, and says whether it did.
    pub(super) fn drops_chat(
        &self,
        refusal: &Refusal,
        instance: &Instance,
        adaptation: &mut Adaptation,
    ) -> bool {
        let drops = refusal.code == "policy_not_supported"
            && instance.can_do_without_chat()
            && !adaptation.without_chat;
        if drops {
            adaptation.without_chat = true;
            self.lacks_chat.set(true);
        }
        drops
    }

    /// Until the voucher's charge is known, its channel takes no other.
    pub(super) fn keep_unanswered(&self, request: Bytes, voucher: OpenPayment) {
        self.may_meter.set(false);
        self.unanswered.replace(Some(Box::new((request, voucher))));
    }

    /// Asks once more for a voucher's lost reply, only to learn its charge. It counts for nothing.
    pub(super) async fn close(self) -> Result<()> {
        let (Some(lost), Ok(allowed)) = (self.unanswered.take(), self.dialer.time_allowed()) else {
            return Ok(());
        };
        let (request, voucher) = *lost;
        let deadline = Instant::now() + allowed;
        match self.insist(&request, Some(&voucher.payment), deadline, |_| {}).await {
            Ok(Answer::Reply(reply)) => self.wallet.book(voucher, &request, &reply),
            _ => Ok(()),
        }
    }
}

impl Halt {
    /// Parts what counts for a challenge from what ends the round.
    pub(super) fn split<T>(result: Result<T, Self>) -> Result<Result<T, Miss>> {
        match result {
            Ok(value) => Ok(Ok(value)),
            Err(Self::Miss(miss)) => Ok(Err(miss)),
            Err(Self::Fatal(error)) => Err(error),
        }
    }
}

impl From<Miss> for Halt {
    fn from(miss: Miss) -> Self {
        Self::Miss(miss)
    }
}

impl From<anyhow::Error> for Halt {
    fn from(error: anyhow::Error) -> Self {
        Self::Fatal(error)
    }
}

impl From<TransportError> for Halt {
    fn from(error: TransportError) -> Self {
        blame(&error).map_or_else(Self::Fatal, Self::Miss)
    }
}

impl From<Refusal> for Halt {
    fn from(refusal: Refusal) -> Self {
        let is_pending = refusal.is_settlement_pending();
        let cause = if is_pending { Cause::SettlementPending } else { Cause::Refused };
        Self::Miss(Miss::new(cause, refusal))
    }
}

pub(super) fn encode(request: &vin_core::ActionRequest) -> Result<Bytes> {
    Ok(serde_json::to_vec(request)?.into())
}
