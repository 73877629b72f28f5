//! `vin publish`: a receipt or a score, to a PDS.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use serde_json::{Value, json};
use vin_atproto::Signed;
use vin_cli_support::publishing::PublishArgs;
use vin_cli_support::{input, output};
use vin_core::posw::Score;
use vin_core::{Bundle, Failure, Receipt};
use vin_support::files::display_name;
use vin_support::text::excerpt;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A bundle, a receipt or a score; - is standard input. Of a bundle, only the receipt is published
    file: PathBuf,
    /// Print the record that would become public, and send nothing
    #[arg(long)]
    dry_run: bool,
    /// Print {uri, cid} instead of the at:// URI
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    publishing: PublishArgs,
}

pub(crate) async fn run(args: Args) -> Result<ExitCode> {
    let name = display_name(&args.file);
    let signed = match checked(input::read_value(&args.file)?).with_context(|| name.clone())? {
        Ok(signed) => signed,
        Err(failure) => {
            output::remark(&format!(
                "{name} is not published: {}",
                excerpt(&failure.to_string(), 600)
            ));
            return Ok(ExitCode::FAILURE);
        }
    };
    if args.dry_run {
        output::json(&signed.to_record(args.publishing.authority())?)?;
        return Ok(ExitCode::SUCCESS);
    }
    let (publisher, signer) = args.publishing.open(None)?;
    let record = publisher
        .publish(&signed, &signer)
        .await
        .context("not published; it is safe to run this again")?;
    match args.json {
        true => output::json(&json!({"uri": record.uri, "cid": record.cid})),
        false => output::exact(&record.uri.to_string()),
    }?;
    Ok(ExitCode::SUCCESS)
}

/// What the file holds, if its signature does. Its age does not matter: a record is an archive.
fn checked(json: Value) -> Result<Result<Signed, Failure>> {
    let receipt = |receipt: &Receipt| {
        receipt.check_signature().map(|()| Signed::Receipt(receipt.as_json().clone()))
    };
    Ok(match json.get("schema").and_then(Value::as_str) {
        Some(_) if vin_core::posw::is_named_by(&json) => {
            Score::from_value(json.clone())?.check_signature().map(|()| Signed::Score(json))
        }
        Some(_) => receipt(&Receipt::from_value(json)?),
        None => {
            let bundle = Bundle::from_value(json)?;
            let own = bundle.receipt.check_request(&bundle.request);
            own.and(bundle.receipt.check_clean_text(&bundle.output.clean_text))
                .and(receipt(&bundle.receipt))
        }
    })
}
