//! What one purchase knows of its node, and so what that node must still show.

use std::time::Duration;

use vin_core::{NodeKey, link};

use super::examination::{Requirements, Vetting, VettingError};
use super::vetted::Vetted;
use crate::{Client, Order};

#[derive(Clone, Copy)]
pub(crate) enum VettingState {
    /// It must show no less than it did for this purchase's earlier calls, if there were any.
    Unvetted {
        earlier: Option<Vetted>,
    },
    Passed(Option<Vetted>),
}

impl VettingState {
    pub(crate) const NEW: Self = Self::Unvetted { earlier: None };

    /// For a payment from the journal, which was signed for a node that had proved `earlier`.
    pub(crate) fn resumed(earlier: Option<Vetted>, client: &Client) -> Self {
        // Only that node can open what is encrypted to it, so `vin resume` needs no flags while it has the key.
        let is_encrypted = earlier.is_some_and(|it| it.encryption_key.is_some());
        if is_encrypted && client.verifier.trust().is_none() {
            Self::Passed(earlier)
        } else {
            Self::Unvetted { earlier }
        }
    }

    /// What the node has proved for the last call.
    pub(crate) fn vetted(self) -> Option<Vetted> {
        if let Self::Passed(vetted) = self { vetted } else { None }
    }

    /// The key that must sign the reply to a payment for the node that had proved `paid`.
    ///
    /// A node that has come back with a new key may owe a reply under either, and then none is pinned.
    pub(crate) fn pinned_key(self, paid: Option<Vetted>) -> Option<NodeKey> {
        let paid = paid?.node_key;
        self.vetted().is_none_or(|now| now.node_key == paid).then_some(paid)
    }

    /// Vets the node, unless it has passed.
    pub(crate) async fn vet(
        &mut self,
        client: &Client,
        order: &Order,
        is_paying: bool,
        patience: Duration,
    ) -> Result<Option<Vetted>, VettingError> {
        let Self::Unvetted { earlier } = *self else { return Ok(self.vetted()) };
        let attestation =
            client.verifier.requires(link::ATTESTATION) || earlier.is_some_and(|it| it.is_attested);
        let encryption =
            client.needs_encryption || earlier.is_some_and(|it| it.encryption_key.is_some());
        let node_key = match (is_paying, attestation, encryption) {
            // Nothing but its key shows that this is the node that was paid.
            (true, false, true) => order.node_key.or(earlier.map(|it| it.node_key)),
            // A node that has come back with a new key may still owe a reply under the old one.
            (true, _, _) => None,
            // The proxy compares a free node's key when it reads its list of models.
            (false, false, false) if order.listed.is_some_and(|it| !it.is_paid()) => None,
            (false, _, _) => order.node_key,
        };
        let required = Requirements { node_key, attestation, encryption };
        let vetting = Vetting { client, node: &order.node, required, patience };
        // Boxed, so that a stream which is under way holds no room for it.
        *self = Self::Passed(Box::pin(vetting.run()).await?);
        Ok(self.vetted())
    }
}
