//! The client's entry points: placing an order, and resuming an unfinished one.

use vin_core::NodeKey;

use crate::purchase::Purchase;
use crate::{Client, Error, Generation, JournalError, Order, Progress};

impl Client {
    /// Sends an order, pays if the node asks, and verifies the reply.
    ///
    /// If the journal holds an abandoned purchase of the same order, this finishes that one instead. Dropping the
    /// future is as safe as a crash. Each write to the journal blocks the task until the disk has it.
    ///
    /// # Errors
    ///
    /// After [`Error::Unfinished`], and after [`Error::Rejected`] for a paid reply, the payment stays in the
    /// journal and the same order takes it up. No other error leaves an authorization out.
    pub async fn generate(&self, order: Order) -> Result<Generation, Error> {
        let mut purchase = Purchase::start(self);
        let abandoned =
            self.journal.as_ref().map(|journal| journal.take_up(&order)).transpose()?.flatten();
        if let Some((claim, mut pending)) = abandoned {
            pending.order.node_key = order.node_key.or(pending.order.node_key);
            match purchase.resume(claim, pending).await {
                Err(ended) if ended.allows_new_payment() => {
                    (self.report)(Progress::StartingOver(&ended));
                }
                outcome => return outcome,
            }
        }
        purchase.place(order).await
    }

    /// Finishes the purchase with this name in the journal. It needs no payer, and signs no new payment.
    ///
    /// # Errors
    ///
    /// [`JournalError::Unknown`] if there is no such purchase, [`JournalError::Busy`] if another run holds it,
    /// and otherwise those of [`Self::generate`].
    pub async fn resume(&self, id: &str) -> Result<Generation, Error> {
        self.resume_signed_by(id, None).await
    }

    /// A key given here replaces the one that the order expected.
    pub(crate) async fn resume_signed_by(
        &self,
        id: &str,
        node_key: Option<NodeKey>,
    ) -> Result<Generation, Error> {
        let claim = self.journal()?.claim_existing(id)?;
        let mut pending = claim.read()?.ok_or_else(|| JournalError::Unknown(id.to_owned()))?;
        pending.order.node_key = node_key.or(pending.order.node_key);
        Purchase::start(self).resume(claim, pending).await
    }
}
