//! The JSON-RPC client of one chain: calls, blocks, and why they fail.

use std::fmt;
use std::time::Duration;

use alloy_primitives::{Address, B256, Bytes, U64};
use alloy_sol_types::SolCall;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use url::Url;
use vin_support::http::{describe, read_body};

use crate::endpoint::{http_client, service_url};
use crate::{InvalidValue, Network};

const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REPLY_BYTES: usize = 8 << 20;

/// A reader of one chain. It believes its endpoint, and takes the latest block as final.
#[derive(Clone)]
pub struct Chain {
    http: reqwest::Client,
    url: Url,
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
pub(super) struct Block {
    pub(super) number: U64,
    pub(super) timestamp: U64,
}

impl Chain {
    /// A reader that asks the JSON-RPC endpoint at `url`.
    pub fn new(url: &str) -> Result<Self, InvalidValue> {
        Ok(Self { url: service_url(url, "RPC")?, http: http_client()? })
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

    /// `None` if the call reverts, or gives anything but one word.
    pub(super) async fn getter(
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
    pub(super) async fn read<C: SolCall>(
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

    /// The first block at or after `time`, which `latest` is known to be.
    pub(super) async fn first_block_at(&self, time: u64, latest: Block) -> Result<u64, ChainError> {
        let (mut low, mut high) = (0, latest.number.to::<u64>());
        while low < high {
            let middle = low + (high - low) / 2;
            if self.time_of(middle).await? >= time { high = middle } else { low = middle + 1 }
        }
        Ok(high)
    }

    pub(super) async fn time_of(&self, number: u64) -> Result<u64, ChainError> {
        Ok(self.block(json!(U64::from(number))).await?.timestamp.to())
    }

    pub(super) async fn block(&self, which: Value) -> Result<Block, ChainError> {
        self.call("eth_getBlockByNumber", json!([which, false])).await
    }

    pub(super) async fn call<T: DeserializeOwned>(
        &self,
        method: &str,
        params: Value,
    ) -> Result<T, ChainError> {
        result(method, &self.exchange(method, params).await?)
    }

    /// A reply with a result or an error.
    pub(super) async fn exchange(&self, method: &str, params: Value) -> Result<Value, ChainError> {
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

pub(super) fn result<T: DeserializeOwned>(method: &str, reply: &Value) -> Result<T, ChainError> {
    if let Some(code) = error_code(reply) {
        return Err(ChainError::Unusable(format!("answered {method} with error {code}")));
    }
    T::deserialize(reply.get("result").unwrap_or(&Value::Null))
        .map_err(|_| ChainError::Unusable(format!("has no usable answer to {method}")))
}

/// Whether a call failed for good. Any other error, such as a rate limit, says nothing about the
/// contract. Endpoints agree on no code for a revert, only on the word.
pub(super) fn has_reverted(reply: &Value) -> bool {
    pub(super) const EXECUTION_FAILED: i64 = 3;
    let message = reply.pointer("/error/message").and_then(Value::as_str).unwrap_or_default();
    error_code(reply) == Some(EXECUTION_FAILED) || message.to_lowercase().contains("revert")
}

impl fmt::Debug for Chain {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Chain").field("host", &self.url.host_str()).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rate_limit_is_not_a_contracts_answer() {
        let error = |code: i64, message| json!({"error": {"code": code, "message": message}});
        assert!(has_reverted(&error(3, "")));
        assert!(has_reverted(&error(-32000, "execution reverted")));
        assert!(!has_reverted(&error(-32602, "invalid params")));
        assert!(!has_reverted(&error(-32005, "limit exceeded")));
        assert!(!has_reverted(&error(-32000, "header not found")));
    }
}
