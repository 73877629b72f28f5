//! The commands that write to the user's repository.

use std::path::PathBuf;
use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;
use vin_atproto::{AtUri, Cid, Did, Error, Publisher, Record, RecordKey};
use vin_cli_support::publishing::AccountArgs;
use vin_cli_support::{input, output};

use super::evidence_file::evidence_from;
use super::proof_name::ProofName;

#[derive(clap::Args)]
pub(super) struct PutArgs {
    /// A record, or a file that `sign` or `attest` wrote; - is standard input
    file: PathBuf,
    /// The record's key [default: that of the file's uri, else a new timestamp]
    #[arg(long, value_name = "KEY")]
    rkey: Option<RecordKey>,
    /// Overwrite a different record that has this key
    #[arg(long)]
    replace: bool,
    #[command(flatten)]
    account: AccountArgs,
}

#[derive(clap::Args)]
pub(super) struct LinkArgs {
    /// Your record
    #[arg(value_name = "AT-URI")]
    record: String,
    /// The proof record's at:// URI, or the DID of an endorser
    #[arg(value_parser = ProofName::parse)]
    proof: ProofName,
    #[command(flatten)]
    account: AccountArgs,
}

#[derive(clap::Args)]
pub(super) struct WithdrawArgs {
    /// Your proof record, or the record that you endorsed
    #[arg(value_name = "AT-URI")]
    record: String,
    #[command(flatten)]
    account: AccountArgs,
}

pub(super) async fn put(args: PutArgs) -> Result<()> {
    let json = input::read_value(&args.file)?;
    let publisher = args.account.publisher()?;
    let own = publisher.session().did().await?;
    let is_bare = json.get("$type").is_some();
    let evidence = evidence_from(json, is_bare.then_some(&own))?;
    let bound = &evidence.repository;
    ensure!(
        *bound == own,
        "the record is bound to {bound}, and its signatures would fail in this account, {own}"
    );
    let report = evidence.verify();
    let mut failures =
        report.attestations.iter().filter_map(|attestation| attestation.failure.as_ref());
    // A key or a proof that the file merely lacks may well be on the network.
    if let Some(failure) =
        failures.find(|failure| matches!(failure.reason, "signature_invalid" | "proof_mismatch"))
    {
        bail!("{failure}; take that entry out of \"signatures\", and sign the record again");
    }
    let rkey = args.rkey.or_else(|| Some(evidence.uri.as_ref()?.rkey().clone()));
    let uri = address_for(&evidence.record, own, rkey)?;
    output::exact(&store(&publisher, &uri, &evidence.record, args.replace).await?.uri.to_string())
}

/// Where a record goes: the collection of its `$type`, under `rkey` or a new timestamp.
pub(super) fn address_for(record: &Value, owner: Did, rkey: Option<RecordKey>) -> Result<AtUri> {
    let collection =
        record.get("$type").and_then(Value::as_str).context("the record has no $type")?.parse()?;
    let micros = SystemTime::now().duration_since(UNIX_EPOCH)?.as_micros().try_into()?;
    Ok(AtUri::new(owner, collection, rkey.unwrap_or_else(|| RecordKey::tid(micros))))
}

pub(super) async fn store(
    publisher: &Publisher,
    uri: &AtUri,
    record: &Value,
    replace: bool,
) -> Result<Record> {
    let change = |stored: Option<&Value>| match stored {
        Some(stored) if !replace && Cid::of_record(stored) != Cid::of_record(record) => {
            Err(Error::Invalid(format!(
                "{uri} holds a different record; choose another --rkey, or use `put --replace`"
            )))
        }
        _ => Ok(record.clone()),
    };
    Ok(publisher.session().update(uri, change).await?)
}

impl LinkArgs {
    async fn open(&self) -> Result<(Publisher, AtUri, AtUri)> {
        let publisher = self.account.publisher()?;
        let record = publisher.network().locate(&self.record).await?;
        let proof = self.proof.uri(Some(&record))?;
        Ok((publisher, record, proof))
    }
}

pub(super) async fn attach(args: LinkArgs) -> Result<()> {
    let (publisher, record, proof) = args.open().await?;
    publisher.attach(&record, &proof).await?;
    output::line(&format!("{record} lists {proof}"))
}

pub(super) async fn detach(args: LinkArgs) -> Result<()> {
    let (publisher, record, proof) = args.open().await?;
    publisher.detach(&record, &proof).await?;
    output::line(&format!("{record} does not list {proof}"))
}

pub(super) async fn withdraw(args: WithdrawArgs) -> Result<()> {
    let publisher = args.account.publisher()?;
    let record = publisher.network().locate(&args.record).await?;
    let (deleted, own) = (publisher.withdraw(&record).await?, publisher.session().did().await?);
    let outcome = if deleted {
        "withdrawn".to_owned()
    } else {
        format!("this account, {own}, has no such proof")
    };
    output::line(&format!("{record}: {outcome}"))
}
