//! What the chain itself says about an authorization, read over JSON-RPC.

mod accounts;
mod escrow;
mod permits;
mod registry;

use std::fmt;
use std::time::Duration;

use alloy_primitives::{Address, B256, Bytes, U64, U256};
use alloy_sol_types::{SolCall, SolEvent};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use url::Url;
use vin_support::http::{describe, read_body};

#[cfg(feature = "gate")]
pub(crate) use self::accounts::is_wrapped;
pub use self::escrow::Escrowed;
pub use self::registry::Registry;
use crate::{InvalidValue, Network, Scheme, Settlement, Token, Transfer, eip3009};

const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REPLY_BYTES: usize = 8 << 20;
/// Providers cap the blocks in one query of logs; a refused query is halved.
const BLOCKS_PER_QUERY: u64 = 500;
/// How far the caller's clock may be ahead of the chain's.
const CLOCK_SLACK: u64 = 600;

mod token {
    alloy_sol_types::sol! {
        event AuthorizationUsed(address indexed authorizer, bytes32 indexed nonce);
        event AuthorizationCanceled(address indexed authorizer, bytes32 indexed nonce);
        event Transfer(address indexed from, address indexed to, uint256 value);
        function authorizationState(address authorizer, bytes32 nonce) returns (bool);
        function decimals() returns (uint8);
        function DOMAIN_SEPARATOR() returns (bytes32);
    }
}

const USED: B256 = token::AuthorizationUsed::SIGNATURE_HASH;
const CANCELED: B256 = token::AuthorizationCanceled::SIGNATURE_HASH;
const MOVED: B256 = token::Transfer::SIGNATURE_HASH;

/// A reader of one chain. It believes its endpoint, and takes the latest block as final.
#[derive(Clone)]
pub struct Chain {
    http: reqwest::Client,
    url: Url,
}

/// What became of an authorization.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Usage {
    /// This transaction made the transfer.
    Paid(B256),
    /// Not used so far, and it still can be.
    Open,
    /// Never used, and now it cannot be.
    Expired,
    /// The payer cancelled it, or spent its nonce on another transfer.
    Voided,
}

/// Why the chain could not tell. The text does not hold the URL, which often has a key in it.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ChainError {
    /// No answer.
    #[error("the RPC endpoint failed: {0}")]
    Unavailable(String),
    /// An answer, but an error or one that cannot be used.
    #[error("the RPC endpoint {0}")]
    Unusable(String),
    /// It serves another chain.
    #[error("the RPC endpoint serves eip155:{found}, not {expected}; give one for that network")]
    WrongChain {
        /// The payment's network.
        expected: Network,
        /// The endpoint's chain id.
        found: u64,
    },
    /// The chain shows that a token is not as described.
    #[error("{0}")]
    WrongToken(String),
}

#[derive(Clone, Copy, Deserialize)]
struct Block {
    number: U64,
    timestamp: U64,
}

#[derive(Deserialize)]
struct Receipt {
    status: U64,
    logs: Vec<Log>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Log {
    address: Address,
    topics: Vec<B256>,
    data: Bytes,
    transaction_hash: B256,
}

/// Where a search back through the logs stands.
struct Search {
    /// The last block that has not been read, unless the search has ended.
    last: Option<u64>,
    span: u64,
    /// The Unix second back to which it goes.
    since: u64,
}

impl Search {
    fn new(last: u64, since: u64) -> Self {
        Self { last: Some(last), span: BLOCKS_PER_QUERY, since }
    }
}

impl Chain {
    /// A reader that asks the JSON-RPC endpoint at `url`.
    pub fn new(url: &str) -> Result<Self, InvalidValue> {
        Ok(Self { url: crate::service_url(url, "RPC")?, http: crate::http_client()? })
    }

    /// Checks that the endpoint answers, and for this network.
    pub async fn check(&self, network: Network) -> Result<(), ChainError> {
        let found = self.call::<U64>("eth_chainId", json!([])).await?.to();
        if found == network.chain_id() {
            Ok(())
        } else {
            Err(ChainError::WrongChain { expected: network, found })
        }
    }

