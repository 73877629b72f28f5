//! `vin cocore`: co/core records.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, anyhow, bail};
use serde_json::Value;
use vin_atproto::{Did, DidDocument};
use vin_cli_support::output::{self, BAD, GOOD, UNSURE};
use vin_cli_support::publishing::NetworkArgs;
use vin_cli_support::{input, verdict};
use vin_cocore::{
    Check, Evidence, Fetcher, Finding, Outcome, RecordSet, Report, Severity, TrustLevel, Verifier,
};
use vin_support::files::{self, display_name, read_text};
use vin_support::text::excerpt;
use vin_verify::At;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Check a provider's receipt or an exchange's record, and the records around it. Exits 0 if valid, 1 if not, 2 if it cannot be read
    Verify(Verify),
}

#[derive(clap::Args)]
struct Verify {
    /// A file of records or a VIN bundle (`-` is standard input; no network is used), or a record's at:// URI
    #[arg(value_name = "FILE|AT-URI")]
    source: PathBuf,
    /// Judge as if charged at this Unix time, or as of when the receipt was `issued`
    #[arg(long, value_name = "UNIX|issued", default_value = "issued")]
    at: At,
    /// Print the verdict as JSON
    #[arg(long)]
    json: bool,
    /// The exact text that was sent, as co/core hashes it
    #[arg(long, value_name = "FILE")]
    input_file: Option<PathBuf>,
    /// The exact text that the provider answered
    #[arg(long, value_name = "FILE")]
    answer_file: Option<PathBuf>,
    /// With an at:// URI: also fetch this settlement, refund or dispute, and the records that it names
    #[arg(long, value_name = "AT-URI")]
    settlement: Option<String>,
    /// Keep the evidence in this new file, since owners can delete their records
    #[arg(long, value_name = "FILE")]
    save_evidence: Option<PathBuf>,
    /// Trust this DID document of a provider, brokerage or exchange
    #[arg(long, value_name = "FILE", help_heading = "Trust")]
    did_document: Vec<PathBuf>,
    /// Accept only this provider
    #[arg(long, value_name = "DID", value_delimiter = ',', help_heading = "Trust")]
    provider: Vec<Did>,
    /// Trust this brokerage's countersignature, and no other [default: co/core's]
    #[arg(long, value_name = "DID", value_delimiter = ',', help_heading = "Trust")]
    brokerage: Vec<Did>,
    /// The least trust level accepted: self-attested or hardware-attested
    #[arg(long, value_name = "LEVEL", default_value_t, help_heading = "Trust")]
    min_trust: TrustLevel,
    /// Fail unless this check was made
    #[arg(long, value_name = "CHECK", value_delimiter = ',', help_heading = "Trust")]
    require: Vec<Check>,
    #[command(flatten)]
    network: NetworkArgs,
}

pub(crate) async fn run(Args { command: Command::Verify(args) }: Args) -> anyhow::Result<ExitCode> {
    let mut verifier = args.verifier()?;
    let mut set =
        match args.source.to_str().map(str::trim).filter(|source| source.starts_with("at://")) {
            Some(address) => {
                let set = args.fetch(address, &verifier).await?;
                verifier = verifier.allow_documents(set.did_documents.values());
                set
            }
            None if args.settlement.is_some() => {
                bail!("--settlement needs an at:// URI; a file holds it in `records`")
            }
            None => match input::read_json(&args.source)?.map(|json| records_in(&json)) {
                Ok(Ok(set)) => set,
                Ok(Err(cause)) => {
                    return verdict::print(&input::malformed(cause.to_string()), args.json, &[]);
                }
                Err(malformed) => return verdict::print(&malformed, args.json, &[]),
            },
        };
    if args.input_file.is_some() || args.answer_file.is_some() {
        let work = set
            .work
            .as_mut()
            .context("there is no receipt to compare the prompt or the answer with")?;
        work.input = args.input_file.as_deref().map(read_text).transpose()?.or(work.input.take());
        work.output =
            args.answer_file.as_deref().map(read_text).transpose()?.or(work.output.take());
    }
    if let Some(path) = &args.save_evidence {
        let saved = files::create(path, &serde_json::to_vec_pretty(&set)?);
        saved.with_context(|| format!("cannot create {}", path.display()))?;
    }

    let issued = set.work.as_ref().and_then(Evidence::completed_at);
    let at = if let At::Unix(at) = args.at { Some(at) } else { issued };
    let mut report = verifier.verify_set(&set, at.unwrap_or_else(vin_support::now));
    // A list of providers means nothing if the records may name any of them.
    let implied = (!args.provider.is_empty()).then_some(Check::ProviderIdentity);
    args.require.iter().copied().chain(implied).for_each(|check| report.require(check));
    if args.json { output::json(&report) } else { output::line(&render(&report)) }?;
    Ok(verdict::exit_code(report.is_valid()))
}

impl Verify {
    fn verifier(&self) -> anyhow::Result<Verifier> {
        let mut verifier = Verifier::default();
        verifier.min_trust = self.min_trust;
        verifier.providers.clone_from(&self.provider);
        verifier.brokerages.clone_from(&self.brokerage);
        verifier.did_documents =
            self.did_document.iter().map(|path| read_document(path)).collect::<Result<_, _>>()?;
        Ok(verifier)
    }

