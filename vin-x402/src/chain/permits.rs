//! What became of an `upto` permit.
//!
//! No log names a permit's nonce. So its transaction is found by the token's `Transfer`, and known
//! by its input. Anyone can append a call to an input, so each call there needs a log of its own.

use alloy_primitives::{Address, B256, Bytes, U64, U256};
use alloy_sol_types::{SolCall, SolEvent, SolValue};
use serde::Deserialize;
use serde_json::{Value, json};

use super::authorizations::AuthorizationStatus;
use super::logs::{CLOCK_SLACK, Log, MOVED, Receipt, Search};
use super::rpc::{Chain, ChainError};
use crate::permit2::{PERMIT2, PROXY, abi};
use crate::{Amount, Settlement, Transfer};

/// How many seconds an endpoint's logs may be behind its state.
const LOG_LAG: u64 = 60;

#[derive(Deserialize)]
struct Transaction {
    input: Bytes,
}

/// One call of the proxy.
struct Pull {
    owner: Address,
    to: Address,
    nonce: B256,
    amount: Amount,
}

/// What a transaction with a transfer to the payee did with one permit.
enum Effect {
    Took(Amount),
    /// The proxy moved tokens, and the input does not say by which permit.
    Unreadable,
    None,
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
    ///
    /// A facilitator that is a contract can take a permit in a way that looks like
    /// [`AuthorizationStatus::Voided`], so a buyer should not count on that.
    pub async fn permit_usage(
        &self,
        transfer: &Transfer,
        since: u64,
        valid_before: u64,
    ) -> Result<AuthorizationStatus, ChainError> {
        self.permit_usage_from(Amount::ZERO, transfer, since, valid_before).await
    }

    /// The same, where less than `least` does not pay: a payer can spend the nonce on one unit.
    pub(crate) async fn permit_usage_from(
        &self,
        least: Amount,
        transfer: &Transfer,
        since: u64,
        valid_before: u64,
    ) -> Result<AuthorizationStatus, ChainError> {
        let deadline = self.deadline(transfer.network, valid_before).await?;
        if !self.is_permit_spent(transfer, json!(deadline.latest.number)).await? {
            return Ok(deadline.if_unspent());
        }
        let last = self.last_block_for(deadline).await?;
        let search = || Search::new(last, since.saturating_sub(CLOCK_SLACK));
        let topics = json!([MOVED, transfer.payer.into_word(), transfer.pay_to.into_word()]);
        let (mut transfers, mut has_stray) = (search(), false);
        while let Some(mut logs) =
            self.earlier_logs(transfer.asset, &topics, &mut transfers).await?
        {
            // The latest of the right amount is the likeliest.
            logs.sort_by_key(|log| log.moves(transfer));
            for log in logs.iter().rev() {
                let hash = log.transaction_hash;
                let receipt = self.call("eth_getTransactionReceipt", json!([hash])).await?;
                match self.effect(transfer, hash, &receipt).await? {
                    Effect::Took(amount) if amount >= least => {
                        return Ok(AuthorizationStatus::Paid(hash));
                    }
                    Effect::Took(_) | Effect::None => {}
                    Effect::Unreadable => has_stray |= log.moves(transfer),
                }
            }
        }
        let now = deadline.latest.timestamp.to::<u64>();
        let is_indexed = now >= valid_before.saturating_add(LOG_LAG);
        let doubt = if has_stray {
            "shows the permit as spent, and a transfer whose cause cannot be read"
        } else if is_indexed || self.is_cancelled(transfer, search()).await? {
            return Ok(AuthorizationStatus::Voided);
        } else {
            "shows the permit as spent but has no log of it"
        };
        Err(ChainError::Unusable(doubt.to_owned()))
    }

