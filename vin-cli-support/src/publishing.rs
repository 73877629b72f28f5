//! The AT Protocol flags that `vin` and the orchestrator share.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::Args;
use serde_json::Value;
use url::Url;
use vin_atproto::{
    AtUri, Authority, Login, Network, NetworkOptions, Publisher, Session, Signed, Signer,
    SigningKey,
};

const PASSWORD: &str = "VIN_PDS_PASSWORD";

/// How other accounts' records are read.
#[derive(Args, Clone, Debug)]
#[command(about = None, long_about = None)]
pub struct NetworkArgs {
    /// The directory that resolves did:plc
    #[arg(long, value_name = "URL", default_value_t = NetworkOptions::default().plc_url, help_heading = "AT Protocol")]
    plc_url: String,
    /// Let DID documents and records lead to plain http and private addresses, as on a local PDS
    #[arg(long, help_heading = "AT Protocol")]
    allow_private_network: bool,
}

impl NetworkArgs {
    /// The guarded reader. Nothing is sent yet.
    pub fn network(&self) -> Result<Network> {
        let mut options = NetworkOptions::default();
        options.plc_url.clone_from(&self.plc_url);
        options.allow_private_network = self.allow_private_network;
        Ok(Network::new(&options)?)
    }
}

/// The account that writes.
#[derive(Args, Clone, Debug)]
#[command(about = None, long_about = None)]
pub struct AccountArgs {
    /// Your PDS, such as https://bsky.social. The password comes from VIN_PDS_PASSWORD or VIN_PDS_PASSWORD_FILE
    #[allow(rustdoc::bare_urls, reason = "this is the text of --help")]
    #[arg(long, value_name = "URL", value_parser = server_url, help_heading = "AT Protocol")]
    pds: Option<Url>,
    /// Your handle or DID there
    #[arg(long, value_name = "HANDLE", help_heading = "AT Protocol")]
    pds_account: Option<String>,
    #[command(flatten)]
    network: NetworkArgs,
}

fn server_url(text: &str) -> Result<Url, &'static str> {
    text.parse()
        .ok()
        .filter(Url::has_host)
        .ok_or("write it with its scheme, as in https://bsky.social")
}

impl AccountArgs {
    /// The guarded reader, which needs no password. Nothing is sent yet.
    pub fn network(&self) -> Result<Network> {
        self.network.network()
    }

    /// Fails on a missing flag or password. Nothing is sent yet, so a PDS that is down does not stop a start.
    pub fn publisher(&self) -> Result<Publisher> {
        let pds = self.pds.clone().context("no PDS to write to; pass --pds URL")?;
        let account = self
            .pds_account
            .as_deref()
            .context("no account to write as; pass --pds-account HANDLE")?;
        let password = vin_support::secrets::read(PASSWORD)?.with_context(|| {
            format!(
                "no password for {account}; set {PASSWORD} or {PASSWORD}_FILE to an app password"
            )
        })?;
        let mut login = Login::new(pds, account, password);
        login.allow_plain_http = self.network.allow_private_network;
        Ok(Publisher::new(Session::new(login)?, self.network.network()?))
    }
}

/// The key that makes inline attestations.
#[derive(Args, Clone, Debug)]
#[command(about = None, long_about = None)]
pub struct KeyArgs {
    /// The key that attests records, made on first use [default: attestation.key in the data folder]
    #[arg(long, value_name = "FILE", help_heading = "AT Protocol")]
    attestation_key: Option<PathBuf>,
    /// The name under which a DID document lists that key [default: its did:key]
    #[arg(long, value_name = "DID#FRAGMENT", help_heading = "AT Protocol")]
    attestation_key_id: Option<String>,
}

impl KeyArgs {
    /// Where the key is, or will be.
    pub fn path(&self, data_dir: Option<&Path>) -> Result<PathBuf> {
        let folder =
            || data_dir.map(Path::to_owned).or_else(|| Some(dirs::data_local_dir()?.join("vin")));
        let path = self.attestation_key.clone().or_else(|| Some(folder()?.join("attestation.key")));
        path.context("this user has no home folder to keep a key in; pass --attestation-key FILE")
    }

    /// Reads the key, or makes it. Without `data_dir`, the folder is that of the `vin` command.
    pub fn signer(&self, data_dir: Option<&Path>) -> Result<Signer> {
        let mut signer = Signer::new(SigningKey::load_or_create(&self.path(data_dir)?)?);
        signer.key_id.clone_from(&self.attestation_key_id);
        Ok(signer)
    }
}

/// What VIN's record types are named under.
#[derive(Args, Clone, Debug)]
#[command(about = None, long_about = None)]
pub struct AuthorityArgs {
    /// Your domain, reversed: record types are NAME.score, NAME.receipt and so on
    #[arg(long, value_name = "NAME", default_value_t, help_heading = "AT Protocol")]
    pub lexicon_authority: Authority,
}

/// Everything that publishing and endorsing need.
#[derive(Args, Clone, Debug)]
#[command(about = None, long_about = None)]
pub struct PublishArgs {
    #[command(flatten)]
    account: AccountArgs,
    #[command(flatten)]
    key: KeyArgs,
    #[command(flatten)]
    authority: AuthorityArgs,
}

impl PublishArgs {
    /// The account and its key. Nothing is sent yet.
    pub fn open(&self, data_dir: Option<&Path>) -> Result<(Publisher, Signer)> {
        let publisher = self.account.publisher()?;
        let mut signer = self.key.signer(data_dir)?;
        signer.authority = self.authority.lexicon_authority.clone();
        Ok((publisher, signer))
    }

    /// What record types are named under.
    pub fn authority(&self) -> &Authority {
        &self.authority.lexicon_authority
    }

    /// Whether `--allow-private-network` is given, for the command's other uses.
    pub fn allows_private_network(&self) -> bool {
        self.account.network.allow_private_network
    }

    /// Endorses a score that was audited, and returns where the proof is. `published` is the record's `at://` URI or
    /// its author's DID. A record that holds any other score is refused.
    pub async fn endorse(&self, published: &str, score: &Value) -> Result<AtUri> {
        let (publisher, score) = (self.account.publisher()?, Signed::Score(score.clone()));
        let subject = match published.parse() {
            Ok(author) => score.uri(&author, &self.authority.lexicon_authority)?,
            Err(_) => publisher.network().locate(published).await?,
        };
        Ok(publisher.endorse(&subject, &score).await?.uri)
    }
}