    /// As [`Self::check`], and that the token has a contract. Its decimals and its EIP-712 domain are compared if it
    /// tells them, which EIP-3009 does not require.
    pub async fn check_token(&self, token: &Token) -> Result<(), ChainError> {
        let Token { network, address, name, version, decimals } = token;
        self.check(*network).await?;
        let wrong =
            |what: String| Err(ChainError::WrongToken(format!("the token {address} {what}")));
        if self.call::<Bytes>("eth_getCode", json!([address, "latest"])).await?.is_empty() {
            return wrong(format!("has no contract on {network}"));
        }
        let found = self
            .getter(*address, token::decimalsCall {})
            .await?
            .map(|word| U256::from_be_bytes(word.0));
        if let Some(found) = found.filter(|found| *found != U256::from(*decimals)) {
            return wrong(format!("has {found} decimals, not {decimals}"));
        }
        let found = self.getter(*address, token::DOMAIN_SEPARATORCall {}).await?;
        if found.is_some_and(|found| found != eip3009::domain(token).separator()) {
            return wrong(format!(
                "does not have the EIP-712 name {name:?} with version {version:?}"
            ));
        }
        Ok(())
    }

    /// Whether the settlement's transaction succeeded, used this authorization, and made exactly this transfer by it.
    /// A transaction that the chain does not have gives `false`, and so does a voucher, which has none.
    pub async fn confirms(&self, settlement: &Settlement) -> Result<bool, ChainError> {
        self.check(settlement.transfer.network).await?;
        let receipt: Option<Receipt> =
            self.call("eth_getTransactionReceipt", json!([settlement.transaction])).await?;
        match (receipt, settlement.scheme) {
            (Some(receipt), Scheme::Exact) => Ok(receipt.makes(&settlement.transfer)),
            (Some(receipt), Scheme::Upto) => self.confirms_permit(settlement, &receipt).await,
            _ => Ok(false),
        }
    }

    /// What became of an `exact` authorization that was unused at `since` and is void from `valid_before` (Unix seconds).
    pub async fn usage(
        &self,
        transfer: &Transfer,
        since: u64,
        valid_before: u64,
    ) -> Result<Usage, ChainError> {
        self.check(transfer.network).await?;
        // Time and state are read at one block, so that "expired and unused" is true of one moment.
        let latest = self.block(json!("latest")).await?;
        let expired = latest.timestamp.to::<u64>() >= valid_before;
        if !self.is_spent(transfer, json!(latest.number)).await? {
            return Ok(if expired { Usage::Expired } else { Usage::Open });
        }
        let last = if expired {
            self.first_block_at(valid_before, latest).await?
        } else {
            latest.number.to()
        };
        match self.spending_log(transfer, last, since.saturating_sub(CLOCK_SLACK)).await? {
            Some(log) if log.topics.first() == Some(&CANCELED) => Ok(Usage::Voided),
            Some(log) => {
                let receipt: Receipt =
                    self.call("eth_getTransactionReceipt", json!([log.transaction_hash])).await?;
                Ok(if receipt.makes(transfer) {
                    Usage::Paid(log.transaction_hash)
                } else {
                    Usage::Voided
                })
            }
            None if expired && !self.is_spent(transfer, json!(U64::from(last))).await? => {
                Ok(Usage::Expired)
            }
            None => Err(ChainError::Unusable(
                "shows the nonce as spent but has no log of it".to_owned(),
            )),
        }
    }

    /// `None` if the call reverts, or gives anything but one word.
    async fn getter(
        &self,
        contract: Address,
        getter: impl SolCall,
    ) -> Result<Option<B256>, ChainError> {
        let call = json!({ "to": contract, "data": Bytes::from(getter.abi_encode()) });
        let reply = self.exchange("eth_call", json!([call, "latest"])).await?;
        if has_reverted(&reply) {
            return Ok(None);
        }
        Ok(B256::try_from(result::<Bytes>("eth_call", &reply)?.as_ref()).ok())
    }

    /// A call that must succeed, at a block.
    async fn read<C: SolCall>(
        &self,
        contract: Address,
        call: C,
        block: Value,
    ) -> Result<C::Return, ChainError> {
        let request = json!({ "to": contract, "data": Bytes::from(call.abi_encode()) });
        let answer: Bytes = self.call("eth_call", json!([request, block])).await?;
        C::abi_decode_returns(&answer).map_err(|_| {
            ChainError::Unusable(format!("shows no contract at {contract} with {}", C::SIGNATURE))
        })
    }

