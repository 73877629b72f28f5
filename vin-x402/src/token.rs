//! Networks and the tokens on them.

use std::fmt;
use std::str::FromStr;

use alloy_primitives::{Address, address};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use vin_support::text::{excerpt, suggestion};

use crate::InvalidValue;
use crate::amount::is_digits;

/// How many decimals USDC has.
pub const USDC_DECIMALS: u8 = 6;

/// The names by which x402 version 1 knows networks.
const NAMES: [(&str, Network); 2] =
    [("base", Network::BASE), ("base-sepolia", Network::BASE_SEPOLIA)];

/// An EVM chain. It parses from `base`, `base-sepolia` or a CAIP-2 id, and prints as the id: `eip155:8453`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Network(u64);

impl Network {
    /// Base.
    pub const BASE: Self = Self(8453);
    /// Base's test network.
    pub const BASE_SEPOLIA: Self = Self(84532);

    /// The EIP-155 chain id.
    pub const fn chain_id(self) -> u64 {
        self.0
    }

    /// What to show people: the name of a known network, with a warning if its money is not real.
    pub fn in_words(self) -> String {
        match self {
            Self::BASE => "Base".to_owned(),
            Self::BASE_SEPOLIA => "Base Sepolia (test money)".to_owned(),
            other => other.to_string(),
        }
    }

    pub(crate) fn v1_name(self) -> Option<&'static str> {
        NAMES.into_iter().find(|(_, network)| *network == self).map(|(name, _)| name)
    }
}

impl FromStr for Network {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let by_id = text
            .strip_prefix("eip155:")
            .filter(|id| is_digits(id))
            .and_then(|id| id.parse().ok())
            .map(Self);
        let by_name =
            || NAMES.into_iter().find(|(name, _)| *name == text).map(|(_, network)| network);
        by_id.or_else(by_name).ok_or_else(|| {
            let text = excerpt(text, 48);
            let hint = suggestion(&text, NAMES.map(|(name, _)| name));
            InvalidValue(format!(
                "{text:?} is not a known network: write base, base-sepolia or eip155:CHAIN_ID{hint}"
            ))
        })
    }
}

impl fmt::Display for Network {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "eip155:{}", self.0)
    }
}

impl Serialize for Network {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Network {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}

/// An EIP-3009 token.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Token {
    /// Its chain.
    pub network: Network,
    /// Its contract.
    pub address: Address,
    /// The name in its EIP-712 domain.
    pub name: String,
    /// The version in its EIP-712 domain.
    pub version: String,
    /// How many decimals a whole token has.
    pub decimals: u8,
}

impl Token {
    /// Any token. `name` and `version` must be those of the contract's EIP-712 domain, or no signature will verify.
    pub fn new(
        network: Network,
        address: Address,
        name: &str,
        version: &str,
        decimals: u8,
    ) -> Self {
        Self { network, address, name: name.to_owned(), version: version.to_owned(), decimals }
    }

    /// USDC, on Base or Base Sepolia.
    pub fn usdc(network: Network) -> Option<Self> {
        let (address, name) = match network {
            Network::BASE => (address!("0x833589fCD6eDb6E08f4c7C32D4f71b54bdA02913"), "USD Coin"),
            Network::BASE_SEPOLIA => {
                (address!("0x036CbD53842c5426634e7929541eC2318f3dCF7e"), "USDC")
            }
            _ => return None,
        };
        Some(Self::new(network, address, name, "2", USDC_DECIMALS))
    }

    /// USDC, if that is what this address holds on this network. Any contract can call itself USDC.
    pub fn usdc_at(network: Network, address: Address) -> Option<Self> {
        Self::usdc(network).filter(|usdc| usdc.address == address)
    }
}

/// Parses an address that a person typed. Mixed case must be its EIP-55 checksum, and the zero address is refused.
pub fn parse_address(text: &str) -> Result<Address, InvalidValue> {
    let digits = text.trim().strip_prefix("0x").unwrap_or_default();
    // Not quoted back: a private key pasted here must not reach a log.
    let address: Address = digits
        .parse()
        .map_err(|_| InvalidValue("an address is 0x followed by 40 hex digits".to_owned()))?;
    let one_case = digits == digits.to_lowercase() || digits == digits.to_uppercase();
    if !one_case && address.to_checksum(None) != text.trim() {
        return Err(InvalidValue(format!(
            "0x{digits} fails its checksum, so it has a typo; copy it again"
        )));
    }
    if address.is_zero() {
        return Err(InvalidValue("nobody holds the zero address; give one of your own".to_owned()));
    }
    Ok(address)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn usdc_has_another_domain_name_on_each_chain() {
        let usdc = |name: &str| {
            Token::usdc(name.parse().unwrap()).map(|it| (it.address.to_string(), it.name))
        };
        assert_eq!(
            usdc("base"),
            Some(("0x833589fCD6eDb6E08f4c7C32D4f71b54bdA02913".into(), "USD Coin".into()))
        );
        assert_eq!(
            usdc("eip155:84532"),
            Some(("0x036CbD53842c5426634e7929541eC2318f3dCF7e".into(), "USDC".into()))
        );
        assert_eq!(usdc("eip155:1"), None);
    }

    #[test]
    fn a_mistyped_network_gets_a_suggestion() {
        assert!(
            "base-sepola"
                .parse::<Network>()
                .unwrap_err()
                .to_string()
                .ends_with("\"base-sepolia\"?")
        );
    }

    #[test]
    fn a_mistyped_address_is_refused() {
        let good = "0x3C44CdDdB6a900fa2b585dd299e03d12FA4293BC";
        assert_eq!(parse_address(good), parse_address(&good.to_lowercase()));
        assert!(parse_address(good).is_ok());
        assert!(
            parse_address(&good.replace("93BC", "94BC"))
                .unwrap_err()
                .to_string()
                .contains("checksum")
        );
        assert!(parse_address(&Address::ZERO.to_string()).is_err());
        assert!(parse_address("0x3C44").is_err());
    }
}
