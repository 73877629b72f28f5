//! What the chain itself says about an authorization, read over JSON-RPC.

mod accounts;
mod authorizations;
mod escrow;
mod logs;
mod permits;
mod registry;
mod rpc;

use alloy_primitives::{Bytes, U256};
use serde_json::json;

#[cfg(feature = "gate")]
pub(crate) use self::accounts::is_wrapped;
pub use self::authorizations::{AuthorizationStatus, Usage};
pub use self::escrow::Escrowed;
use self::logs::Receipt;
pub use self::registry::Registry;
pub use self::rpc::{Chain, ChainError};
use crate::{Scheme, Settlement, Token, eip3009};

mod token {
    alloy_sol_types::sol! {
        function decimals() returns (uint8);
        function DOMAIN_SEPARATOR() returns (bytes32);
    }
}

impl Chain {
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
}
