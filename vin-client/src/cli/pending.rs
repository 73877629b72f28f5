//! `vin pending` and `vin resume`.

use std::path::Path;
use std::process::ExitCode;

use anyhow::{Context, ensure};
use serde_json::{Value, json};
use vin_cli_support::output::{self, remark};
use vin_summary::price;
use vin_support::text::excerpt;

use super::delivery::{DeliveryFlags, EXIT_CODES, FAILED, JournalFlags, Text};
use super::destination::Destination;
use crate::{Error, JournalError, Pending};

#[derive(clap::Args)]
pub(super) struct ListArgs {
    /// Give this payment up: its reply is lost, and the node can still settle it until it expires
    #[arg(long, value_name = "ID")]
    forget: Option<String>,
    /// Print the list as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    journal: JournalFlags,
}

#[derive(clap::Args)]
#[command(after_help = EXIT_CODES)]
pub(super) struct ResumeArgs {
    /// Which payments, as `vin pending` names them [default: all]
    #[arg(value_name = "ID")]
    ids: Vec<String>,
    #[command(flatten)]
    delivery: DeliveryFlags,
}

pub(super) fn list(args: &ListArgs) -> anyhow::Result<ExitCode> {
    let journal = args.journal.open()?;
    if let Some(id) = &args.forget {
        journal.forget(id)?;
        remark(&format!("forgot {id}"));
        return Ok(ExitCode::SUCCESS);
    }
    let (mut all, mut code) = (Vec::new(), 0);
    for id in journal.ids()? {
        match journal.get(&id) {
            Ok(pending) => all.extend(pending),
            Err(error) => {
                output::error(&error);
                code = FAILED;
            }
        }
    }
    all.sort_by_key(|pending| pending.payment.signed_at);
    match (args.json, all.is_empty()) {
        (true, _) => output::json(&all.iter().map(as_json).collect::<Value>())?,
        (false, true) if code == 0 => remark("no payment is unfinished"),
        (false, _) => all.iter().try_for_each(|pending| output::line(&describe(pending)))?,
    }
    Ok(code.into())
}

pub(super) async fn resume(ResumeArgs { ids, delivery }: ResumeArgs) -> anyhow::Result<ExitCode> {
    let takes_all = ids.is_empty();
    let ids = if takes_all { delivery.journal.open()?.ids()? } else { ids };
    if ids.is_empty() {
        remark("no payment is unfinished");
        return Ok(ExitCode::SUCCESS);
    }
    let is_one_file = delivery.out.as_ref().is_some_and(|out| out.as_os_str() != "-");
    ensure!(
        ids.len() == 1 || !is_one_file,
        "--out holds one bundle, and there are {}; name one ID",
        ids.len()
    );

    let (client, mut worst) = (delivery.client()?, 0);
    for id in &ids {
        let Ok(destination) =
            prepare(&delivery, id).inspect_err(|error| output::error(error.as_ref()))
        else {
            worst = worst.max(FAILED);
            continue;
        };
        match client.resume_signed_by(id, delivery.judging.node_key).await {
            Err(Error::Journal(JournalError::Busy(_) | JournalError::Unknown(_))) if takes_all => {
                remark(&format!("{id} is with another run"));
            }
            outcome => {
                let code = delivery
                    .deliver(outcome, &destination, Text::Unseen)
                    .inspect_err(|error| output::error(error.as_ref()));
                worst = worst.max(code.unwrap_or(FAILED));
            }
        }
    }
    Ok(worst.into())
}

/// Where this purchase goes: to `--out`, or else to the `--out` that it was begun with.
fn prepare(delivery: &DeliveryFlags, id: &str) -> anyhow::Result<Destination> {
    // Resuming reports an entry that is missing or damaged.
    let order = delivery.journal.open()?.get(id).ok().flatten().map(|pending| pending.order);
    order
        .iter()
        .try_for_each(|order| delivery.judging.check_attainable(order.request.policy_id()))?;
    match (&delivery.out, order.and_then(|order| order.out)) {
        (None, Some(first)) => Destination::prepare(Some(Path::new(&first))).with_context(|| {
            format!("{id} cannot be saved where it was first meant to go; name a file with --out")
        }),
        (out, _) => Destination::prepare(out.as_deref()),
    }
}

fn describe(Pending { id, order, payment, reply, .. }: &Pending) -> String {
    let now = vin_support::now();
    let state = match (reply, payment.valid_before.saturating_sub(now)) {
        (Some(_), _) => "answered".to_owned(),
        (None, _) if payment.channel_id().is_some() => {
            "a voucher that may have been charged".to_owned()
        }
        (None, 0) => "expired, and may have been charged".to_owned(),
        (None, left) => format!("good for {left} s more"),
    };
    let (age, inputs) = (
        now.saturating_sub(payment.signed_at) / 60,
        excerpt(&order.request.inputs().to_string(), 100),
    );
    format!(
        "{id}  {}\n  {}, signed {age} min ago, {state}\n  {inputs}",
        order.node,
        price(&payment.transfer)
    )
}

/// Without the signature, which would let a reader of this output spend the authorization.
fn as_json(Pending { id, order, payment, reply, .. }: &Pending) -> Value {
    json!({
        "id": id, "node": order.node, "request": order.request, "transfer": payment.transfer, "scheme": payment.scheme,
        "signed_at": payment.signed_at, "valid_before": payment.valid_before, "answered": reply.is_some(),
    })
}