    async fn fetch(&self, address: &str, verifier: &Verifier) -> anyhow::Result<RecordSet> {
        let network = self.network.network()?;
        let fetcher = Fetcher::new(network.clone());
        let mut set = RecordSet::default();
        for address in [Some(address), self.settlement.as_deref()].into_iter().flatten() {
            fetcher.add_record(&mut set, &network.locate(address).await?, verifier).await?;
        }
        Ok(set)
    }
}

pub(super) fn read_document(path: &Path) -> anyhow::Result<DidDocument> {
    input::read_value(path)?.try_into().with_context(|| display_name(path))
}

fn records_in(json: &Value) -> anyhow::Result<RecordSet> {
    let bundle = json.get(vin_core::Bundle::CHAT_FIELD).unwrap_or(json);
    let carried = bundle.pointer("/proof_bundle/cocore").filter(|_| json.get("records").is_none());
    if carried.is_none()
        && json.get("records").is_none()
        && bundle.pointer("/receipt/node_pubkey").is_some()
    {
        bail!("this bundle holds no co/core records; use `vin verify`");
    }
    RecordSet::from_json(carried.unwrap_or(json)).map_err(|cause| {
        anyhow!("{cause}; expected {{\"records\": {{\"receipt\", \"job\", \"attestation\"}}}}, or records of an exchange")
    })
}

fn render(report: &Report) -> String {
    // A check of a record that the evidence lacks has no reason, and no row.
    let applies = |(check, outcome): &(&Check, &Outcome)| {
        **outcome != Outcome::NotChecked || report.not_checked.contains_key(check)
    };
    let shown: Vec<_> = report.checks.iter().filter(applies).collect();
    let width = shown.iter().map(|(check, _)| check.name().len()).max().unwrap_or(0);
    let row = |(check, outcome): (&Check, &Outcome)| {
        let state = match outcome {
            Outcome::Pass => vin_core::Check::Pass,
            Outcome::Fail => vin_core::Check::Fail,
            Outcome::NotChecked => vin_core::Check::NotChecked,
        };
        let words = report.not_checked.get(check).map_or(claim(*check), String::as_str);
        verdict::row(state, check.name(), width, words)
    };
    let mut lines: Vec<_> = shown.iter().copied().map(row).chain([String::new()]).collect();
    lines.extend(report.work.iter().filter(|_| report.is_valid()).map(|work| {
        let (level, tier) = (work.appraisal.trust_level, work.appraisal.tier);
        format!(
            "the records name {} and the model {}: {level}, {tier}",
            work.provider,
            excerpt(&work.model, 100)
        )
    }));
    let is_in_its_row =
        |finding: &Finding| report.not_checked.get(&finding.check) == Some(&finding.message);
    lines.extend(report.findings.iter().filter(|finding| !is_in_its_row(finding)).map(|finding| {
        let (style, word) =
            if finding.severity == Severity::Error { (BAD, "error") } else { (UNSURE, "warning") };
        format!("{style}{word}{style:#} ({}): {}", finding.code, finding.message)
    }));
    let count = |wanted| shown.iter().filter(|(_, outcome)| **outcome == wanted).count();
    match report.error() {
        Some(error) => lines.push(format!("{BAD}INVALID{BAD:#} ({})", error.code)),
        None => {
            let limits = report.work.iter().flat_map(|_| Report::CANNOT_KNOW);
            lines.extend(limits.map(|limit| format!("records cannot show {limit}")));
            let (passed, open) = (count(Outcome::Pass), count(Outcome::NotChecked));
            lines.push(format!("{GOOD}valid{GOOD:#}: {passed} passed, {open} not checked"));
        }
    }
    lines.join("\n")
}

fn claim(check: Check) -> &'static str {
    match check {
        Check::Records => "each record hashes to the CID that the others name",
        Check::ReceiptSignature => "the attestation's key signed the receipt",
        Check::Attestation => "the attestation is self-signed and was in force",
        Check::Job => "the receipt keeps the job's terms",
        Check::Input => "the receipt commits to this prompt",
        Check::Output => "the receipt commits to this answer",
        Check::Authorization => "the requester's authorization record covers the charge",
        Check::ProviderRecord => "the provider lists that key",
        Check::ProviderIdentity => "the provider's signed repository holds that key",
        Check::Hardware => "an Apple device vouched for that key",
        Check::Countersignature => "a trusted brokerage dispatched the job",
        Check::Settlement => "the settlement is for this receipt and adds up",
        Check::SettlementSignature => "the exchange signed the settlement",
        Check::SettlementFee => "price and fee follow the exchange's policy",
        Check::Requirements => "the provider is one that you accept",
        Check::OutputCipher => "the receipt commits to this sealed reply",
        Check::SessionKey => "the receipt commits to this session key, which the provider signed",
        Check::Refund => "the refund reverses that settlement, and no more",
        Check::RefundSignature => "the exchange signed the refund",
        Check::Dispute => "the dispute is about that settlement, and any refund is as decided",
        Check::DisputeSignature => "the exchange signed the dispute",
        Check::ExchangeAttestation => "the exchange's attestation names a key that it publishes",
        Check::TermsAcceptance => "the terms accepted are the policy's",
        Check::TermsSignature => "the exchange signed the acceptance",
        Check::TokenGrant => "the grant is of the amount that the policy gives",
        Check::TokenPatronage => {
            "the rebate follows from the policy and the figures that it states"
        }
        Check::ExchangeRepository => "the exchange's signed repository holds its unsigned records",
        _ => "",
    }
}
