//! The ids of free generations. On a paid node the gate keeps them, in the same table.

use std::collections::HashSet;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use axum::http::StatusCode;
use vin_store::{Commit, Expect, Store, Write};
use vin_support::now;
use vin_x402::ORDERS;

use crate::error::ApiError;

pub(crate) struct RequestIds {
    store: Arc<dyn Store>,
    window: Duration,
    /// Those under way in this process.
    serving: Mutex<HashSet<String>>,
}

/// An id that no other request here can take. Dropping it leaves the id usable.
pub(crate) struct Reserved {
    ids: Arc<RequestIds>,
    id: String,
}

/// An id that is on disk as served.
pub(crate) struct Recorded(());

impl RequestIds {
    pub(crate) fn new(store: Arc<dyn Store>, window: Duration) -> Self {
        Self { store, window, serving: Mutex::default() }
    }

    /// An id that the node has just drawn `is_new`, and is not looked up.
    pub(crate) async fn reserve(
        self: &Arc<Self>,
        id: &str,
        is_new: bool,
    ) -> Result<Reserved, ApiError> {
        if !self.serving.lock().unwrap_or_else(PoisonError::into_inner).insert(id.to_owned()) {
            return Err(taken());
        }
        let reserved = Reserved { ids: self.clone(), id: id.to_owned() };
        if !is_new && self.store.get(ORDERS, id.as_bytes(), now()).await?.is_some() {
            return Err(taken());
        }
        Ok(reserved)
    }
}

impl Reserved {
    /// Call it only once there is an answer, so that a failed generation can be tried again.
    pub(crate) async fn record(self) -> Result<Recorded, ApiError> {
        let served =
            Write::put(ORDERS, self.id.as_bytes(), []).until(now() + self.ids.window.as_secs());
        match self.ids.store.commit(vec![served.expecting(Expect::Absent)], now()).await? {
            Commit::Applied => Ok(Recorded(())),
            Commit::Conflict(_) => Err(taken()),
        }
    }
}

impl Drop for Reserved {
    fn drop(&mut self) {
        self.ids.serving.lock().unwrap_or_else(PoisonError::into_inner).remove(&self.id);
    }
}

fn taken() -> ApiError {
    let message = "this request_id has been served, or is being served; send a new one";
    ApiError::new(StatusCode::CONFLICT, "replay_detected", message)
}
