//! The double's escrow for `batch-settlement`.

use std::collections::{HashMap, HashSet};

use serde_json::{Value, json};
use vin_x402::{B256, ChannelConfig, Network, Voucher};

use super::calls::parsed;

const NETWORK: Network = Network::BASE_SEPOLIA;

/// One channel.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Funds {
    pub balance: u128,
    pub claimed: u128,
    pub withdrawing: u128,
    pub withdrawing_since: u64,
    pub refund_nonce: u128,
}

#[derive(Default)]
pub(super) struct Escrow {
    pub(super) channels: HashMap<B256, Funds>,
    /// The salts of the deposits that have landed.
    deposits: HashSet<String>,
    pub(super) paid_out: u128,
    pub(super) claims: usize,
}

impl Escrow {
    /// What `/verify` says of a deposit.
    pub(super) fn judge(&self, payload: &Value, now: u64) -> Result<(), &'static str> {
        let signed = &payload["deposit"]["authorization"]["erc3009Authorization"];
        if parsed(&signed["validBefore"]).is_none_or(|end: u64| end <= now) {
            Err("invalid_batch_settlement_evm_payload_authorization_valid_before")
        } else if self.deposits.contains(&signed["salt"].to_string()) {
            Err("invalid_batch_settlement_evm_deposit_simulation_failed")
        } else {
            Ok(())
        }
    }

    /// Carries out a call of `/settle`.
    pub(super) fn apply(&mut self, payload: &Value, now: u64) -> Result<(), &'static str> {
        let units = |value: &Value| parsed::<u128>(value).ok_or("invalid_payload");
        match payload["type"].as_str().unwrap_or_default() {
            "deposit" => {
                self.judge(payload, now)?;
                let deposit = &payload["deposit"];
                let salt = &deposit["authorization"]["erc3009Authorization"]["salt"];
                self.deposits.insert(salt.to_string());
                self.funds(&payload["channelConfig"])?.balance += units(&deposit["amount"])?;
            }
            "claim" => {
                self.claim(payload)?;
                self.claims += 1;
            }
            "settle" => {
                let claimed = self.channels.values().map(|funds| funds.claimed).sum();
                if std::mem::replace(&mut self.paid_out, claimed) == claimed {
                    return Err("invalid_batch_settlement_evm_nothing_to_settle");
                }
            }
            "refund" => {
                self.claim(payload)?;
                let funds = self.funds(&payload["channelConfig"])?;
                if funds.refund_nonce != units(&payload["refundNonce"])? {
                    return Err("invalid_batch_settlement_evm_refund_simulation_failed");
                }
                funds.refund_nonce += 1;
                funds.balance -= units(&payload["amount"])?.min(funds.balance - funds.claimed);
            }
            _ => return Err("invalid_batch_settlement_evm_payload_type"),
        }
        Ok(())
    }

    /// As in the contract, one bad row fails them all.
    fn claim(&mut self, payload: &Value) -> Result<(), &'static str> {
        let read = |row: &Value| {
            let config = &row["voucher"]["channel"];
            let id = serde_json::from_value::<ChannelConfig>(config.clone()).ok()?.id(NETWORK);
            let voucher = json!({
                "channel_id": id, "channel": config, "total": row["totalClaimed"],
                "max_claimable": row["voucher"]["maxClaimableAmount"], "signature": row["signature"],
            });
            let voucher: Voucher = serde_json::from_value(voucher).ok()?;
            let total = voucher.total.units();
            (voucher.is_genuine(NETWORK) && total <= self.channels.get(&id)?.balance)
                .then_some((id, total))
        };
        let rows = payload["claims"].as_array().ok_or("invalid_payload")?;
        let rows: Option<Vec<_>> = rows.iter().map(read).collect();
        for (id, total) in rows.ok_or("invalid_batch_settlement_evm_claim_simulation_failed")? {
            let funds = self.channels.entry(id).or_default();
            funds.claimed = funds.claimed.max(total);
        }
        Ok(())
    }

    fn funds(&mut self, config: &Value) -> Result<&mut Funds, &'static str> {
        let config: ChannelConfig =
            serde_json::from_value(config.clone()).map_err(|_| "invalid_payload")?;
        Ok(self.channels.entry(config.id(NETWORK)).or_default())
    }
}
