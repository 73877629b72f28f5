//! The double's chain over JSON-RPC. A block's number is its Unix second.

use std::time::Instant;

use alloy_primitives::{Bytes, U256, address};
use alloy_sol_types::{SolEvent, SolInterface, SolValue, sol};
use axum::Json;
use axum::extract::State;
use serde_json::{Value, json};
use vin_x402::{Address, B256, Scheme};

use self::Contracts::ContractsCalls as Call;
use super::calls::parsed;
use super::state::{ChainState, Key, SharedState, Spend};

const USED: &str = "0x98de503528ee59b575ef0c0a2576a82497bfc029a5685b209e9ec333479b10a5";
const CANCELED: &str = "0x1cdd46ff242716cdaa72d159d339a485b3438398348d68f09d7c8c0a59353d81";
const MOVED: &str = "0xddf252ad1be2c89b69c2b068fc378daa952ba7f163c4a11628f55a4df523b3ef";
const USDC: Address = address!("0x036cbd53842c5426634e7929541ec2318f3dcf7e");
const UPTO_PROXY: Address = address!("0x4020A4f3b7b90ccA423B9fabCc0CE57C6C240002");
/// Providers refuse to search many blocks at once.
const MAX_BLOCKS: u64 = 200;

sol! {
    event UnorderedNonceInvalidation(address indexed owner, uint256 word, uint256 mask);

    interface Contracts {
        function balanceOf(address owner);
        function allowance(address owner, address spender);
        function authorizationState(address owner, bytes32 nonce);
        function nonceBitmap(address owner, uint256 word);
        function channels(bytes32 id);
        function pendingWithdrawals(bytes32 id);
        function refundNonce(bytes32 id);
        function settle(
            ((address, uint256), uint256, uint256) permit,
            uint256 amount,
            address owner,
            (address, address, uint256) witness,
            bytes signature
        );
    }
}

pub(super) async fn answer(
    State(shared): State<SharedState>,
    Json(call): Json<Value>,
) -> Json<Value> {
    let method = call["method"].as_str().unwrap_or_default();
    let (name, member) = match result(&shared.lock(), method, &call["params"]) {
        Some(result) => ("result", result),
        None if method == "eth_call" => {
            ("error", json!({ "code": 3, "message": "execution reverted" }))
        }
        None => ("error", json!({ "code": -32602, "message": "refused" })),
    };
    Json(json!({ "jsonrpc": "2.0", "id": call["id"], name: member }))
}

fn result(state: &ChainState, method: &str, params: &Value) -> Option<Value> {
    let mined = |hash: &Value| {
        let found = state
            .by_hash
            .get(&parsed::<B256>(hash)?)
            .and_then(|key| state.spent.get_key_value(key));
        found.filter(|(_, spend)| has_landed(spend))
    };
    Some(match method {
        "eth_chainId" => json!("0x14a34"),
        "eth_getCode" => json!("0x00"),
        "eth_getBlockByNumber" => {
            // The chain stands still while a transaction is pending, as one that nobody mines does.
            let slow = state.slow.iter().map(|key| &state.spent[key]);
            let pending = slow.filter(|spend| !has_landed(spend)).map(|spend| spend.second).min();
            let number =
                format!("{:#x}", block(&params[0]).or(pending).unwrap_or_else(|| state.now()));
            json!({ "number": number, "timestamp": number })
        }
        "eth_call" => {
            let call = Call::abi_decode(&parsed::<Bytes>(&params[0]["data"])?).ok()?;
            json!(Bytes::from(read(state, call, block(&params[1]).unwrap_or(u64::MAX))?))
        }
        "eth_getLogs" => {
            let (filter, topics) = (&params[0], &params[0]["topics"]);
            let blocks = block(&filter["fromBlock"])?..=block(&filter["toBlock"])?;
            if blocks.end() - blocks.start() >= MAX_BLOCKS {
                return None;
            }
            let payer = Address::from_word(parsed(&topics[1])?);
            let nonces = match topics[2].is_null() || topics[0] == MOVED {
                true => B256::ZERO..=B256::repeat_byte(0xff),
                false => parsed(&topics[2])?..=parsed(&topics[2])?,
            };
            let found = state.spent.range((payer, *nonces.start())..=(payer, *nonces.end()));
            let mut found: Vec<_> =
                found.filter(|(_, it)| has_landed(it) && blocks.contains(&it.second)).collect();
            found.sort_by_key(|(_, spend)| spend.lands);
            found.retain(|_| !state.has_late_logs);
            if topics[0] == json!(UnorderedNonceInvalidation::SIGNATURE_HASH) {
                return Some(found.into_iter().filter_map(invalidation).collect());
            }
            let is_wanted = |log: &Value| {
                log["address"] == json!(USDC) && (log["topics"][0] == MOVED) == (topics[0] == MOVED)
            };
            found.into_iter().flat_map(logs).filter(is_wanted).collect()
        }
        "eth_getTransactionReceipt" => {
            json!(mined(&params[0]).map(|found| json!({ "status": "0x1", "logs": logs(found) })))
        }
        "eth_getTransactionByHash" => {
            json!(mined(&params[0]).map(|(_, spend)| json!({ "input": input(spend) })))
        }
        _ => return None,
    })
}

