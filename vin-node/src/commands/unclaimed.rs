//! What vouchers have earned and the escrow has not booked yet, for `vin-node payments`.

use std::collections::BTreeMap;
use std::io::{self, Write};

use serde_json::json;
use vin_x402::{Amount, Unclaimed};

use super::cells::{amount, cell};

pub(super) const COLUMNS: [&str; 8] =
    ["since", "amount", "network", "asset", "payer", "channel_id", "claim_key", "claim_by"];

pub(super) fn table(channels: &[Unclaimed], out: &mut impl Write) -> io::Result<()> {
    writeln!(
        out,
        "{:<20}  {:>14}  {:<42}  {:<66}  CLAIM BY",
        "SINCE", "AMOUNT", "PAYER", "CHANNEL"
    )?;
    for channel in channels {
        let owed = amount(channel.network, channel.asset, channel.amount);
        let [since, payer, id, claim_by] =
            ["since", "payer", "channel_id", "claim_by"].map(|name| cell(&json!(channel), name));
        writeln!(
            out,
            "{}",
            format!("{since:<20}  {owed:>14}  {payer}  {id}  {claim_by}").trim_end()
        )?;
    }
    Ok(())
}

/// One line for each token, to end the ledger's table with.
pub(super) fn totals(channels: &[Unclaimed], out: &mut impl Write) -> io::Result<()> {
    let mut totals = BTreeMap::<_, Amount>::new();
    for channel in channels {
        let total = totals.entry((channel.network, channel.asset)).or_default();
        *total = total.saturating_add(channel.amount);
    }
    for ((network, asset), total) in totals {
        let total = amount(network, asset, total);
        writeln!(
            out,
            "\nUnclaimed: {total} in vouchers; `payments --unclaimed` lists the channels."
        )?;
    }
    Ok(())
}