    pub(crate) async fn is_spent(
        &self,
        transfer: &Transfer,
        block: Value,
    ) -> Result<bool, ChainError> {
        let call =
            token::authorizationStateCall { authorizer: transfer.payer, nonce: transfer.nonce };
        self.read(transfer.asset, call, block).await
    }

    /// The first block at or after `time`, which `latest` is known to be.
    async fn first_block_at(&self, time: u64, latest: Block) -> Result<u64, ChainError> {
        let (mut low, mut high) = (0, latest.number.to::<u64>());
        while low < high {
            let middle = low + (high - low) / 2;
            if self.time_of(middle).await? >= time { high = middle } else { low = middle + 1 }
        }
        Ok(high)
    }

    /// Searches back from the block `last` to the time `since`.
    async fn spending_log(
        &self,
        transfer: &Transfer,
        last: u64,
        since: u64,
    ) -> Result<Option<Log>, ChainError> {
        let topics = json!([[USED, CANCELED], transfer.payer.into_word(), transfer.nonce]);
        let mut search = Search::new(last, since);
        while let Some(mut logs) = self.earlier_logs(transfer.asset, &topics, &mut search).await? {
            if !logs.is_empty() {
                return Ok(logs.pop());
            }
        }
        Ok(None)
    }

    /// The logs of the next blocks back, until the search has ended.
    async fn earlier_logs(
        &self,
        contract: Address,
        topics: &Value,
        search: &mut Search,
    ) -> Result<Option<Vec<Log>>, ChainError> {
        let Some(last) = search.last else { return Ok(None) };
        loop {
            let first = last.saturating_sub(search.span - 1);
            let (from, to) = (U64::from(first), U64::from(last));
            let filter =
                json!({ "address": contract, "topics": topics, "fromBlock": from, "toBlock": to });
            match self.call("eth_getLogs", json!([filter])).await {
                Err(ChainError::Unusable(_)) if search.span > 1 => search.span /= 2,
                Err(error) => return Err(error),
                Ok(logs) => {
                    let goes_on = first > 0 && self.time_of(first).await? >= search.since;
                    search.last = goes_on.then(|| first - 1);
                    return Ok(Some(logs));
                }
            }
        }
    }

    async fn time_of(&self, number: u64) -> Result<u64, ChainError> {
        Ok(self.block(json!(U64::from(number))).await?.timestamp.to())
    }

    async fn block(&self, which: Value) -> Result<Block, ChainError> {
        self.call("eth_getBlockByNumber", json!([which, false])).await
    }

    async fn call<T: DeserializeOwned>(
        &self,
        method: &str,
        params: Value,
    ) -> Result<T, ChainError> {
        result(method, &self.exchange(method, params).await?)
    }

