//! `vin generate`.

use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::ensure;

use super::delivery::{DeliveryFlags, EXIT_CODES, Text};
use super::destination::Destination;
use super::output::{self, remark};
use super::paying::PaymentFlags;
use super::request::RequestFlags;
use crate::{Client, Error, Generation, NodeUrl, Order};

#[derive(clap::Args)]
#[command(after_help = format!("The payer's key is VIN_PAYER_KEY (hex), or the file that VIN_PAYER_KEY_FILE names.\n{EXIT_CODES}"))]
pub(super) struct Args {
    /// The node, such as http://127.0.0.1:3402
    url: String,
    #[command(flatten, next_help_heading = "Request")]
    request: RequestFlags,
    #[command(flatten, next_help_heading = "Reply")]
    delivery: DeliveryFlags,
    #[command(flatten, next_help_heading = "Payment")]
    payment: PaymentFlags,
}

pub(super) async fn run(
    Args { url, request, delivery, payment }: Args,
) -> anyhow::Result<ExitCode> {
    // Parsed here rather than by clap, which would quote a URL with a password in it.
    let node: NodeUrl = url.parse()?;
    let policy = payment.policy()?;
    let client = payment.apply(delivery.client()?)?;
    let mut order = request.order(node, &delivery.judging.policies()?)?;
    if let Some(key) = delivery.judging.node_key {
        order = order.signed_by(key);
    }
    delivery.judging.check_attainable(order.request().policy_id())?;
    let destination = Destination::prepare(delivery.out.as_deref())?;
    ensure!(
        !request.file().is_some_and(|file| destination.would_replace(file)),
        "--out would replace the request file"
    );
    order.out = destination.absolute();

    let (outcome, text) = match request.stream {
        true => {
            ensure!(
                delivery.out.as_deref() != Some(Path::new("-")),
                "--stream and --out - both write to standard output; drop one"
            );
            watch(client, order).await?
        }
        false => (client.generate(order).await, Text::Unseen),
    };
    match &outcome {
        Err(Error::NoPayer(challenge)) => match challenge.select(&policy) {
            Ok(quote) => {
                let token = quote.token();
                remark(&format!(
                    "the price is {} {} on {}",
                    quote.amount().to_decimal(token.decimals),
                    token.name,
                    token.network
                ));
            }
            Err(cause) => remark(&cause.to_string()),
        },
        Err(Error::Refused(refusal)) if refusal.status == 400 && is_model_inherited(&request) => {
            remark("note: the request names the model in VIN_MODEL, which vin-node reads too");
        }
        _ => {}
    }
    delivery.deliver(outcome, &destination, text).map(ExitCode::from)
}

/// Places the order, and prints the text as it comes. A paid node may send it only at the end.
async fn watch(client: Client, order: Order) -> anyhow::Result<(Result<Generation, Error>, Text)> {
    let has_printed = Arc::new(AtomicBool::new(false));
    let printed = has_printed.clone();
    let client = client.on_text(move |text| {
        printed.fetch_or(!text.is_empty(), Ordering::Relaxed);
        let _reported_with_the_last_line = output::piece(text);
    });
    let outcome = client.generate(order).await;
    if !has_printed.load(Ordering::Relaxed) {
        return Ok((outcome, Text::Unseen));
    }
    output::exact("")?;
    if outcome.as_ref().is_err_and(|error| !matches!(error, Error::Rejected(_))) {
        remark("the text above is unfinished, and nothing signs it");
    }
    Ok((outcome, Text::Streamed))
}

fn is_model_inherited(request: &RequestFlags) -> bool {
    request.model.is_some() && request.model == std::env::var("VIN_MODEL").ok()
}
