//! `vin-node check`: every setting and dependency, each on its own line. It pays nothing, and has each
//! model write a few tokens.

use std::sync::Arc;
use std::time::Duration;

use anyhow::anyhow;
use jiff::{SignedDuration, Timestamp};
use vin_core::Tariff;
use vin_store::Store;

use super::admin::AdminEndpoint;
use super::cells::say;
use super::options::Options;
use super::start;
use crate::catalogue::{Catalogue, Model, Row, Source};
use crate::error::ApiError;
use crate::payment::Terms;
use crate::server::Certificate;
use crate::{identity, pipeline, tee};

/// A server may load its model at the first call.
const GENERATION_TIMEOUT: Duration = Duration::from_secs(120);
/// Certificates are usually renewed well before this much is left.
const RENEWAL_OVERDUE: SignedDuration = SignedDuration::from_hours(14 * 24);

#[derive(clap::Args)]
#[group(skip)]
pub(super) struct Args {
    /// Also try each co/core model, which co/core bills as a job
    #[arg(long)]
    allow_billed: bool,
    #[command(flatten)]
    options: Options,
}

#[derive(Default)]
struct Report {
    failed: usize,
}

impl Report {
    fn line(&mut self, name: &str, result: anyhow::Result<String>) {
        match result {
            Ok(found) => say(format_args!("ok    {name:<12} {found}")),
            Err(error) => {
                self.failed += 1;
                say(format_args!("FAIL  {name:<12} {error:#}"));
            }
        }
    }
}

/// A line on something that neither passed nor failed.
fn note(name: &str, text: &str) {
    say(format_args!("note  {name:<12} {text}"));
}

/// A line on something that is allowed, but probably not meant.
fn warn(name: &str, text: &str) {
    say(format_args!("warn  {name:<12} {text}"));
}

pub(super) async fn run(Args { allow_billed, options }: &Args) -> anyhow::Result<()> {
    let mut report = Report::default();
    let running = AdminEndpoint::find(&options.storage).await;
    report.line("listen", listen(options, running.is_some()));
    if let Some(certificate) = options.server.certificate().transpose() {
        tls(certificate, &mut report);
    }
    report.line("policies", policies(options));
    let opened = store(options, running).await;
    let store = opened.as_ref().ok().cloned().flatten();
    report.line("store", opened.and_then(|_| store_name(options)));
    let attested = tee::check(&options.tee).await;
    if attested.is_empty() {
        report.line("key", key(options, store.as_deref()).await);
    }
    attested.into_iter().for_each(|(name, result)| report.line(name, result));
    let terms = options.payment.terms(options.server.listen);
    // A mistake in the flags' prices is reported once, below.
    let rows = if terms.is_ok() { options.rows() } else { options.unpriced_rows() };
    let rows = rows.map_err(|error| report.line("models", Err(error))).unwrap_or_default();
    let name = |row: &Row| {
        row.id
            .clone()
            .or_else(|| row.spec.models.first().cloned())
            .unwrap_or_else(|| "--model".to_owned())
    };
    let tariffs: Vec<_> = rows.iter().filter_map(|row| Some((name(row), row.tariff?))).collect();
    let tariffs: Vec<_> = tariffs.iter().map(|(id, tariff)| (id.as_str(), *tariff)).collect();
    for row in rows {
        if let Err(error) = backend(options, row, *allow_billed, &mut report).await {
            report.line("backend", Err(error));
        }
    }
    match terms {
        Ok(Some(terms)) => payment(&terms, &tariffs, &mut report).await,
        free_or_wrong => report.line("payment", free_or_wrong.map(|_| "free".to_owned())),
    }
    anyhow::ensure!(report.failed == 0, "{} of the checks failed", report.failed);
    Ok(())
}

async fn payment(terms: &Terms, models: &[(&str, Tariff)], report: &mut Report) {
    if !models.is_empty() {
        report.line("payment", Ok(terms.summary(models)));
    }
    let tariffs: Vec<_> = models.iter().map(|(_, tariff)| *tariff).collect();
    terms.price_warning(&tariffs).into_iter().for_each(|text| warn("price", &text));
    let supported = terms.check_facilitator().await;
    report.line("facilitator", supported.map(|()| "supports this network".to_owned()));
    if terms.config.chain.is_none() {
        return note("chain", Terms::WITHOUT_CHAIN);
    }
    if let Err(error) = terms.check_chain().await {
        return report.line("chain", Err(error));
    }
    report.line("chain", Ok("is this network".to_owned()));
    terms.payee_warning().await.into_iter().for_each(|text| warn("payee", &text));
}

