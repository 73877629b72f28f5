//! An ERC-8004 identity registry: the transaction that lists a node, and the reads that find one.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

use alloy_primitives::{Address, B256, Bytes, U64, U256, address, keccak256};
use alloy_sol_types::{SolCall, SolEvent};
use serde::Deserialize;
use serde_json::json;

use super::rpc::{Chain, ChainError, has_reverted, result};
use crate::{InvalidValue, Network, Transaction, parse_address};

mod abi {
    alloy_sol_types::sol! {
        struct MetadataEntry { string key; bytes value; }
        event MetadataSet(uint256 indexed id, string indexed indexedKey, string key, bytes value);
        function register(string uri, MetadataEntry[] metadata) returns (uint256);
        // A string that is read as bytes, since nothing makes a stranger write UTF-8.
        function tokenURI(uint256 id) returns (bytes);
        function getMetadata(uint256 id, string key) returns (bytes);
    }
}

const KNOWN: [Registry; 2] = [
    Registry {
        network: Network::BASE,
        address: address!("0x8004A169FB4a3325136EB29fA0ceB6D2e539a432"),
        first_block: 41_663_783,
    },
    Registry {
        network: Network::BASE_SEPOLIA,
        address: address!("0x8004A818BFB912233c491871b3d84c89A494BD9e"),
        first_block: 36_304_165,
    },
];

/// An ERC-8004 identity registry, in which VIN nodes are listed as agents.
///
/// It parses from `base`, `base-sepolia` or `eip155:CHAIN:ADDRESS`, each with an optional
/// `@FIRST_BLOCK`, and prints as a registration file names it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Registry {
    /// Its chain.
    pub network: Network,
    /// Its contract.
    pub address: Address,
    /// Where a search of its logs begins.
    pub first_block: u64,
}

#[derive(Deserialize)]
struct Event {
    topics: Vec<B256>,
}

impl Registry {
    /// The metadata that holds a node's key, and so tells nodes from all other agents.
    pub const NODE_KEY: &str = "vin.node_pubkey";

    /// The registry that ERC-8004's authors run on a network.
    pub fn on(network: Network) -> Option<Self> {
        KNOWN.into_iter().find(|known| known.network == network)
    }

    /// Makes a new agent, owned by the sender, whose registration file is at `uri`.
    pub fn registration(&self, uri: &str, node_key: &[u8; 32]) -> Transaction {
        let entry =
            abi::MetadataEntry { key: Self::NODE_KEY.to_owned(), value: (*node_key).into() };
        let call = abi::registerCall { uri: uri.to_owned(), metadata: vec![entry] };
        Transaction { to: self.address, data: call.abi_encode().into() }
    }

    /// The number of the latest block.
    ///
    /// # Errors
    /// [`ChainError::WrongChain`] if the endpoint serves another chain, and
    /// [`ChainError::Unusable`] if it shows no contract at the registry's address.
    pub async fn last_block(&self, chain: &Chain) -> Result<u64, ChainError> {
        chain.check(self.network).await?;
        if chain.call::<Bytes>("eth_getCode", json!([self.address, "latest"])).await?.is_empty() {
            return Err(ChainError::Unusable(format!("shows no contract at {}", self.address)));
        }
        Ok(chain.call::<U64>("eth_blockNumber", json!([])).await?.to())
    }

    /// The ids of the agents that set a node's key in these blocks.
    ///
    /// # Errors
    /// [`ChainError::Unusable`] if the endpoint refuses the query, as providers do with a long range.
    pub async fn nodes_in(
        &self,
        chain: &Chain,
        blocks: RangeInclusive<u64>,
    ) -> Result<Vec<u64>, ChainError> {
        let filter = json!({
            "address": self.address,
            "topics": [abi::MetadataSet::SIGNATURE_HASH, null, keccak256(Self::NODE_KEY)],
            "fromBlock": U64::from(*blocks.start()),
            "toBlock": U64::from(*blocks.end()),
        });
        let events: Vec<Event> = chain.call("eth_getLogs", json!([filter])).await?;
        let id = |event: &Event| U256::from_be_bytes(event.topics.get(1)?.0).try_into().ok();
        Ok(events.iter().filter_map(id).collect())
    }

    /// What an agent now has as its node's key. Empty if it has none.
    pub async fn node_key(&self, chain: &Chain, id: u64) -> Result<Bytes, ChainError> {
        let call = abi::getMetadataCall { id: U256::from(id), key: Self::NODE_KEY.to_owned() };
        chain.read(self.address, call, json!("latest")).await
    }

    /// Where an agent's registration file now is. Empty if it has none, or does not exist.
    pub async fn uri(&self, chain: &Chain, id: u64) -> Result<String, ChainError> {
        let data = Bytes::from(abi::tokenURICall { id: U256::from(id) }.abi_encode());
        let call = json!([{ "to": self.address, "data": data }, "latest"]);
        let reply = chain.exchange("eth_call", call).await?;
        if has_reverted(&reply) {
            return Ok(String::new());
        }
        let answer: Bytes = result("eth_call", &reply)?;
        let uri = abi::tokenURICall::abi_decode_returns(&answer).unwrap_or_default();
        Ok(String::from_utf8_lossy(&uri).into_owned())
    }
}

impl FromStr for Registry {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        // Not quoted back: it may be a URL with a key in it.
        let unknown = || {
            let forms =
                "base, base-sepolia or eip155:CHAIN_ID:ADDRESS, with an optional @FIRST_BLOCK";
            InvalidValue(format!("a registry is {forms}"))
        };
        let (name, first_block) = match text.trim().split_once('@') {
            Some((name, block)) => (name, Some(block.parse().map_err(|_| unknown())?)),
            None => (text.trim(), None),
        };
        let registry = match name.rsplit_once(':').filter(|(network, _)| network.contains(':')) {
            Some((network, address)) => {
                let network = network.parse().map_err(|_| unknown())?;
                let address = parse_address(address)?;
                let known = Self::on(network).filter(|known| known.address == address);
                known.unwrap_or(Self { network, address, first_block: 0 })
            }
            None => name.parse().ok().and_then(Self::on).ok_or_else(unknown)?,
        };
        Ok(Self { first_block: first_block.unwrap_or(registry.first_block), ..registry })
    }
}

impl fmt::Display for Registry {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}:{}", self.network, self.address)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_known_registry_keeps_its_first_block_under_any_name() {
        let read = |text: &str| text.parse::<Registry>().map(|it| it.first_block).ok();
        let other = format!("eip155:1:{}", Address::repeat_byte(1));
        assert_eq!(read("base"), Some(41_663_783));
        assert_eq!(read(&KNOWN[0].to_string()), Some(41_663_783));
        assert_eq!(read("base@7"), Some(7));
        assert_eq!(read(&other), Some(0));
        assert_eq!(read(&format!("{other}@7")), Some(7));
        for text in ["", "bse", "eip155:1", "eip155:1:0x12", "base@", "base@-1"] {
            assert_eq!(read(text), None, "{text}");
        }
    }
}
