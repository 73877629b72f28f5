//! `vin verify`.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, anyhow, bail, ensure};
use serde::Serialize;
use serde_json::{Map, Value};
use vin_chat::Dialect;
use vin_chat::saved::{self, Saved, StreamError};
use vin_cli_support::input::{VerifyFlags, malformed, read_value, sort};
use vin_cli_support::{output, verdict};
use vin_core::manifest::Manifest;
use vin_core::{Bundle, Check, Verdict, link};
use vin_reference::Spec;
use vin_summary::signed_provenance;
use vin_support::files::{display_name, read_text};
use vin_verify::Verifier;
use vin_x402::Chain;

use super::judging::JudgingFlags;
use super::{model, pasted, summary};

const FOR_RECORDS: &str =
    "check it with `vin atproto verify`, or a co/core receipt with `vin cocore verify`";

#[derive(clap::Args)]
#[command(
    after_help = "Exit code: 0 valid, 1 invalid, 2 could not read it, or the reference or the RPC endpoint failed."
)]
pub(super) struct Args {
    /// A bundle, a saved reply or stream of a chat route, or a score; - is standard input
    #[arg(value_name = "FILE", required_unless_present = "text")]
    files: Vec<PathBuf>,
    /// Also check which model wrote the text, on llama.cpp, on vLLM or on the embedded engine. One
    /// node's answers are judged together. Options: ,weights=FILE|SHA256 and ,margin=N
    #[arg(long, value_name = "[MODEL=]URL|local")]
    reference: Option<Spec>,
    /// The request that you sent, if FILE lacks it: a /v1/generate reply, or one to `vin-request: omit`
    #[arg(long, value_name = "FILE", requires = "files")]
    request: Option<PathBuf>,
    /// A pasted text: alone, checked by its invisible manifest; with FILE, compared with that bundle
    #[arg(long, value_name = "FILE")]
    text: Option<PathBuf>,
    /// Also ask this JSON-RPC endpoint whether the payment is on the chain
    #[arg(long, value_name = "URL")]
    rpc_url: Option<String>,
    #[command(flatten)]
    judging: JudgingFlags,
    #[command(flatten)]
    flags: VerifyFlags,
}

#[derive(Clone, Copy, PartialEq)]
enum Layout {
    Json,
    InFull,
    LineEach,
}

/// An entry of `--json` for several files.
#[derive(Serialize)]
struct NamedVerdict<'a> {
    file: &'a str,
    #[serde(flatten)]
    verdict: &'a Verdict,
}

pub(super) async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let inputs = args.files.iter().chain(&args.request).chain(&args.text);
    let piped = inputs.filter(|path| path.as_os_str() == "-").count();
    ensure!(piped <= 1, "only one of FILE, --request and --text can be standard input");
    ensure!(
        args.files.len() <= 1 || args.request.is_none() && args.text.is_none(),
        "--request and --text go with one FILE"
    );
    let verifier = args.judging.verifier()?;
    let chain = args.rpc_url.as_deref().map(Chain::new).transpose().context("--rpc-url")?;
    let text = args.text.as_deref().map(read_text).transpose()?;

    let documents = args.files.iter().map(|file| verify_file(&args, &verifier, file));
    let mut documents = documents.collect::<anyhow::Result<Vec<_>>>()?;
    if documents.is_empty() {
        let text = text.as_deref().unwrap_or_default();
        documents.push((verifier.verify_text(text, args.judging.node_key), None));
    }
    let layout = match (args.flags.json, documents.len()) {
        (true, _) => Layout::Json,
        (false, 1) => Layout::InFull,
        (false, _) => Layout::LineEach,
    };
    for (verdict, bundle) in &mut documents {
        args.judging.check_names(&verifier, verdict)?;
        let Some(bundle) = bundle else { continue };
        if let Some(stated) = signed_provenance(bundle, verdict) {
            // In full, the model has a line of its own.
            if layout != Layout::InFull {
                verdict.note(summary::stated_model(&stated));
            }
            summary::stated_cuts(&stated).for_each(|line| verdict.note(line));
        }
        if let Some(text) = &text {
            pasted::check(&verifier, bundle, text, verdict);
        }
        if let Some(chain) = &chain {
            let confirmed = crate::confirm_settlement(chain, bundle, verdict).await;
            confirmed.context("cannot confirm the payment")?;
        }
    }
    if let Some(reference) = &args.reference {
        // Counts that hold differ from file to file, and would bury the other notes.
        let notes_counts = layout != Layout::LineEach;
        model::check(reference, verifier.policies(), &mut documents, notes_counts).await?;
    }
    for (verdict, bundle) in &mut documents {
        for name in &args.judging.require {
            verdict.require(name);
        }
        let payment = bundle.as_ref().and_then(|it| it.proof("payment"));
        let is_voucher = payment.is_some_and(|it| it.get("voucher").is_some());
        if chain.is_some() && verdict.check(link::SETTLEMENT) == Check::NotChecked && !is_voucher {
            verdict.note("settlement: no payment was confirmed; to make that a failure, add --require settlement");
        }
    }
    print(&args, layout, &documents)?;
    Ok(verdict::exit_code(documents.iter().all(|(verdict, _)| verdict.is_valid())))
}

