//! The double's chain over JSON-RPC. A block's number is its Unix second.

use std::time::Instant;

use axum::Json;
use axum::extract::State;
use serde_json::{Value, json};
use vin_x402::{Address, B256};

use super::{Books, Spend, World, parsed};

const USED: &str = "0x98de503528ee59b575ef0c0a2576a82497bfc029a5685b209e9ec333479b10a5";
const CANCELED: &str = "0x1cdd46ff242716cdaa72d159d339a485b3438398348d68f09d7c8c0a59353d81";
const MOVED: &str = "0xddf252ad1be2c89b69c2b068fc378daa952ba7f163c4a11628f55a4df523b3ef";
const BALANCE_OF: &str = "0x70a08231";
const USDC: &str = "0x036cbd53842c5426634e7929541ec2318f3dcf7e";
/// Providers refuse to search many blocks at once.
const MAX_BLOCKS: u64 = 200;

pub(super) async fn answer(State(world): State<World>, Json(call): Json<Value>) -> Json<Value> {
    Json(
        match result(&world.lock(), call["method"].as_str().unwrap_or_default(), &call["params"]) {
            Some(result) => json!({ "jsonrpc": "2.0", "id": call["id"], "result": result }),
            None => {
                json!({ "jsonrpc": "2.0", "id": call["id"], "error": { "code": -32602, "message": "refused" } })
            }
        },
    )
}

fn result(books: &Books, method: &str, params: &Value) -> Option<Value> {
    let spend =
        |payer: B256, nonce: B256| books.spent.get_key_value(&(Address::from_word(payer), nonce));
    Some(match method {
        "eth_chainId" => json!("0x14a34"),
        "eth_getCode" => json!("0x00"),
        "eth_getBlockByNumber" => {
            // The chain stands still while a transaction is pending, as one that nobody mines does.
            let pending = books
                .spent
                .values()
                .filter(|spend| !has_landed(spend))
                .map(|spend| spend.second)
                .min();
            let number =
                format!("{:#x}", block(&params[0]).or(pending).unwrap_or_else(|| books.now()));
            json!({ "number": number, "timestamp": number })
        }
        "eth_call" if params[0]["data"].as_str()?.starts_with(BALANCE_OF) => {
            let owner: Address = params[0]["data"].as_str()?.get(34..)?.parse().ok()?;
            json!(B256::repeat_byte((!books.broke.contains(&owner)).into()))
        }
        "eth_call" => {
            let (data, at) = (params[0]["data"].as_str()?, block(&params[1]).unwrap_or(u64::MAX));
            let found = spend(data.get(10..74)?.parse().ok()?, data.get(74..)?.parse().ok()?);
            json!(B256::with_last_byte(
                found.is_some_and(|(_, it)| has_landed(it) && it.second <= at).into()
            ))
        }
        "eth_getLogs" => {
            let (filter, topics) = (&params[0], &params[0]["topics"]);
            let blocks = block(&filter["fromBlock"])?..=block(&filter["toBlock"])?;
            if blocks.end() - blocks.start() >= MAX_BLOCKS {
                return None;
            }
            let found = spend(parsed(&topics[1])?, parsed(&topics[2])?);
            let found =
                found.filter(|(_, spend)| has_landed(spend) && blocks.contains(&spend.second));
            found.into_iter().flat_map(logs).filter(|log| log["topics"][0] != MOVED).collect()
        }
        "eth_getTransactionReceipt" => {
            let hash: B256 = parsed(&params[0])?;
            let found = books
                .spent
                .iter()
                .find(|(_, spend)| has_landed(spend) && spend.transaction == hash);
            json!(found.map(|found| json!({ "status": "0x1", "logs": logs(found) })))
        }
        _ => return None,
    })
}

fn has_landed(spend: &Spend) -> bool {
    spend.lands <= Instant::now()
}

fn block(number: &Value) -> Option<u64> {
    u64::from_str_radix(number.as_str()?.strip_prefix("0x")?, 16).ok()
}

fn logs(((payer, nonce), spend): (&(Address, B256), &Spend)) -> Vec<Value> {
    let log = |event: &str, subject: B256, data: String| {
        let topics = json!([event, payer.into_word(), subject]);
        json!({ "address": USDC, "topics": topics, "data": data, "transactionHash": spend.transaction })
    };
    match spend.transfer {
        Some(transfer) => vec![
            log(USED, *nonce, "0x".to_owned()),
            log(MOVED, transfer.pay_to.into_word(), format!("0x{:064x}", transfer.amount.units())),
        ],
        None => vec![log(CANCELED, *nonce, "0x".to_owned())],
    }
}