/// Every payer has approved Permit2.
fn read(state: &ChainState, call: Call, at: u64) -> Option<Vec<u8>> {
    let is_spent = |spend: &Spend| has_landed(spend) && spend.second <= at;
    let funds = |id| state.escrow.channels.get(&id).copied().unwrap_or_default();
    Some(match call {
        Call::balanceOf(it) => {
            B256::repeat_byte((!state.broke.contains(&it.owner)).into()).to_vec()
        }
        Call::allowance(_) => U256::MAX.abi_encode(),
        Call::authorizationState(it) => {
            state.spent.get(&(it.owner, it.nonce)).is_some_and(is_spent).abi_encode()
        }
        Call::nonceBitmap(it) => {
            let nonce = |bit: u8| (it.owner, B256::from(it.word << 8 | U256::from(bit)));
            let spent = state.spent.range(nonce(0)..=nonce(255)).filter(|(_, it)| is_spent(it));
            spent.map(|((_, nonce), _)| U256::ONE << nonce[31]).sum::<U256>().abi_encode()
        }
        Call::channels(it) => (funds(it.id).balance, funds(it.id).claimed).abi_encode(),
        Call::pendingWithdrawals(it) => {
            (funds(it.id).withdrawing, funds(it.id).withdrawing_since).abi_encode()
        }
        Call::refundNonce(it) => funds(it.id).refund_nonce.abi_encode(),
        Call::settle(_) => return None,
    })
}

fn has_landed(spend: &Spend) -> bool {
    spend.lands <= Instant::now()
}

fn block(number: &Value) -> Option<u64> {
    u64::from_str_radix(number.as_str()?.strip_prefix("0x")?, 16).ok()
}

fn input(spend: &Spend) -> Bytes {
    let Some(transfer) = spend.transfer.filter(|_| spend.scheme == Scheme::Upto) else {
        return Bytes::new();
    };
    let amount = U256::from(transfer.amount.units());
    let call = Contracts::settleCall {
        permit: ((USDC, amount), transfer.nonce.into(), U256::MAX),
        amount,
        owner: transfer.payer,
        witness: (transfer.pay_to, UPTO_PROXY, U256::ZERO),
        signature: Bytes::new(),
    };
    Call::settle(call).abi_encode().into()
}

fn logs(((payer, nonce), spend): (&Key, &Spend)) -> Vec<Value> {
    let log = |event: &str, subject: B256, data: String| {
        let topics = json!([event, payer.into_word(), subject]);
        json!({ "address": USDC, "topics": topics, "data": data, "transactionHash": spend.transaction })
    };
    let Some(transfer) = spend.transfer else {
        return vec![log(CANCELED, *nonce, "0x".to_owned())];
    };
    let mut cause = log(USED, *nonce, "0x".to_owned());
    if spend.scheme == Scheme::Upto {
        cause["address"] = json!(UPTO_PROXY);
    }
    let amount = format!("0x{:064x}", transfer.amount.units());
    vec![cause, log(MOVED, transfer.pay_to.into_word(), amount)]
}

fn invalidation(((_, nonce), spend): (&Key, &Spend)) -> Option<Value> {
    let data = (U256::from_be_bytes(nonce.0) >> 8_u8, U256::ONE << nonce[31]).abi_encode();
    let log = json!({
        "address": Address::ZERO, "topics": [], "data": Bytes::from(data),
        "transactionHash": spend.transaction,
    });
    spend.transfer.is_none().then_some(log)
}
