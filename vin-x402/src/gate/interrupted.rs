//! Why work with the store and the chain has to wait.

use vin_store::StoreError;

use super::answer::Refusal;
use crate::ChainError;

#[derive(Debug, thiserror::Error)]
pub(super) enum Interrupted {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Chain(#[from] ChainError),
}

impl From<Interrupted> for Refusal {
    fn from(interrupted: Interrupted) -> Self {
        match interrupted {
            Interrupted::Store(error) => Self::store(error),
            Interrupted::Chain(error) => {
                tracing::warn!(%error, "a channel could not be read from the chain");
                let message = "the seller cannot read the chain; nothing was charged; try again";
                Self::unavailable("chain_unavailable", message)
            }
        }
    }
}