    /// A reply with a result or an error.
    async fn exchange(&self, method: &str, params: Value) -> Result<Value, ChainError> {
        let request = json!({ "jsonrpc": "2.0", "id": 1, "method": method, "params": params });
        let response =
            self.http.post(self.url.clone()).timeout(TIMEOUT).json(&request).send().await;
        let response = response.map_err(|error| ChainError::Unavailable(describe(&error)))?;
        let status = response.status();
        let body = read_body(response, MAX_REPLY_BYTES).await;
        let body = body.map_err(|error| ChainError::Unavailable(error.to_string()))?;
        let reply: Value = serde_json::from_slice(&body).unwrap_or_default();
        if error_code(&reply).is_none() && reply.get("result").is_none() {
            return Err(ChainError::Unavailable(format!("{status} without a JSON-RPC reply")));
        }
        Ok(reply)
    }
}

fn error_code(reply: &Value) -> Option<i64> {
    reply.pointer("/error/code")?.as_i64()
}

fn result<T: DeserializeOwned>(method: &str, reply: &Value) -> Result<T, ChainError> {
    if let Some(code) = error_code(reply) {
        return Err(ChainError::Unusable(format!("answered {method} with error {code}")));
    }
    T::deserialize(reply.get("result").unwrap_or(&Value::Null))
        .map_err(|_| ChainError::Unusable(format!("has no usable answer to {method}")))
}

/// Whether a call failed for good. Any other error, such as a rate limit, says nothing about the
/// contract. Endpoints agree on no code for a revert, only on the word.
fn has_reverted(reply: &Value) -> bool {
    const EXECUTION_FAILED: i64 = 3;
    let message = reply.pointer("/error/message").and_then(Value::as_str).unwrap_or_default();
    error_code(reply) == Some(EXECUTION_FAILED) || message.to_lowercase().contains("revert")
}

impl Log {
    /// Whether it is the token's log of this very amount, from the payer to the payee.
    fn moves(&self, transfer: &Transfer) -> bool {
        self.address == transfer.asset
            && self.topics == [MOVED, transfer.payer.into_word(), transfer.pay_to.into_word()]
            && *self.data == U256::from(transfer.amount.units()).to_be_bytes::<32>()[..]
    }
}

impl Receipt {
    /// Only the `Transfer` beside the authorization's own log counts: in a batch, another payment's could match too.
    fn makes(&self, transfer: &Transfer) -> bool {
        let is = |log: &Log, event: B256| log.topics.first() == Some(&event);
        let of_token = self.logs.iter().filter(|log| log.address == transfer.asset);
        let mut logs: Vec<&Log> = of_token.filter(|log| is(log, USED) || is(log, MOVED)).collect();
        // USDC logs the use and then the transfer. A token that does it the other way round ends on a use.
        if logs.last().is_some_and(|log| is(log, USED)) {
            logs.reverse();
        }
        self.status == U64::from(1)
            && logs.iter().zip(logs.iter().skip(1)).any(|(used, moved)| {
                used.topics == [USED, transfer.payer.into_word(), transfer.nonce]
                    && moved.moves(transfer)
            })
    }
}

impl fmt::Debug for Chain {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Chain").field("host", &self.url.host_str()).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Amount;

    const TRANSFER: Transfer = Transfer {
        network: Network::BASE,
        asset: Address::repeat_byte(1),
        pay_to: Address::repeat_byte(2),
        amount: Amount::from_units(1_000),
        payer: Address::repeat_byte(3),
        nonce: B256::repeat_byte(4),
    };

    fn log(event: B256, subject: B256, data: &[u8]) -> Log {
        let topics = vec![event, TRANSFER.payer.into_word(), subject];
        Log {
            address: TRANSFER.asset,
            topics,
            data: data.to_vec().into(),
            transaction_hash: B256::ZERO,
        }
    }

    fn used(nonce: u8) -> Log {
        log(USED, B256::repeat_byte(nonce), &[])
    }

    fn moved(units: u64) -> Log {
        log(MOVED, TRANSFER.pay_to.into_word(), &U256::from(units).to_be_bytes::<32>())
    }

    fn pays(logs: Vec<Log>) -> bool {
        Receipt { status: U64::from(1), logs }.makes(&TRANSFER)
    }

    #[test]
    fn a_rate_limit_is_not_a_contracts_answer() {
        let error = |code: i64, message| json!({"error": {"code": code, "message": message}});
        assert!(has_reverted(&error(3, "")));
        assert!(has_reverted(&error(-32000, "execution reverted")));
        assert!(!has_reverted(&error(-32602, "invalid params")));
        assert!(!has_reverted(&error(-32005, "limit exceeded")));
        assert!(!has_reverted(&error(-32000, "header not found")));
    }

    #[test]
    fn a_batch_pays_each_authorization_only_by_its_own_transfer() {
        assert!(pays(vec![used(5), moved(1), used(4), moved(1_000)]));
        assert!(pays(vec![moved(1_000), used(4), moved(1), used(5)]));
        assert!(!pays(vec![used(5), moved(1_000), used(4), moved(1)]));
        assert!(!pays(vec![used(4), moved(1), used(5), moved(1_000)]));
    }

    #[test]
    fn another_contracts_logs_and_a_failed_transaction_pay_nothing() {
        assert!(!pays(vec![used(4), Log { address: Address::repeat_byte(9), ..moved(1_000) }]));
        assert!(!Receipt { status: U64::ZERO, logs: vec![used(4), moved(1_000)] }.makes(&TRANSFER));
    }
}