fn listen(options: &Options, running: bool) -> anyhow::Result<String> {
    let url = format!("{}://{}", options.server.scheme(), options.server.listen);
    match options.server.bind() {
        Ok(_) => Ok(format!("{url} is free")),
        Err(_) if running => {
            Ok(format!("{url} is taken, and a node is running on this data folder"))
        }
        Err(error) => Err(error),
    }
}

fn tls(certificate: anyhow::Result<Certificate>, report: &mut Report) {
    let now = Timestamp::now();
    match certificate.and_then(|it| it.check_dates(now).map(|()| it.valid_until)) {
        Ok(until) if now.duration_until(until) < RENEWAL_OVERDUE => {
            warn("tls", &format!("the certificate expires on {until}; renew it, then send SIGHUP"));
        }
        until => report.line("tls", until.map(|until| format!("valid until {until}"))),
    }
}

fn policies(options: &Options) -> anyhow::Result<String> {
    let (policies, _) = start::policies(options)?;
    Ok(policies.iter().map(|policy| policy.id()).collect::<Vec<_>>().join(", "))
}

/// The store, unless a running node holds it.
async fn store(
    options: &Options,
    running: Option<AdminEndpoint>,
) -> anyhow::Result<Option<Arc<dyn Store>>> {
    if let Some(endpoint) = running.filter(|_| !options.storage.is_shared()) {
        return endpoint.ledger(None, 1).await.map(|_| None);
    }
    let store = options.storage.open().await?;
    store.ping().await?;
    Ok(Some(store))
}

fn store_name(options: &Options) -> anyhow::Result<String> {
    let storage = &options.storage;
    Ok(if storage.is_shared() {
        "PostgreSQL".to_owned()
    } else {
        format!("sled in {}", storage.data_dir()?.display())
    })
}

async fn key(options: &Options, store: Option<&dyn Store>) -> anyhow::Result<String> {
    if let Some(warning) = options.identity.warning() {
        warn("key", warning);
    }
    Ok(match identity::find(&options.identity, &options.storage, store).await? {
        Some(key) => key.public().to_string(),
        None => format!(
            "none yet; the first start makes {}",
            options.identity.key_file(&options.storage)?.display()
        ),
    })
}

async fn backend(
    options: &Options,
    row: Row,
    allow_billed: bool,
    report: &mut Report,
) -> anyhow::Result<()> {
    let settings = row.spec.setting_names;
    let catalogue = Catalogue::start(&options.catalogue, vec![row], None).await?;
    for source in catalogue.sources() {
        listing(source, settings, report).await?;
    }
    for Model { id, source, .. } in catalogue.models() {
        if source.kind.is_billed() && !allow_billed {
            note(
                "model",
                &format!("{id} is not tried, since co/core bills it; add --allow-billed"),
            );
        } else {
            report.line("model", generation(&catalogue, id).await);
        }
    }
    Ok(())
}

async fn listing(
    source: &Source,
    [model, url]: [&str; 2],
    report: &mut Report,
) -> anyhow::Result<()> {
    source.backend.warning().into_iter().for_each(|text| warn("backend", text));
    let doubt =
        source.check().await.map_err(|failure| match source.backend.is_known_to_fail() {
            true => anyhow!(failure),
            false => anyhow!("{failure} (see {url} and {model})"),
        })?;
    match doubt {
        Some(doubt) => note("backend", &format!("{doubt}; see {model}")),
        None => report.line("backend", Ok(source.to_string())),
    }
    Ok(())
}

async fn generation(catalogue: &Catalogue, id: &str) -> anyhow::Result<String> {
    match pipeline::try_model(catalogue, id, GENERATION_TIMEOUT).await {
        Some(Ok(())) => Ok(format!("{id} answers")),
        Some(Err(error)) => Err(anyhow!("{id}: {}", ApiError::from(error).reply().message)),
        None => Err(anyhow!("{id}: no answer within {GENERATION_TIMEOUT:?}")),
    }
}
