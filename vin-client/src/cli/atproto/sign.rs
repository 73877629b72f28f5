//! The commands that make attestations.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use vin_atproto::{Curve, Did, Metadata, Nsid, Record, RecordKey, SigningKey};
use vin_cli_support::output;
use vin_cli_support::publishing::{AccountArgs, AuthorityArgs, KeyArgs};

use super::account::{address_for, store};
use super::evidence_file::{as_address, read_evidence, write_evidence};

#[derive(clap::Args)]
struct Common {
    /// Whose repository holds the record [default: what the file says]
    #[arg(long, value_name = "DID")]
    repository: Option<Did>,
    /// The attestation's type [default: signature or proof, under the lexicon authority]
    #[arg(long = "type", value_name = "NSID")]
    kind: Option<Nsid>,
    /// A further signed field: NAME=TEXT, or NAME:=JSON. May be repeated
    #[arg(long = "field", value_name = "NAME=TEXT", value_parser = field)]
    fields: Vec<(String, Value)>,
    /// Write the result here instead of to standard output
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    #[command(flatten)]
    authority: AuthorityArgs,
}

fn field(text: &str) -> Result<(String, Value)> {
    let (name, value) = text
        .split_once('=')
        .filter(|(name, _)| !name.is_empty())
        .context("write NAME=TEXT or NAME:=JSON")?;
    match name.strip_suffix(':') {
        Some(name) => Ok((name.to_owned(), vin_core::json::parse(value.as_bytes())?)),
        None => Ok((name.to_owned(), value.into())),
    }
}

impl Common {
    fn metadata(&self, default_name: &str) -> Result<Metadata> {
        let kind = self
            .kind
            .clone()
            .map_or_else(|| self.authority.lexicon_authority.nsid(default_name), Ok)?;
        Ok(self
            .fields
            .iter()
            .try_fold(Metadata::new(&kind), |all, (name, value)| all.with(name, value.clone()))?)
    }
}

#[derive(clap::Args)]
pub(super) struct SignArgs {
    /// A record, or a file that `sign`, `attest` or `verify --save` wrote; - is standard input
    file: PathBuf,
    #[command(flatten)]
    common: Common,
    #[command(flatten)]
    key: KeyArgs,
}

pub(super) fn sign(SignArgs { file, common, key }: &SignArgs) -> Result<()> {
    let mut evidence = read_evidence(file, common.repository.as_ref())?;
    let (metadata, signer) = (common.metadata("signature")?, key.signer(None)?);
    let key_id = signer.key_id.as_deref();
    evidence.replace_record(vin_atproto::sign(
        &evidence.record,
        &evidence.repository,
        &metadata,
        &signer.key,
        key_id,
    )?);
    write_evidence(&evidence, common.out.as_deref())
}

#[derive(clap::Args)]
pub(super) struct AttestArgs {
    /// The record: a file as for `sign`, or an at:// URI
    #[arg(value_name = "FILE|AT-URI")]
    source: PathBuf,
    /// Only prepare the proof, for this account to store later. Without it, the proof is written to your PDS
    #[arg(long, value_name = "DID")]
    attestor: Option<Did>,
    /// The proof record's key [default: a new timestamp]
    #[arg(long, value_name = "KEY")]
    rkey: Option<RecordKey>,
    #[command(flatten)]
    common: Common,
    #[command(flatten)]
    account: AccountArgs,
}

pub(super) async fn attest(
    AttestArgs { source, attestor, rkey, common, account }: AttestArgs,
) -> Result<()> {
    let mut evidence = match as_address(&source) {
        Some(address) => {
            let network = account.network()?;
            network.gather(&network.locate(address).await?, &[]).await?
        }
        None => read_evidence(&source, common.repository.as_ref())?,
    };
    let value =
        vin_atproto::attest(&evidence.record, &evidence.repository, &common.metadata("proof")?)?;
    let proof = if let Some(attestor) = attestor {
        let proof = Record::new(address_for(&value, attestor, rkey)?, value)?;
        output::remark(&format!(
            "the attestation counts once its proof is stored at {}",
            proof.uri
        ));
        proof
    } else {
        let publisher = account
            .publisher()
            .context("to make a proof without storing it, pass --attestor DID")?;
        let uri = address_for(&value, publisher.session().did().await?, rkey)?;
        let proof = store(&publisher, &uri, &value, false).await?;
        output::remark(&format!("the proof is stored at {uri}"));
        proof
    };
    evidence.replace_record(vin_atproto::attach(&evidence.record, &proof)?);
    evidence.proofs.insert(proof.uri, proof.value);
    write_evidence(&evidence, common.out.as_deref())
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum CurveName {
    P256,
    K256,
}

#[derive(clap::Args)]
pub(super) struct KeyCommandArgs {
    /// The curve of a new key [default: p256]
    #[arg(long)]
    curve: Option<CurveName>,
    #[command(flatten)]
    key: KeyArgs,
}

pub(super) fn key(args: &KeyCommandArgs) -> Result<()> {
    let path = args.key.path(None)?;
    let curve = args.curve.map(|name| match name {
        CurveName::P256 => Curve::P256,
        CurveName::K256 => Curve::K256,
    });
    let key = match curve {
        Some(curve) if !path.exists() => SigningKey::create(&path, curve)?,
        _ => SigningKey::load_or_create(&path)?,
    };
    let as_asked = curve.is_none_or(|curve| curve == key.public_key().curve());
    ensure!(
        as_asked,
        "{} holds a key on the other curve; name a new file with --attestation-key",
        path.display()
    );
    output::exact(&key.public_key().to_string())
}
