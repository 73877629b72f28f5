//! `vin atproto`: AT Protocol records.

mod account;
mod check;
mod sign;
mod verify;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result};
use vin_atproto::{AtUri, Did, Evidence};
use vin_cli_support::output;
use vin_cli_support::publishing::AuthorityArgs;
use vin_support::files;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Check every attestation of a record, and the score or receipt inside it
    Verify(verify::Args),
    /// Add an inline signature to a record
    Sign(sign::SignArgs),
    /// Make a remote attestation: a proof record in the attestor's repository
    Attest(sign::AttestArgs),
    /// Write a record to your repository
    Put(account::PutArgs),
    /// List someone's proof among the signatures of your record
    Attach(account::LinkArgs),
    /// Take a proof off your record
    Detach(account::LinkArgs),
    /// Delete your proof or endorsement
    Withdraw(account::WithdrawArgs),
    /// Print the attestation key as a did:key, making it first if there is none
    Key(sign::KeyCommandArgs),
    /// Write the lexicons of VIN's record types into a folder
    Lexicons {
        /// The folder
        folder: PathBuf,
        #[command(flatten)]
        authority: AuthorityArgs,
    },
}

pub(crate) async fn run(args: Args) -> Result<ExitCode> {
    match args.command {
        Command::Verify(args) => return verify::run(args).await,
        Command::Sign(args) => sign::sign(&args),
        Command::Attest(args) => sign::attest(args).await,
        Command::Put(args) => account::put(args).await,
        Command::Attach(args) => account::attach(args).await,
        Command::Detach(args) => account::detach(args).await,
        Command::Withdraw(args) => account::withdraw(args).await,
        Command::Key(args) => sign::key(&args),
        Command::Lexicons { folder, authority } => write_lexicons(&folder, &authority),
    }?;
    Ok(ExitCode::SUCCESS)
}

fn write_lexicons(folder: &Path, authority: &AuthorityArgs) -> Result<()> {
    for (name, json) in authority.lexicon_authority.lexicons()? {
        let path = folder.join(format!("{name}.json"));
        files::replace(&path, json.as_bytes()).with_context(|| path.display().to_string())?;
        output::exact(&path.display().to_string())?;
    }
    Ok(())
}

/// Whether an argument is an address rather than a file.
fn as_address(source: &Path) -> Option<&str> {
    source.to_str().filter(|text| text.starts_with("at://"))
}

/// A file's JSON as evidence. A bare record, known by its `$type`, needs the `repository`.
fn evidence_from(mut json: serde_json::Value, repository: Option<&Did>) -> Result<Evidence> {
    if json.get("$type").is_some() {
        let repository =
            repository.context("a bare record does not say whose it is; pass --repository DID")?;
        return Ok(Evidence::new(repository.clone(), json));
    }
    if let Some((fields, repository)) = json.as_object_mut().zip(repository) {
        fields.entry("repository").or_insert_with(|| repository.as_str().into());
    }
    let mut evidence = Evidence::from_json(json)?;
    if let Some(repository) = repository.filter(|repository| **repository != evidence.repository) {
        (evidence.repository, evidence.uri) = (repository.clone(), None);
    }
    Ok(evidence)
}

fn read_evidence(path: &Path, repository: Option<&Did>) -> Result<Evidence> {
    evidence_from(vin_cli_support::input::read_value(path)?, repository)
        .with_context(|| files::display_name(path))
}

/// Writes the file that `verify`, `sign`, `attest` and `put` all read.
fn write_evidence(evidence: &Evidence, path: Option<&Path>) -> Result<()> {
    let Some(path) = path.filter(|path| path.as_os_str() != "-") else {
        return output::json(evidence);
    };
    let json = serde_json::to_string_pretty(evidence)? + "\n";
    files::replace(path, json.as_bytes()).with_context(|| path.display().to_string())
}

/// A proof, as a person names it.
#[derive(Clone)]
enum ProofName {
    At(AtUri),
    EndorsementBy(Did),
}

impl ProofName {
    fn parse(text: &str) -> Result<Self, vin_atproto::Error> {
        if text.starts_with("at://") {
            text.parse().map(Self::At)
        } else {
            text.parse().map(Self::EndorsementBy)
        }
    }

    fn uri(&self, subject: Option<&AtUri>) -> Result<AtUri> {
        match self {
            Self::At(uri) => Ok(uri.clone()),
            Self::EndorsementBy(did) => {
                let subject = subject
                    .context("the file has no \"uri\", so name the proof by its at:// URI")?;
                Ok(vin_atproto::endorsement_uri(subject, did)?)
            }
        }
    }
}
