//! Reading the body of a call to the double.

use serde_json::{Value, json};
use vin_x402::{B256, Scheme, Transfer};

pub(super) fn parsed<T: std::str::FromStr>(text: &Value) -> Option<T> {
    text.as_str()?.parse().ok()
}

pub(super) fn scheme(call: &Value) -> Scheme {
    parsed(&call["paymentRequirements"]["scheme"]).unwrap_or_default()
}

pub(super) fn transfer(call: &Value) -> Option<Transfer> {
    let (offer, payload) = (&call["paymentRequirements"], &call["paymentPayload"]["payload"]);
    let (signed, permit) = (&payload["authorization"], &payload["permit2Authorization"]);
    let mut fields = match scheme(call) {
        Scheme::Upto => json!({
            "pay_to": permit["witness"]["to"], "amount": offer["amount"], "payer": permit["from"],
            "nonce": B256::from(parsed::<alloy_primitives::U256>(&permit["nonce"])?),
        }),
        _ => json!({
            "pay_to": signed["to"], "amount": signed["value"], "payer": signed["from"], "nonce": signed["nonce"],
        }),
    };
    fields["network"] = offer["network"].clone();
    fields["asset"] = offer["asset"].clone();
    serde_json::from_value(fields).ok()
}
