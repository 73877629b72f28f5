//! The double's `/verify` and `/settle`.

use std::time::Duration;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};
use vin_x402::{B256, Scheme};

use super::calls::{scheme, transfer};
use super::settings::NETWORK;
use super::state::{Fault, SharedState, Step};

pub(super) async fn verify(State(shared): State<SharedState>, Json(call): Json<Value>) -> Response {
    let verdict = match shared.fault(Step::Verify).await {
        Fault::None if scheme(&call) == Scheme::BatchSettlement => {
            let state = shared.lock();
            state.escrow.judge(&call["paymentPayload"]["payload"], state.now())
        }
        Fault::None => shared.lock().judge(&call).map(drop),
        Fault::Refuse(reason) => Err(reason),
        _ => return StatusCode::INTERNAL_SERVER_ERROR.into_response(),
    };
    match verdict {
        Ok(()) => Json(json!({ "isValid": true })).into_response(),
        Err(reason) => {
            (StatusCode::BAD_REQUEST, Json(json!({ "isValid": false, "invalidReason": reason })))
                .into_response()
        }
    }
}

pub(super) async fn settle(State(shared): State<SharedState>, Json(call): Json<Value>) -> Response {
    let reply = |transaction: Option<B256>, reason: Option<&str>| {
        let transaction = transaction.map_or_else(String::new, |hash| hash.to_string());
        let mut body =
            json!({ "success": reason.is_none(), "transaction": transaction, "network": NETWORK });
        if let Some(reason) = reason {
            body["errorReason"] = reason.into();
        }
        Json(body).into_response()
    };
    let fault = shared.fault(Step::Settle).await;
    let key = transfer(&call).map(|transfer| (transfer.payer, transfer.nonce));
    let refused = key.and_then(|key| shared.lock().refused.get(&key).copied());
    let charged = match refused.map_or(fault, Fault::Refuse) {
        Fault::Invent => Ok(B256::from(rand::random::<[u8; 32]>())),
        Fault::RefuseThenCharge(reason, delay) => {
            shared.lock().refused.extend(key.map(|key| (key, reason)));
            tokio::spawn(shared.clone().charge_after(delay, call));
            Err(reason)
        }
        Fault::Throttle => return StatusCode::TOO_MANY_REQUESTS.into_response(),
        Fault::Fail => return StatusCode::INTERNAL_SERVER_ERROR.into_response(),
        Fault::Refuse(reason) => Err(reason),
        _ => {
            let mut state = shared.lock();
            if let Some(spend) = state.awaited(&call) {
                return reply(
                    Some(spend.transaction),
                    spend.is_awaited.then_some("settlement_pending"),
                );
            }
            let delay = if let Fault::Pending(delay) = fault { delay } else { Duration::ZERO };
            state.carry_out(&call, delay)
        }
    };
    match (charged, fault) {
        (Err(reason), _) => reply(None, Some(reason)),
        (_, Fault::ChargeThenFail) => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
        (_, Fault::ChargeThenHang) => std::future::pending().await,
        (_, Fault::ChargeWithoutHash) => reply(None, None),
        (Ok(transaction), Fault::Pending(_)) => {
            reply(Some(transaction), Some("settlement_pending"))
        }
        (Ok(transaction), _) => reply(Some(transaction), None),
    }
}
