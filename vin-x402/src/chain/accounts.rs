//! What the chain says about the accounts in a payment.

use alloy_primitives::{Address, B256, Bytes, U256, b256};
use alloy_sol_types::{SolCall, SolValue, sol};

use super::rpc::{Chain, ChainError};
use crate::Amount;

/// Ends a signature that ERC-6492 has wrapped, for a wallet that was not deployed yet.
const WRAPPED: B256 = b256!("0x6492649264926492649264926492649264926492649264926492649264926492");

const TRUE: B256 = B256::with_last_byte(1);

sol! {
    function balanceOf(address account) returns (uint256);
    function isBlacklisted(address account) returns (bool);
    function isValidSignature(bytes32 digest, bytes signature) returns (bytes4);
}

pub(crate) fn is_wrapped(signature: &[u8]) -> bool {
    signature.ends_with(WRAPPED.as_slice())
}

impl Chain {
    /// Whether a token refuses every transfer to or from an account, as USDC's blocklist does. A
    /// token without such a list blocks nobody.
    pub async fn blocks(&self, token: Address, account: Address) -> Result<bool, ChainError> {
        let word = self.getter(token, isBlacklistedCall { account }).await?;
        Ok(word == Some(TRUE))
    }

    /// How much of a token an account holds.
    ///
    /// # Errors
    /// [`ChainError::Unusable`] if no contract at `token` answers `balanceOf`.
    pub async fn balance(&self, token: Address, account: Address) -> Result<Amount, ChainError> {
        let word = self.getter(token, balanceOfCall { account }).await?;
        let word = word.ok_or_else(|| ChainError::Unusable("tells no balance".to_owned()))?;
        Ok(Amount::from_units(U256::from_be_bytes(word.0).saturating_to()))
    }

    /// Asks a deployed smart wallet whether a signature is its own (ERC-1271).
    pub(crate) async fn wallet_signed(
        &self,
        wallet: Address,
        digest: B256,
        signature: &Bytes,
    ) -> Result<bool, ChainError> {
        let wrapper = signature.strip_suffix(WRAPPED.as_slice());
        let parts = wrapper.and_then(|all| <(Address, Bytes, Bytes)>::abi_decode_params(all).ok());
        let signature = parts.map_or_else(|| signature.clone(), |(_factory, _call, inner)| inner);
        let word = self.getter(wallet, isValidSignatureCall { digest, signature }).await?;
        Ok(word == Some(B256::right_padding_from(&isValidSignatureCall::SELECTOR)))
    }
}
