//! `vin atproto verify`: getting the evidence, from a file or from the network.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, bail};
use vin_atproto::{AtUri, Did, Error, Evidence, NetworkReader};
use vin_cli_support::input::{self, VerifyFlags};
use vin_cli_support::publishing::{AuthorityArgs, NetworkArgs};
use vin_cli_support::verdict;
use vin_core::manifest::Manifest;
use vin_core::{Failure, NodeKey, Verdict};
use vin_support::files;

use super::check::{CHECKS, Expected, Findings, REPOSITORY};
use super::evidence_file::{as_address, evidence_from, write_evidence};
use super::proof_name::ProofName;
use crate::cli::cocore::read_document;

#[derive(clap::Args)]
pub(super) struct Args {
    /// A file (- is standard input; no network is used), a record's at:// URI, or with --text the DID of its publisher
    #[arg(value_name = "FILE|AT-URI")]
    source: PathBuf,
    /// Whose repository holds the record [default: what the file says]
    #[arg(long, value_name = "DID")]
    repository: Option<Did>,
    /// Demand this account's endorsement, or the proof at this URI, whether or not the record lists it. May be repeated
    #[arg(long = "endorser", value_name = "DID|AT-URI", value_parser = ProofName::parse, value_delimiter = ',')]
    endorsers: Vec<ProofName>,
    /// The Ed25519 key that must have signed the score or receipt inside
    #[arg(long, value_name = "KEY", allow_hyphen_values = true)]
    node_key: Option<NodeKey>,
    /// A text that the receipt inside must commit to
    #[arg(long, value_name = "FILE")]
    text: Option<PathBuf>,
    /// Trust this DID document of the author, a signer or an endorser. May be repeated
    #[arg(long = "did-document", value_name = "FILE")]
    did_documents: Vec<PathBuf>,
    /// Fail unless this check passes. May be repeated
    #[arg(long = "require", value_name = "CHECK", value_delimiter = ',')]
    required: Vec<String>,
    /// Keep all that was fetched in a file that verifies offline
    #[arg(long, value_name = "FILE")]
    save: Option<PathBuf>,
    #[command(flatten)]
    flags: VerifyFlags,
    #[command(flatten)]
    network: NetworkArgs,
    #[command(flatten)]
    authority: AuthorityArgs,
}

pub(super) async fn run(args: Args) -> Result<ExitCode> {
    let named: Vec<_> =
        args.required.iter().filter(|check| !check.starts_with("signatures.")).cloned().collect();
    input::check_names(&named, &CHECKS)?;
    let text = args.text.as_deref().map(files::read_text).transpose()?;
    let documents =
        args.did_documents.iter().map(|path| read_document(path)).collect::<Result<Vec<_>>>()?;
    let publisher = args.source.to_str().and_then(|source| source.parse::<Did>().ok());
    let online = publisher.is_some() || as_address(&args.source).is_some();
    let evidence = if online {
        let network = args.network.network()?;
        let uri = match publisher {
            Some(publisher) => args.receipt_of(&publisher, text.as_deref())?,
            None => network.locate(&args.source.to_string_lossy()).await?,
        };
        args.fetch(&network, &uri).await?
    } else {
        args.read(&args.source)?
    };
    let mut evidence = match evidence {
        Ok(evidence) => evidence,
        Err(invalid) => {
            return verdict::print(
                &invalid,
                args.flags.json,
                &[(REPOSITORY, "the repository holds it")],
            );
        }
    };
    let pinned: Vec<_> = documents.iter().map(|document| document.id().clone()).collect();
    evidence.did_documents.extend(pinned.iter().cloned().zip(documents));
    if let Some(path) = &args.save {
        write_evidence(&evidence, Some(path))?;
    }
    let expected = Expected {
        signer: args.node_key,
        text: text.as_deref(),
        now: args.flags.unix(),
        online,
        endorsements: &args.proofs_of(evidence.uri.as_ref())?,
        pinned: &pinned,
    };
    let mut findings = Findings::of(&evidence, &expected);
    for check in &args.required {
        findings.verdict.require(check);
    }
    findings.print(args.flags.json)
}

impl Args {
    fn read(&self, path: &Path) -> Result<Result<Evidence, Verdict>> {
        let json = match input::read_json(path)? {
            Ok(json) => json,
            Err(invalid) => return Ok(Err(invalid)),
        };
        if json.get("receipt").is_some()
            && json.get("$type").is_none()
            && json.get("record").is_none()
        {
            return Ok(Err(input::malformed(
                "this is a bundle, not a record; use `vin verify`".to_owned(),
            )));
        }
        let mut evidence = match evidence_from(json, self.repository.as_ref()) {
            Ok(evidence) => evidence,
            Err(error) if error.is::<Error>() => {
                return Ok(Err(input::malformed(error.to_string())));
            }
            Err(usage) => return Err(usage),
        };
        for proof in self.proofs_of(evidence.uri.as_ref())? {
            if !evidence.endorsements.contains(&proof) {
                evidence.endorsements.push(proof);
            }
        }
        Ok(Ok(evidence))
    }

    async fn fetch(
        &self,
        network: &NetworkReader,
        uri: &AtUri,
    ) -> Result<Result<Evidence, Verdict>> {
        let mut evidence = network.gather(uri, &self.proofs_of(Some(uri))?).await;
        // An endorsement says nothing alone: what is checked is its subject, with this proof demanded.
        if let Ok(Ok(Some(subject))) =
            evidence.as_ref().map(|found| vin_atproto::endorsed_subject(&found.record))
        {
            let proofs = [vec![uri.clone()], self.proofs_of(Some(&subject))?].concat();
            evidence = network.gather(&subject, &proofs).await;
        }
        let cause = match (evidence, &self.repository) {
            (Ok(found), Some(expected)) if found.repository != *expected => {
                format!(
                    "the record is in the repository of {}, not of {expected}",
                    found.repository
                )
            }
            (Err(Error::NotFound(cause)), _) => cause,
            (evidence, _) => {
                return Ok(Ok(evidence.with_context(|| format!("cannot fetch {uri}"))?));
            }
        };
        let mut absent = Verdict::default();
        absent.record::<()>(REPOSITORY, Err(Failure::new("not_in_repository", cause)));
        Ok(Err(absent))
    }

    fn proofs_of(&self, subject: Option<&AtUri>) -> Result<Vec<AtUri>> {
        self.endorsers.iter().map(|name| name.uri(subject)).collect()
    }

    fn receipt_of(&self, publisher: &Did, text: Option<&str>) -> Result<AtUri> {
        let text = text.context(
            "a DID alone names no record; give an at:// URI, or --text FILE to find its receipt",
        )?;
        let [manifest] = &*Manifest::find(text) else {
            bail!(
                "the text does not hold exactly one manifest to find its receipt by; give the receipt's at:// URI"
            );
        };
        let (key, nonce) = (manifest.node_key.to_string(), manifest.nonce.to_string());
        Ok(vin_atproto::receipt_uri(publisher, &self.authority.lexicon_authority, &key, &nonce)?)
    }
}