    pub(super) async fn confirms_permit(
        &self,
        Settlement { transfer, transaction, .. }: &Settlement,
        receipt: &Receipt,
    ) -> Result<bool, ChainError> {
        let effect = self.effect(transfer, *transaction, receipt).await?;
        Ok(matches!(effect, Effect::Took(amount) if amount == transfer.amount)
            && self.is_permit_spent(transfer, json!("latest")).await?)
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

    async fn is_cancelled(
        &self,
        transfer: &Transfer,
        mut search: Search,
    ) -> Result<bool, ChainError> {
        let nonce = U256::from_be_bytes(transfer.nonce.0);
        let names_it = |log: &Log| {
            <(U256, U256)>::abi_decode(&log.data)
                .is_ok_and(|(word, mask)| word == nonce >> 8 && mask.bit(nonce.byte(0).into()))
        };
        let event = abi::UnorderedNonceInvalidation::SIGNATURE_HASH;
        let topics = json!([event, transfer.payer.into_word()]);
        while let Some(logs) = self.earlier_logs(PERMIT2, &topics, &mut search).await? {
            if logs.iter().any(names_it) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    async fn effect(
        &self,
        transfer: &Transfer,
        hash: B256,
        receipt: &Receipt,
    ) -> Result<Effect, ChainError> {
        if receipt.status != U64::from(1) || !receipt.logs.iter().any(|log| log.address == PROXY) {
            return Ok(Effect::None);
        }
        let transaction: Transaction = self.call("eth_getTransactionByHash", json!([hash])).await?;
        Ok(effect_of(&transaction.input, &receipt.logs, transfer))
    }
}

fn effect_of(input: &[u8], logs: &[Log], transfer: &Transfer) -> Effect {
    let mut pulls = pulls_in(input);
    pulls.retain(|pull| (pull.owner, pull.to) == (transfer.payer, transfer.pay_to));
    let Some(&Pull { amount, .. }) = pulls.iter().find(|pull| pull.nonce == transfer.nonce) else {
        return if pulls.is_empty() { Effect::Unreadable } else { Effect::None };
    };
    let calls = pulls.iter().filter(|pull| pull.amount == amount).count();
    let moves = logs.iter().filter(|log| log.moves(&Transfer { amount, ..*transfer })).count();
    if calls <= moves { Effect::Took(amount) } else { Effect::Unreadable }
}

/// A facilitator that is a contract wraps its calls, so they are looked for at every offset.
fn pulls_in(input: &[u8]) -> Vec<Pull> {
    let pull_at = |start: usize| {
        let call = input.get(start..)?;
        let (permit, amount, owner, witness) = match *call.first_chunk()? {
            abi::settleCall::SELECTOR => {
                let call = abi::settleCall::abi_decode(call).ok()?;
                (call.permit, call.amount, call.owner, call.witness)
            }
            abi::settleWithPermitCall::SELECTOR => {
                let call = abi::settleWithPermitCall::abi_decode(call).ok()?;
                (call.permit, call.amount, call.owner, call.witness)
            }
            _ => return None,
        };
        let amount = Amount::from_units(amount.try_into().ok()?);
        Some(Pull { owner, to: witness.to, nonce: permit.nonce.into(), amount })
    };
    (0..input.len()).filter_map(pull_at).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Network;

    fn permit(nonce: u8) -> Transfer {
        Transfer {
            network: Network::BASE,
            asset: Address::repeat_byte(3),
            pay_to: Address::repeat_byte(2),
            amount: Amount::from_units(5),
            payer: Address::repeat_byte(1),
            nonce: B256::with_last_byte(nonce),
        }
    }

    fn call(Transfer { asset, pay_to, payer, nonce, .. }: Transfer) -> Vec<u8> {
        let permitted = abi::TokenPermissions { token: asset, amount: U256::from(9) };
        let call = abi::settleCall {
            permit: abi::PermitTransferFrom { permitted, nonce: nonce.into(), deadline: U256::MAX },
            amount: U256::from(5),
            owner: payer,
            witness: abi::Witness { to: pay_to, facilitator: PROXY, validAfter: U256::ZERO },
            signature: vec![2; 65].into(),
        };
        call.abi_encode()
    }

    fn takes_five(input: &[u8], moved: &[u8], nonce: u8) -> bool {
        let Transfer { asset, pay_to, payer, .. } = permit(nonce);
        let log = |amount: &u8| Log {
            address: asset,
            topics: vec![MOVED, payer.into_word(), pay_to.into_word()],
            data: B256::with_last_byte(*amount).into(),
            transaction_hash: B256::ZERO,
        };
        let logs: Vec<Log> = moved.iter().map(log).collect();
        matches!(effect_of(input, &logs, &permit(nonce)), Effect::Took(it) if it.units() == 5)
    }

    #[test]
    fn a_call_is_found_inside_another_and_before_trailing_bytes() {
        let wrapped = [&[3; 37][..], &call(permit(7)), b"builder code"].concat();
        assert!(takes_five(&wrapped, &[5], 7));
        assert!(!takes_five(&wrapped, &[5], 8));
        assert!(!takes_five(&wrapped[..200], &[5], 7));
    }

    #[test]
    fn a_call_that_is_only_appended_pays_nothing() {
        assert!(!takes_five(&call(permit(7)), &[0], 7));
        let two = [call(permit(7)), call(permit(8))].concat();
        assert!(!takes_five(&two, &[5], 8));
        assert!(takes_five(&two, &[5, 5], 8));
    }
}
