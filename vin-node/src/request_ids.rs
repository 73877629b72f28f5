//! Which request ids have been served. On a paid node the gate records them, in the same table.
//!
//! An id that the node draws itself has a form that no caller may use. So it is unique without a
//! record, and a free chat call writes nothing to disk.

use std::collections::HashSet;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use axum::http::StatusCode;
use vin_core::{NodeKey, Nonce};
use vin_store::{Commit, Expect, Store, Write};
use vin_support::now;
use vin_x402::ORDERS;

use crate::error::ApiError;
use crate::metrics::Metrics;

pub(crate) struct RequestIds {
    store: Arc<dyn Store>,
    window: Duration,
    /// How the ids that this node draws begin. Other nodes take those like any other.
    own_prefix: String,
    /// The callers' ids that are under way in this process.
    serving: Mutex<HashSet<String>>,
}

/// An id that no other request here can take. Dropping it leaves the id usable.
pub(crate) struct Reserved(Option<Held>);

struct Held {
    ids: Arc<RequestIds>,
    id: String,
}

/// An id that will not be served again.
pub(crate) struct Recorded(());

impl RequestIds {
    pub(crate) fn new(store: Arc<dyn Store>, window: Duration, key: NodeKey) -> Self {
        let own_prefix = format!("drawn-by-{:.16}-", hex::encode(key.as_bytes()));
        Self { store, window, own_prefix, serving: Mutex::default() }
    }

    /// An id for a request that came without one.
    pub(crate) fn draw(&self) -> Result<String, ApiError> {
        let nonce = Nonce::random().map_err(ApiError::generation_failed)?;
        Ok(format!("{}{nonce}", self.own_prefix))
    }

    /// Refuses a caller's id that the node may have drawn.
    pub(crate) fn check_named(&self, id: &str) -> Result<(), ApiError> {
        if id.starts_with(&self.own_prefix) { Err(taken()) } else { Ok(()) }
    }

    /// For a free generation. The id has been drawn, or has passed [`Self::check_named`].
    pub(crate) async fn reserve(self: &Arc<Self>, id: &str) -> Result<Reserved, ApiError> {
        if id.starts_with(&self.own_prefix) {
            return Ok(Reserved(None));
        }
        if !self.serving.lock().unwrap_or_else(PoisonError::into_inner).insert(id.to_owned()) {
            return Err(taken());
        }
        let held = Held { ids: self.clone(), id: id.to_owned() };
        match self.store.get(ORDERS, id.as_bytes(), now()).await? {
            Some(_) => Err(taken()),
            None => Ok(Reserved(Some(held))),
        }
    }
}

impl Reserved {
    /// Call it only once there is an answer, so that a failed generation can be tried again.
    pub(crate) async fn record(self, metrics: &Metrics) -> Result<Recorded, ApiError> {
        let Some(Held { ids, id }) = &self.0 else { return Ok(Recorded(())) };
        let served = Write::put(ORDERS, id.as_bytes(), []).until(now() + ids.window.as_secs());
        let commit = ids.store.commit(vec![served.expecting(Expect::Absent)], now());
        match metrics.timed("store", commit).await? {
            Commit::Applied => Ok(Recorded(())),
            Commit::Conflict(_) => Err(taken()),
        }
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        self.ids.serving.lock().unwrap_or_else(PoisonError::into_inner).remove(&self.id);
    }
}

fn taken() -> ApiError {
    let message = "this request_id has been served, or is being served; send a new one";
    ApiError::new(StatusCode::CONFLICT, "replay_detected", message)
}
