//! `vin-node self-test`: what a challenger with a reference would find. It needs no payment and signs nothing.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use vin_core::{ActionRequest, Check, Nonce};
use vin_policies::Policies;
use vin_reference::{Claim, Finding, Reference, Spec, prompts};

use super::cells::say;
use super::options::Options;
use crate::backend::Kind;
use crate::catalogue::{Catalogue, Model, Row};
use crate::pipeline;

const REFERENCE_TIMEOUT: Duration = Duration::from_secs(120);

#[derive(clap::Args)]
pub(super) struct Args {
    /// A second server with the same weights [default: each model's own backend]
    #[arg(long, value_name = "[MODEL=]URL|local")]
    reference: Option<Spec>,
    #[command(flatten)]
    options: Options,
}

pub(super) async fn run(Args { reference, options }: Args) -> anyhow::Result<()> {
    let policies = Policies::load(options.policies.as_deref())?;
    let mut rows = options.unpriced_rows()?;
    rows.retain(|row| reference.is_some() || row.spec.kind != Kind::Cocore);
    ensure!(!rows.is_empty(), "co/core cannot be its own reference; give --reference URL");
    let (mut tested, mut unmatched) = (0, 0);
    for row in rows {
        let own = own_backend(&row)?;
        let folders = row.spec.models.clone();
        let catalogue = Catalogue::start(&options.catalogue, vec![row], None).await?;
        for (place, model) in catalogue.models().enumerate() {
            let name = folders.get(place).map_or(model.upstream, String::as_str);
            let spec = match &reference {
                Some(given) if given.model.as_ref().is_some_and(|it| it != model.id) => continue,
                Some(given) => given.clone(),
                None => own.clone(),
            };
            let spec = Spec { model: Some(name.to_owned()), ..spec };
            say(format_args!(
                "{}: answering and scoring {} prompts",
                model.id,
                2 * prompts::ANSWERS
            ));
            let is_matched = test(&policies, &catalogue, &model, &spec).await;
            unmatched += usize::from(!is_matched.with_context(|| model.id.to_owned())?);
            tested += 1;
        }
    }
    ensure!(tested > 0, "--reference names a model that this node does not serve");
    if reference.is_none() {
        say(format_args!(
            "Each backend was its own reference. To compare it with a second server, give --reference."
        ));
    }
    ensure!(unmatched == 0, "{unmatched} of {tested} models would not pass a challenger's check");
    Ok(())
}

fn own_backend(row: &Row) -> anyhow::Result<Spec> {
    let url = row.spec.url.as_deref().filter(|_| row.spec.kind == Kind::Openai);
    Ok(Spec::at(url.map(Spec::root).transpose()?))
}

async fn test(
    policies: &Policies,
    catalogue: &Catalogue,
    model: &Model<'_>,
    spec: &Spec,
) -> anyhow::Result<bool> {
    let reference =
        Reference::open(spec, REFERENCE_TIMEOUT).await.context("give another --reference")?;
    let mut is_matched = true;
    for is_greedy in [true, false] {
        let mut claims = Vec::new();
        for _ in 0..prompts::ANSWERS {
            let nonce = Nonce::random()?;
            let mut request = prompts::request(&nonce.to_string(), *nonce.as_bytes(), model.id);
            let params = request.pointer_mut("/llm/params").and_then(|it| it.as_object_mut());
            if let Some(params) = params.filter(|_| !is_greedy) {
                params.remove("temperature");
            }
            claims.push(answer(policies, catalogue, ActionRequest::from_value(request)?).await?);
        }
        let measured = reference.measure(&claims, || {}).await;
        if let Some(outage) = reference.outage() {
            bail!("{outage}");
        }
        let found = reference.judge(&measured).together;
        line(if is_greedy { "temperature 0" } else { "own sampler" }, &found);
        // Challengers ask at temperature 0, and not every sampler can be replayed.
        is_matched &= found.check == Check::Pass || !is_greedy && found.check != Check::Fail;
        if is_greedy {
            let usage = Finding::worst(measured.iter().map(|it| &it.usage));
            line("token counts", &usage);
            is_matched &= usage.check != Check::Fail;
        }
    }
    Ok(is_matched)
}

async fn answer(
    policies: &Policies,
    catalogue: &Catalogue,
    request: ActionRequest,
) -> anyhow::Result<Claim> {
    let made = pipeline::try_out(policies, catalogue, Arc::new(request.clone())).await;
    let (output, provenance) = made.map_err(|error| anyhow!("{}", error.reply().message))?;
    Claim::unsigned(request, &output, provenance, policies).context("the chat policy is missing")
}

fn line(name: &str, found: &Finding) {
    let state = match found.check {
        Check::Pass => "pass",
        Check::Fail => "FAIL",
        Check::NotChecked => "not checked",
    };
    say(format_args!("  {state:<11}  {name:<13}  {}", found.detail));
}
