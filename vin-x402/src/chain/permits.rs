//! What became of an `upto` permit.
//!
//! No log names a permit's nonce. So its transaction is found by the token's `Transfer`, and known
//! by its input.

use alloy_primitives::{Address, B256, Bytes, U64, U256};
use alloy_sol_types::SolCall;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{CLOCK_SLACK, Chain, ChainError, Log, MOVED, Receipt, USED, Usage};
use crate::permit2::{PERMIT2, PROXY, abi};
use crate::{Amount, Settlement, Transfer};

#[derive(Deserialize)]
struct Transaction {
    input: Bytes,
}

/// One call of the proxy.
struct Pull {
    owner: Address,
    nonce: B256,
    amount: U256,
}

impl Chain {
    /// The nonce for [`Payer::approve`](crate::Payer::approve), unless the payer already lets
    /// Permit2 take the whole amount.
    pub async fn approval_nonce(&self, transfer: &Transfer) -> Result<Option<u64>, ChainError> {
        if self.allowance(transfer.asset, transfer.payer).await? >= transfer.amount {
            return Ok(None);
        }
        let call = abi::noncesCall { owner: transfer.payer };
        Ok(Some(self.read(transfer.asset, call, json!("latest")).await?.saturating_to()))
    }

    /// How much of a token an account lets Permit2 take.
    pub async fn allowance(&self, token: Address, owner: Address) -> Result<Amount, ChainError> {
        let call = abi::allowanceCall { owner, spender: PERMIT2 };
        Ok(Amount::from_units(self.read(token, call, json!("latest")).await?.saturating_to()))
    }

    /// As [`Self::usage`], for an `upto` permit. It is paid whatever amount was taken by it.
    pub async fn permit_usage(
        &self,
        transfer: &Transfer,
        since: u64,
        valid_before: u64,
    ) -> Result<Usage, ChainError> {
        self.check(transfer.network).await?;
        let latest = self.block(json!("latest")).await?;
        let is_expired = latest.timestamp.to::<u64>() >= valid_before;
        if !self.is_permit_spent(transfer, json!(latest.number)).await? {
            return Ok(if is_expired { Usage::Expired } else { Usage::Open });
        }
        let last = match is_expired {
            true => self.first_block_at(valid_before, latest).await?,
            false => latest.number.to(),
        };
        let topics = json!([MOVED, transfer.payer.into_word(), transfer.pay_to.into_word()]);
        let mut search = super::Search::new(last, since.saturating_sub(CLOCK_SLACK));
        let mut has_stray = false;
        while let Some(mut logs) = self.earlier_logs(transfer.asset, &topics, &mut search).await? {
            // The latest of the right amount is the likeliest.
            logs.sort_by_key(|log| log.moves(transfer));
            for log in logs.iter().rev() {
                let pulls = self.pulls(log.transaction_hash).await?;
                if pulls.iter().any(|pull| pull.is_of(transfer)) {
                    return Ok(Usage::Paid(log.transaction_hash));
                }
                if pulls.is_empty() && log.moves(transfer) {
                    has_stray |= !self.is_by_authorization(log).await?;
                }
            }
        }
        if has_stray {
            let doubt = "shows the permit as spent, and a transfer whose cause cannot be read";
            return Err(ChainError::Unusable(doubt.to_owned()));
        }
        Ok(Usage::Voided)
    }

    pub(super) async fn confirms_permit(
        &self,
        Settlement { transfer, transaction, .. }: &Settlement,
        receipt: &Receipt,
    ) -> Result<bool, ChainError> {
        let amount = U256::from(transfer.amount.units());
        let is_this = |pull: &Pull| pull.is_of(transfer) && pull.amount == amount;
        Ok(receipt.status == U64::from(1)
            && receipt.logs.iter().any(|log| log.address == PROXY)
            && receipt.logs.iter().any(|log| log.moves(transfer))
            && self.pulls(*transaction).await?.iter().any(is_this))
    }

    /// Cancelling spends a nonce too.
    pub(crate) async fn is_permit_spent(
        &self,
        transfer: &Transfer,
        block: Value,
    ) -> Result<bool, ChainError> {
        let nonce = U256::from_be_bytes(transfer.nonce.0);
        let call = abi::nonceBitmapCall { owner: transfer.payer, word: nonce >> 8 };
        Ok(self.read(PERMIT2, call, block).await?.bit(nonce.byte(0).into()))
    }

    async fn pulls(&self, hash: B256) -> Result<Vec<Pull>, ChainError> {
        let transaction: Transaction = self.call("eth_getTransactionByHash", json!([hash])).await?;
        Ok(pulls_in(&transaction.input))
    }

    async fn is_by_authorization(&self, log: &Log) -> Result<bool, ChainError> {
        let hash = log.transaction_hash;
        let receipt: Receipt = self.call("eth_getTransactionReceipt", json!([hash])).await?;
        Ok(receipt
            .logs
            .iter()
            .any(|it| it.address == log.address && it.topics.first() == Some(&USED)))
    }
}

impl Pull {
    fn is_of(&self, transfer: &Transfer) -> bool {
        (self.owner, self.nonce) == (transfer.payer, transfer.nonce)
    }
}

/// A facilitator that is a contract wraps its calls, so they are looked for at every offset.
fn pulls_in(input: &[u8]) -> Vec<Pull> {
    let pull_at = |start: usize| {
        let call = input.get(start..)?;
        let (permit, amount, owner) = match *call.first_chunk()? {
            abi::settleCall::SELECTOR => {
                let call = abi::settleCall::abi_decode(call).ok()?;
                (call.permit, call.amount, call.owner)
            }
            abi::settleWithPermitCall::SELECTOR => {
                let call = abi::settleWithPermitCall::abi_decode(call).ok()?;
                (call.permit, call.amount, call.owner)
            }
            _ => return None,
        };
        Some(Pull { owner, nonce: permit.nonce.into(), amount })
    };
    (0..input.len()).filter_map(pull_at).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_call_is_found_inside_another_and_before_trailing_bytes() {
        let permitted = abi::TokenPermissions { token: Address::ZERO, amount: U256::from(9) };
        let call = abi::settleCall {
            permit: abi::PermitTransferFrom {
                permitted,
                nonce: U256::from(7),
                deadline: U256::MAX,
            },
            amount: U256::from(5),
            owner: Address::repeat_byte(1),
            witness: abi::Witness { to: PROXY, facilitator: PROXY, validAfter: U256::ZERO },
            signature: vec![2; 65].into(),
        };
        let wrapped = [&[3; 37][..], &call.abi_encode(), b"builder code"].concat();
        let [pull] = pulls_in(&wrapped).try_into().ok().unwrap();
        assert_eq!((pull.nonce, pull.amount), (B256::with_last_byte(7), U256::from(5)));
        assert!(pulls_in(&wrapped[..200]).is_empty());
    }
}