fn print(
    args: &Args,
    layout: Layout,
    documents: &[(Verdict, Option<Bundle>)],
) -> anyhow::Result<()> {
    let files = Vec::from_iter(args.files.iter().map(|file| display_name(file)));
    let flags = [
        args.reference.as_ref().map(|_| "--reference"),
        args.rpc_url.as_ref().map(|_| "--rpc-url"),
    ];
    let given = Vec::from_iter(flags.into_iter().flatten().chain(args.judging.evidence_flags()));
    match (layout, documents) {
        (Layout::InFull, _) => documents.iter().try_for_each(|(verdict, bundle)| {
            output::line(&summary::in_full(verdict, bundle.as_ref(), &given))
        }),
        (Layout::LineEach, _) => output::line(&summary::of_many(&files, documents, &given)),
        (Layout::Json, [(verdict, _)]) => output::json(verdict),
        (Layout::Json, _) => {
            let named = files.iter().zip(documents);
            let named = named.map(|(file, (verdict, _))| NamedVerdict { file, verdict });
            output::json(&Vec::from_iter(named))
        }
    }
}

fn verify_file(
    args: &Args,
    verifier: &Verifier,
    path: &Path,
) -> anyhow::Result<(Verdict, Option<Bundle>)> {
    let (signer, at) = (args.judging.node_key, args.flags.at());
    let mut document = match read_document(path)? {
        Ok(document) => document,
        Err(verdict) => return Ok((verdict, None)),
    };
    let is_record = ["/$type", "/value/$type", "/record/value/$type"]
        .iter()
        .any(|at| document.pointer(at).is_some());
    if is_record && document.get("output").is_none() {
        let mut verdict = verifier.verify(document, signer, at);
        verdict.note(format!("this is an AT Protocol record; {FOR_RECORDS}"));
        return Ok((verdict, None));
    }
    match (&args.request, lacking_its_request(&mut document)) {
        (Some(sent), Some((dialect, reply))) => {
            let request = read_request(sent, dialect, reply)?;
            reply.insert("request".to_owned(), request);
        }
        (Some(_), None) => {
            bail!("{} is not a reply without its request; leave out --request", display_name(path))
        }
        (None, Some(_)) => {
            let mut verdict = verifier.verify(document, signer, at);
            verdict.note("this is a reply without its request; save the JSON that you sent, and add --request FILE");
            return Ok((verdict, None));
        }
        (None, None) => {}
    }
    if !vin_core::posw::is_named_by(&document) {
        return Ok(verifier.verify_and_read(document, signer, at));
    }
    if args.text.is_some() {
        bail!("{} is not a bundle, so it has no text to compare with --text", display_name(path));
    }
    Ok((verifier.verify(document, signer, at), None))
}

/// The bundle that has no request, and the dialect of the reply that it came in.
fn lacking_its_request(document: &mut Value) -> Option<(Option<Dialect>, &mut Map<String, Value>)> {
    let (dialect, bundle) = match document.get("receipt") {
        Some(_) => (None, document),
        None => Saved::bundle_in(document).map(|(dialect, bundle)| (Some(dialect), bundle))?,
    };
    let is_lacking =
        |bundle: &&mut Map<_, _>| bundle.contains_key("receipt") && !bundle.contains_key("request");
    Some((dialect, bundle.as_object_mut().filter(is_lacking)?))
}

/// An action request, or a chat route's body, which is translated as the node translated it.
fn read_request(
    path: &Path,
    dialect: Option<Dialect>,
    reply: &Map<String, Value>,
) -> anyhow::Result<Value> {
    let Some(dialect) = dialect else { return read_value(path) };
    let sent = vin_core::json::parse_wide(read_text(path)?.as_bytes());
    let sent = sent.with_context(|| display_name(path))?;
    if sent.get("policy_id").is_some() {
        return Ok(sent);
    }
    let id = reply.get("receipt").and_then(|receipt| receipt.get("request_id")?.as_str());
    let call = dialect.translate(sent, id.unwrap_or("unknown"));
    let call = call.with_context(|| {
        format!("{} is not a body that {} takes", display_name(path), dialect.route())
    })?;
    Ok(call.request.as_json().clone())
}

fn read_document(path: &Path) -> anyhow::Result<Result<Value, Verdict>> {
    ensure!(
        !path.to_string_lossy().starts_with("at://"),
        "that is an AT Protocol record's address; {FOR_RECORDS}"
    );
    if path.as_os_str() != "-" && path.is_dir() {
        let (folder, score) = (path.display(), path.join("score.json"));
        bail!(
            "{folder} is a folder; name a file in it. For a round, `vin verify {}` checks the score's signature, \
             and `posw-orchestrator audit {folder}` computes it again",
            score.display()
        );
    }
    let text = read_text(path)?;
    if saved::is_stream(&text) {
        return match saved::events(&text) {
            Ok(events) => Ok(Ok(events)),
            Err(StreamError::Ambiguous(cause)) => Ok(Err(malformed(cause))),
            Err(StreamError::Unreadable(cause)) => bail!("{}: {cause}", display_name(path)),
        };
    }
    let is_pasted_text = || !text.contains("\"receipt\"") && !Manifest::find(&text).is_empty();
    sort(path, &text, saved::parse(text.as_bytes())).map_err(|error| match is_pasted_text() {
        true => anyhow!("{error}\nit holds a VIN manifest; check a pasted text with --text FILE"),
        false if text.trim_start().starts_with(|first| !matches!(first, '{' | '[')) => {
            anyhow!("{error}\nto check a plain text, write `vin verify BUNDLE --text FILE`")
        }
        false => error,
    })
}
