//! A call on a free node.

use std::sync::Arc;

use vin_chat::Head;

use super::authorized::Authorized;
use super::generation::{Generation, Step};
use super::reply::Reply;
use crate::backend::BackendError;
use crate::error::ApiError;
use crate::issuer::Settled;
use crate::node::Node;
use crate::request_ids::Reserved;

/// Dropping it stops the backend, and leaves the request's id usable.
pub(crate) struct FreeCall {
    node: Arc<Node>,
    generation: Generation,
    id: Reserved,
}

impl FreeCall {
    pub(super) fn start(
        node: Arc<Node>,
        authorized: Authorized,
        id: Reserved,
        is_live: bool,
    ) -> Self {
        Self { generation: Generation::start(authorized, is_live, node.metrics.clone()), node, id }
    }

    pub(crate) async fn next(&mut self) -> Result<Step, BackendError> {
        self.generation.next().await
    }

    pub(crate) fn head(&self) -> Head {
        self.generation.head()
    }

    /// Waits for the rest of the answer, and signs it.
    pub(crate) async fn issue(self) -> Result<Reply, ApiError> {
        let Self { node, generation, id } = self;
        let finished = generation.finish().await?;
        let recorded = id.record(&node.metrics).await?;
        let settled = Settled::free(finished.into_draft(), recorded);
        Ok(Reply::free(node.issuer.issue(settled)))
    }
}
