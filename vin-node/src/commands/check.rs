//! `vin-node check`: every setting and dependency, each on its own line. It generates nothing and pays nothing.

use anyhow::anyhow;
use vin_core::SecretKey;
use vin_policies::Policies;

use super::admin::Door;
use crate::options::{Options, secret};
use crate::{node, tee};

#[derive(Default)]
struct Report {
    failed: usize,
}

impl Report {
    fn line(&mut self, name: &str, result: anyhow::Result<String>) {
        match result {
            Ok(found) => println!("ok    {name:<12} {found}"),
            Err(error) => {
                self.failed += 1;
                println!("FAIL  {name:<12} {error:#}");
            }
        }
    }
}

pub(super) async fn run(options: &Options) -> anyhow::Result<()> {
    let mut report = Report::default();
    let running = Door::find(&options.storage).await;
    report.line("listen", listen(options, running.is_some()));
    report.line("policies", policies(options));
    report.line("store", store(options, running).await);
    let attested = tee::check(&options.tee).await;
    if attested.is_empty() {
        report.line("key", key(options));
    }
    attested.into_iter().for_each(|(name, result)| report.line(name, result));
    report.line("backend", backend(options).await);
    match options.payment.terms(options.server.listen) {
        Ok(Some(terms)) => {
            report.line("payment", Ok(format!("{terms}, paid to {}", terms.config.pay_to)));
            report.line("facilitator", terms.check_facilitator().await.map(|()| "supports this network".to_owned()));
            match terms.check_chain().await {
                Some(result) => report.line("chain", result.map(|()| "is this network".to_owned())),
                None => println!(
                    "note  chain        without --rpc-url, a settlement whose answer is lost may stay unresolved"
                ),
            }
        }
        free_or_wrong => report.line("payment", free_or_wrong.map(|_| "free".to_owned())),
    }
    anyhow::ensure!(report.failed == 0, "{} of the checks failed", report.failed);
    Ok(())
}

fn listen(options: &Options, running: bool) -> anyhow::Result<String> {
    options.server.tls()?;
    let url = format!("{}://{}", options.server.scheme(), options.server.listen);
    match options.server.bind() {
        Ok(_) => Ok(format!("{url} is free")),
        Err(_) if running => Ok(format!("{url} is taken, and a node is running on this data folder")),
        Err(error) => Err(error),
    }
}

fn policies(options: &Options) -> anyhow::Result<String> {
    let policies = Policies::load(options.policies.as_deref())?;
    node::verifier(options, policies.clone())?;
    Ok(policies.iter().map(|policy| policy.id()).collect::<Vec<_>>().join(", "))
}

async fn store(options: &Options, running: Option<Door>) -> anyhow::Result<String> {
    match running.filter(|_| !options.storage.is_shared()) {
        Some(door) => drop(door.ledger(None, 1).await?),
        None => options.storage.open().await?.ping().await?,
    }
    Ok(if options.storage.is_shared() {
        "PostgreSQL".to_owned()
    } else {
        format!("sled in {}", options.storage.data_dir()?.display())
    })
}

fn key(options: &Options) -> anyhow::Result<String> {
    let (path, passphrase) = (options.key_file()?, secret("VIN_KEY_PASSPHRASE")?);
    if path.symlink_metadata().is_err() {
        return Ok(format!("none yet; the first start makes {}", path.display()));
    }
    Ok(SecretKey::load(&path, passphrase.as_deref())?.public().to_string())
}

async fn backend(options: &Options) -> anyhow::Result<String> {
    let backend = options.backend.start().await?;
    backend.check().await.map_err(|cause| anyhow!("{cause}"))?;
    Ok(format!("{} ({})", backend.models().join(", "), backend.name()))
}
