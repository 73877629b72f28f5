//! `vin generate`.

use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{bail, ensure};
use vin_cli_support::output::{self, remark};
use vin_cli_support::unknown_keys::{self, Misspelt};
use vin_policies::{GENERIC, Policies};

use super::delivery::{DeliveryFlags, EXIT_CODES, Text};
use super::destination::Destination;
use super::paying::PaymentFlags;
use super::request::RequestFlags;
use super::unused_inputs;
use crate::served_policies::ServedPolicies;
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
    let node = NodeUrl::typed(&url)?;
    let policy = payment.policy()?;
    let mut client = payment.apply(delivery.client()?)?;
    let policies = delivery.judging.policies()?;
    let mut order = request.order(node, &policies)?;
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

    let misspelt = review(&client, &order, &policies).await?;
    if misspelt.is_some() {
        // A free node still answers, and a payment that is already out is still finished.
        client.payer = None;
    }

    let (outcome, text) = match request.stream {
        true => {
            ensure!(
                delivery.out.as_deref() != Some(Path::new("-")),
                "--stream and --out - both write to standard output; drop one"
            );
            watch(client, order).await?
        }
        false => {
            let mut outcome = client.generate(order.clone()).await;
            if let Some(served) = other_policies(&client, &order, &outcome).await {
                let order = request.under_another_policy(order, &served, &policies)?;
                let chosen = order.request().policy_id();
                delivery.note(&format!("the node does not serve {GENERIC}; using {chosen}"));
                outcome = client.generate(order).await;
            }
            (outcome, Text::Unseen)
        }
    };
    if let (Err(Error::NoPayer(_)), Some(misspelt)) = (&outcome, misspelt) {
        bail!("not paying: {misspelt}\ncorrect the key, or rename it if it is your own");
    }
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

/// Warns of all in the request that has no effect, and gives the first key that looks misspelt.
async fn review(
    client: &Client,
    order: &Order,
    policies: &Policies,
) -> anyhow::Result<Option<Misspelt>> {
    let request = order.request();
    let policy = policies.get(request.policy_id());
    let schema = match policy {
        Some(policy) => policy.input_schema(),
        None => {
            let served = ServedPolicies::of(&client.transport, order.node()).await;
            served.get(request.policy_id()).map(|it| it.inputs.clone()).unwrap_or_default()
        }
    };
    let declared = unknown_keys::declared(&schema);
    unknown_keys::without_effect(request.as_json(), &declared).iter().for_each(output::warning);
    unused_inputs::warnings(request, policy, &declared).iter().for_each(output::warning);
    if let Some(name) = unused_inputs::blank_prompt(request.inputs(), &declared) {
        bail!("the prompt is empty; write what to ask in inputs.{name}");
    }
    Ok(unknown_keys::check_request(request.as_json(), &declared).err())
}

/// What the node serves, if the order failed unpaid for a policy that the user did not choose.
async fn other_policies(
    client: &Client,
    order: &Order,
    outcome: &Result<Generation, Error>,
) -> Option<ServedPolicies> {
    let is_refused = match outcome {
        Err(Error::Refused(refusal)) => refusal.status == 403,
        other => matches!(other, Err(Error::PolicyNotListed)),
    };
    if !(is_refused && order.has_default_policy) {
        return None;
    }
    let served = ServedPolicies::of(&client.transport, order.node()).await;
    served.rules_out(GENERIC).then_some(served)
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
