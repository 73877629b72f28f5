//! `vin-node payments write-off`.

use anyhow::{Context, bail};
use vin_support::text::excerpt;
use vin_x402::{B256, LedgerEntry};

use super::cells::say;
use super::ledger::{Ledger, is_unresolved};

pub(super) async fn run(ledger: &Ledger, id: &str) -> anyhow::Result<()> {
    let nonce = id.parse::<B256>().ok();
    let is_named = |entry: &LedgerEntry| entry.order == id || Some(entry.transfer.nonce) == nonce;
    let mut found = ledger.entries(is_named).await?;
    // A request id is free again once its sale has gone unpaid.
    if found.iter().any(is_unresolved) {
        found.retain(is_unresolved);
    } else {
        found = found.pop().into_iter().collect();
    }
    let id = excerpt(id, 80);
    let sale = match found.as_slice() {
        [] => bail!("no sale has the request id or the nonce {id:?}; see `payments --unresolved`"),
        [sale] => sale,
        several => bail!("{} sales answer to {id:?}; give the other name of one", several.len()),
    };
    let written = ledger.write_off(&sale.transfer).await;
    let transfer = written.with_context(|| format!("{id:?} is not written off"))?.transfer;
    say(format_args!(
        "Wrote off {id:?}. If the chain shows that {} paid {} units under the nonce {}, and it \
         has had no reply, you owe it a refund.",
        transfer.payer,
        transfer.amount.units(),
        transfer.nonce
    ));
    Ok(())
}
