//! A token's logs: searching back through them, and the transfers that they show.

use alloy_primitives::{Address, B256, Bytes, U64, U256};
use alloy_sol_types::SolEvent;
use serde::Deserialize;
use serde_json::{Value, json};

use super::rpc::{Chain, ChainError};
use crate::Transfer;

/// Providers cap the blocks in one query of logs; a refused query is halved.
const BLOCKS_PER_QUERY: u64 = 500;
/// How far the caller's clock may be ahead of the chain's.
pub(super) const CLOCK_SLACK: u64 = 600;

mod token {
    alloy_sol_types::sol! {
        event AuthorizationUsed(address indexed authorizer, bytes32 indexed nonce);
        event AuthorizationCanceled(address indexed authorizer, bytes32 indexed nonce);
        event Transfer(address indexed from, address indexed to, uint256 value);
    }
}

pub(super) const USED: B256 = token::AuthorizationUsed::SIGNATURE_HASH;
pub(super) const CANCELED: B256 = token::AuthorizationCanceled::SIGNATURE_HASH;
pub(super) const MOVED: B256 = token::Transfer::SIGNATURE_HASH;

#[derive(Deserialize)]
pub(super) struct Receipt {
    pub(super) status: U64,
    pub(super) logs: Vec<Log>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Log {
    pub(super) address: Address,
    pub(super) topics: Vec<B256>,
    pub(super) data: Bytes,
    pub(super) transaction_hash: B256,
}

/// Where a search back through the logs stands.
pub(super) struct Search {
    /// The last block that has not been read, unless the search has ended.
    last: Option<u64>,
    span: u64,
    /// The Unix second back to which it goes.
    since: u64,
}

impl Search {
    pub(super) fn new(last: u64, since: u64) -> Self {
        Self { last: Some(last), span: BLOCKS_PER_QUERY, since }
    }
}

impl Chain {
    /// The logs of the next blocks back, until the search has ended.
    pub(super) async fn earlier_logs(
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
}

impl Log {
    /// Whether it is the token's log of this very amount, from the payer to the payee.
    pub(super) fn moves(&self, transfer: &Transfer) -> bool {
        self.address == transfer.asset
            && self.topics == [MOVED, transfer.payer.into_word(), transfer.pay_to.into_word()]
            && *self.data == U256::from(transfer.amount.units()).to_be_bytes::<32>()[..]
    }
}

impl Receipt {
    /// Only the `Transfer` beside the authorization's own log counts: in a batch, another payment's could match too.
    pub(super) fn makes(&self, transfer: &Transfer) -> bool {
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Amount, Network};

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
