//! Asking a node for its key, its offers and its attestation report.

use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;
use serde_json::Value;
use vin_core::Tariff;
use vin_support::now;
use vin_support::text::excerpt;
use vin_tee::Expected;
use vin_x402::{Address, Amount, Network};

use super::demands::Demands;
use super::node::{Node, NodeProblem, Offer, Origin, Price, Terms, Unpayable};
use crate::vetting::check_report;

const PATIENCE: Duration = Duration::from_secs(5);
const MAX_LIST_BYTES: usize = 1 << 20;
const MAX_MODELS: usize = 200;
const MAX_MODEL_CHARS: usize = 100;

/// The member `price` of an entry.
#[derive(Deserialize)]
struct PriceEntry {
    decimal: String,
    input_price: String,
    output_price: String,
    default_max_tokens: Option<u64>,
    network: Network,
    asset: Address,
    pay_to: Address,
    schemes: Vec<String>,
}

/// The node as it is now. If it has a problem, it keeps the offers that it had.
pub(super) async fn probe(mut node: Node, demands: &Demands) -> Node {
    node.problem = update(&mut node, demands).await.err();
    node
}

async fn update(node: &mut Node, demands: &Demands) -> Result<(), NodeProblem> {
    let transport = node.transport.clone().max_reply_bytes(MAX_LIST_BYTES);
    let found = transport.health(&node.url, PATIENCE).await?.node_key;
    if let Some(expected) = node.key.filter(|key| *key != found && node.origin != Origin::Given) {
        return Err(NodeProblem::WrongKey { expected, found });
    }
    node.key = Some(found);
    let entries = transport.models(&node.url, PATIENCE).await?;
    let offers = entries.into_iter().filter_map(|entry| read_offer(entry, demands));
    let offers: Vec<_> = offers.take(MAX_MODELS).map(Arc::new).collect();
    if offers.is_empty() {
        return Err(NodeProblem::NoModels);
    }
    node.offers = offers;
    if let Some(trust) = &demands.trust {
        // Without a nonce this costs the node no quote. A purchase asks for a fresh one.
        let reply = transport.get(&node.url, "/v1/attestation", PATIENCE).await?;
        let expected = Expected::new(found.as_bytes(), now()).trust(Some(trust));
        check_report(&reply, &expected).map_err(NodeProblem::Unattested)?;
    }
    Ok(())
}

fn read_offer(entry: Value, demands: &Demands) -> Option<Offer> {
    let model = entry.get("id")?.as_str()?;
    // It is printed as it is.
    if model.is_empty() || excerpt(model, MAX_MODEL_CHARS) != model {
        return None;
    }
    let terms = match entry.get("price").filter(|price| !price.is_null()) {
        Some(price) => {
            read_price(price, &entry, demands).map_or_else(Terms::Unpayable, Terms::Paid)
        }
        None => Terms::Free,
    };
    Some(Offer { model: model.to_owned(), entry, terms, rating: None })
}

fn read_price(price: &Value, entry: &Value, demands: &Demands) -> Result<Price, Unpayable> {
    let listed = PriceEntry::deserialize(price).map_err(|_| Unpayable::UnreadablePrice)?;
    let PriceEntry { asset, network, .. } = listed;
    let (token, _) =
        demands.limit(network, asset).ok_or(Unpayable::OtherToken { asset, network })?;
    let units = |text| {
        let amount = Amount::from_decimal(text, token.decimals);
        amount.map(Amount::units).map_err(|_| Unpayable::UnreadablePrice)
    };
    Ok(Price {
        token: token.clone(),
        tariff: Tariff::new(
            units(&listed.decimal)?,
            units(&listed.input_price)?,
            units(&listed.output_price)?,
        ),
        pay_to: listed.pay_to,
        default_max_tokens: listed.default_max_tokens.unwrap_or_default(),
        max_tokens: entry.get("max_output_tokens").and_then(Value::as_u64).unwrap_or(u64::MAX),
        schemes: listed.schemes,
    })
}
