//! `vin tee`: attestation reports.

mod findings;
mod source;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, bail};
use vin_cli_support::input::{VerifyFlags, malformed, read_trust};
use vin_cli_support::output::{self, UNSURE};
use vin_cli_support::verdict;
use vin_core::NodeKey;
use vin_support::text::printable;
use vin_tee::{Expected, Pccs, Report, TrustDraft, Verifier};
use vin_verify::At;

use self::findings::Findings;
use self::source::{Found, NoReport, Source};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Check that a node's key lives in a CVM that you trust
    Verify(VerifyArgs),
    /// Draft a trust file from a report, on standard output, for you to confirm
    Trust(TrustArgs),
}

#[derive(clap::Args)]
struct ReportArgs {
    /// A report, a /v1/attestation reply, a bundle, - for standard input, or a node's URL
    report: PathBuf,
    /// Fetch today's collateral from this PCCS, in place of the report's own
    #[arg(long, value_name = "URL")]
    fetch_collateral: Option<String>,
}

#[derive(clap::Args)]
struct VerifyArgs {
    #[command(flatten)]
    report: ReportArgs,
    /// The key that the quote must bind [default, for a URL only: the one at /health]
    #[arg(long, value_name = "KEY", allow_hyphen_values = true)]
    node_key: Option<NodeKey>,
    /// The apps, OS images and key providers that you accept. Without it no report is valid
    #[arg(long, value_name = "FILE")]
    trust: Option<PathBuf>,
    /// The nonce that the report was requested with [default, for a URL: a random one]
    #[arg(long, value_name = "HEX", value_parser = nonce)]
    nonce: Option<[u8; 32]>,
    #[command(flatten)]
    flags: VerifyFlags,
}

#[derive(clap::Args)]
struct TrustArgs {
    #[command(flatten)]
    report: ReportArgs,
    /// Judge the collateral at this Unix time, or as of when it was `issued` [default: now]
    #[arg(long, value_name = "UNIX|issued")]
    at: Option<At>,
    /// Print the measured app, with its Compose file and scripts, in place of the draft
    #[arg(long)]
    show_app: bool,
}

fn nonce(text: &str) -> Result<[u8; 32], &'static str> {
    hex::FromHex::from_hex(text.trim()).or(Err("write 32 bytes as 64 hex digits"))
}

pub(crate) async fn run(args: Args) -> anyhow::Result<ExitCode> {
    match args.command {
        Command::Verify(args) => verify(args).await,
        Command::Trust(args) => draft(args).await,
    }
}

async fn verify(args: VerifyArgs) -> anyhow::Result<ExitCode> {
    let trust = read_trust(args.trust.as_deref())?;
    let source = Source::new(&args.report.report)?;
    let (node_key, nonce) = match (&source, args.node_key) {
        (Source::File(_), None) => bail!("name the key that the quote must bind: --node-key KEY"),
        (Source::File(_), Some(key)) => (key, args.nonce),
        (Source::Node(url), key) => {
            let key = if let Some(key) = key { key } else { source::stated_key(url).await? };
            (key, Some(args.nonce.map_or_else(source::random_nonce, Ok)?))
        }
    };
    let found = match args.report.load(&source, nonce).await? {
        Ok(found) => found,
        Err(cause) => return verdict::print(&malformed(cause.to_string()), args.flags.json, &[]),
    };
    let at = judged_at(Some(args.flags.at()), &found.report);
    let expected = Expected::new(node_key.as_bytes(), at);
    let result = Verifier::default()
        .verify(&found.report.to_bytes(), &expected.nonce(nonce).trust(trust.as_ref()));

    let mut findings = Findings::new(&result, found.measurement.as_deref());
    if args.node_key.is_none() {
        findings.note(format!(
            "the node says that its key is {node_key}; pin that one with --node-key"
        ));
    }
    if args.flags.unix().is_none() {
        findings.note(
            "judged as of when the collateral was issued: Intel's later advisories do not count"
                .to_owned(),
        );
    }
    if found.in_bundle {
        findings.note(
            "only the report was checked, not the receipt or the text; `vin verify` checks those"
                .to_owned(),
        );
    }
    if let Some(advice) = args.report.advice(&found.report, at) {
        findings.note(advice.to_owned());
    }
    findings.print(args.flags.json)
}

async fn draft(args: TrustArgs) -> anyhow::Result<ExitCode> {
    let source = Source::new(&args.report.report)?;
    let Found { report, .. } = args.report.load(&source, None).await??;
    let at = judged_at(args.at, &report);
    let draft = match TrustDraft::new(&report, at) {
        Ok(draft) => draft,
        Err(error) => {
            output::error(&error);
            if let Some(advice) = args.report.advice(&report, at) {
                output::remark(advice);
            }
            return Ok(verdict::exit_code(false));
        }
    };
    output::exact(
        if args.show_app { readable(&draft.app_compose) } else { draft.text }.trim_end(),
    )?;
    for warning in &draft.warnings {
        output::remark(&format!("{UNSURE}warning:{UNSURE:#} {warning}"));
    }
    if !args.show_app {
        output::remark(
            "This draft only repeats what the node runs. Confirm the app, the OS and the key provider, as its \
             CONFIRM comments say, before you use it.",
        );
    }
    Ok(ExitCode::SUCCESS)
}

/// `app-compose.json` with its embedded files on lines of their own.
fn readable(app_compose: &str) -> String {
    let Ok(serde_json::Value::Object(members)) = vin_core::json::parse(app_compose.as_bytes())
    else {
        return printable(app_compose);
    };
    let member = |(key, value): (&String, &serde_json::Value)| match value
        .as_str()
        .filter(|text| text.contains('\n'))
    {
        Some(text) => format!("{key:?}:\n    {}\n", text.trim_end().replace('\n', "\n    ")),
        None => format!("{key:?}: {value}\n"),
    };
    printable(&members.iter().map(member).collect::<String>())
}

/// A quote has no date, so `issued` is the first second of its collateral and certificates.
fn judged_at(at: Option<At>, report: &Report) -> u64 {
    match at {
        Some(At::Unix(time)) => Some(time),
        Some(At::Issued) => report.valid_from(),
        _ => None,
    }
    .unwrap_or_else(vin_support::now)
}

impl ReportArgs {
    /// The way out when the report's own collateral is missing or has expired.
    fn advice(&self, report: &Report, at: u64) -> Option<&'static str> {
        match report.collateral() {
            _ if self.fetch_collateral.is_some() => None,
            None => Some("--fetch-collateral URL gets the missing collateral from a PCCS"),
            Some(held) => (held.validity()?.end <= at).then_some(
                "--fetch-collateral URL gets today's collateral, and --at issued judges by the old",
            ),
        }
    }

    /// The inner error is JSON that holds no report.
    async fn load(
        &self,
        source: &Source,
        nonce: Option<[u8; 32]>,
    ) -> anyhow::Result<Result<Found, NoReport>> {
        let pccs = self
            .fetch_collateral
            .as_deref()
            .map(Pccs::new)
            .transpose()
            .context("--fetch-collateral")?;
        Ok(match (source.load(nonce).await?, pccs) {
            (Ok(found), Some(pccs)) => {
                let collateral = pccs.fetch(&found.report).await?;
                Ok(Found { report: found.report.with_collateral(Some(collateral)), ..found })
            }
            (found, _) => found,
        })
    }
}
