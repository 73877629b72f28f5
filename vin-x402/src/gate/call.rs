//! One request with a payment, and what has been learnt of it so far.
//!
//! Until it is verified, a header is only a claim to be someone. It writes nothing and takes
//! nothing.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;

use super::answer::{Paid, Refusal};
use super::locks::SaleLock;
use super::order::Order;
use super::sale::{Sale, SaleKey, sale_key};
use super::shared::Shared;
use crate::reason::Reason;
use crate::{Amount, Payment};

pub(super) enum Step {
    Answer(Box<Paid>),
    /// The sale has moved on, or may have, since the store was read.
    LookAgain,
    /// Another request got there first, and the store shows how.
    LostRace,
}

pub(super) struct Call<'a> {
    pub(super) gate: &'a Arc<Shared>,
    pub(super) order: Order<'a>,
    pub(super) header: Payment,
    pub(super) key: SaleKey,
    /// The order's price, or else the gate's.
    pub(super) ceiling: Amount,
    /// Whether the header's voucher has bought another sale than this request's.
    pub(super) is_voucher_used: bool,
    /// Why the payment will not do, unless a second look finds that it has a sale.
    pub(super) refusal: Option<Refusal>,
    /// The unnamed sale whose reply this request is waiting for.
    pub(super) awaited: Option<SaleLock>,
    /// The body that passed `/verify`, or why it did not. The facilitator is asked once.
    pub(super) verdict: Option<Result<Bytes, Reason>>,
    pub(super) has_retried_settlement: bool,
    /// When to stop waiting for a sale that is under way.
    pub(super) deadline: Option<Instant>,
}

impl<'a> Call<'a> {
    pub(super) fn new(gate: &'a Arc<Shared>, order: Order<'a>, header: Payment) -> Self {
        Self {
            gate,
            order,
            key: sale_key(header.payer(), header.nonce()),
            ceiling: order.price.unwrap_or(gate.config.price),
            is_voucher_used: false,
            refusal: None,
            header,
            awaited: None,
            verdict: None,
            has_retried_settlement: false,
            deadline: None,
        }
    }

    /// The deadline, brought forward to at most `wait` from now.
    pub(super) fn deadline_within(&mut self, wait: Duration) -> Instant {
        let latest = Instant::now() + wait;
        *self.deadline.insert(self.deadline.map_or(latest, |deadline| deadline.min(latest)))
    }

    pub(super) fn is_unnamed(&self) -> bool {
        !self.order.is_named && self.header.identifier.is_none()
    }

    /// Settling publishes the authorization, so the request has to match as well as the payer.
    pub(super) fn repeats(&self, sale: &Sale) -> bool {
        let is_same_payer = match sale.key() == self.key {
            true => sale.payment.is_in(&self.header),
            false => sale.payer() == self.header.payer(),
        };
        is_same_payer && sale.order.fingerprint == self.order.fingerprint
    }

    pub(super) fn decline(&self, code: &str, message: &str) -> Refusal {
        self.gate.ask(self.order.resource, self.ceiling, code, message)
    }
}
