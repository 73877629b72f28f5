//! A GET of a paid route, by which a buyer asks for what is left on its channel.

use axum::extract::Request;
use axum::response::Response;
use vin_x402::{Payment, Resource};

use super::api::State;
use crate::error::ApiError;

pub(super) async fn refund(api: State, request: Request) -> Result<Response, ApiError> {
    let route = request.uri().path().to_owned();
    let headers = api.take(request).await?.headers;
    let gate = api.node.gate.as_ref().ok_or_else(|| ApiError::invalid("this node is free"))?;
    let resource = Resource::new(&api.url(&headers, &route), "The refund of a channel");
    if !Payment::is_present(&headers) {
        return Err(api.least_quote(gate, &resource));
    }
    Ok(gate.refund(&headers, &resource).await?)
}
