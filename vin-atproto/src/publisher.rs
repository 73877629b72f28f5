//! Publishing scores and receipts, and endorsing those of others.

use serde_json::Value;

use crate::attestation::{KeyId, Metadata, attach, attest, content, detach, edit_signatures, sign};
use crate::data::{Cid, Record};
use crate::error::Error;
use crate::evidence::Evidence;
use crate::keys::SigningKey;
use crate::lexicon::Authority;
use crate::network::Network;
use crate::published::{Signed, endorsement_metadata, endorsement_uri};
use crate::session::Session;
use crate::syntax::{AtUri, Did};

/// One account's writes. Every call is idempotent, so after any error it is safe to call again.
#[derive(Debug)]
pub struct Publisher {
    session: Session,
    network: Network,
}

/// What signs the inline attestation of a published record.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Signer {
    /// The key. A PDS keeps the account's own key to itself, so this is a second one.
    pub key: SigningKey,
    /// `DID#fragment` if a DID document lists the key; otherwise it is named as a `did:key`.
    pub key_id: Option<String>,
    /// What the record types are named under.
    pub authority: Authority,
}

impl Signer {
    /// Signs as a `did:key`, under the default authority.
    pub fn new(key: SigningKey) -> Self {
        Self { key, key_id: None, authority: Authority::default() }
    }
}

impl Publisher {
    /// Writes through `session`, and reads other accounts through `network`.
    pub fn new(session: Session, network: Network) -> Self {
        Self { session, network }
    }

    /// The account's session, for writing records of any other kind.
    pub fn session(&self) -> &Session {
        &self.session
    }

    /// The reader of other accounts.
    pub fn network(&self) -> &Network {
        &self.network
    }

    /// Publishes with an inline attestation bound to this repository. Signatures already on the record stay,
    /// except any that can never hold there, as on a copy from another repository.
    pub async fn publish(&self, signed: &Signed, signer: &Signer) -> Result<Record, Error> {
        let fresh = signed.to_record(&signer.authority)?;
        let fresh_cid = Cid::of_record(&fresh)?;
        self.check_key_id(signer).await?;
        let uri = signed.uri(&self.session.did().await?, &signer.authority)?;
        let metadata = Metadata::new(&signer.authority.nsid("signature")?);
        let signed = |stored: Option<&Value>| {
            let record = stored.unwrap_or(&fresh);
            if Cid::of_record(&content(record)?.into())? != fresh_cid {
                return Err(Error::Invalid(format!(
                    "{uri} holds another record, which is left as it is"
                )));
            }
            sign(
                &without_false_signatures(record, uri.did())?,
                uri.did(),
                &metadata,
                &signer.key,
                signer.key_id.as_deref(),
            )
        };
        self.session.update(&uri, signed).await
    }

    /// Under a wrong key id, every record would be published invalid.
    async fn check_key_id(&self, signer: &Signer) -> Result<(), Error> {
        let Some(KeyId::Listed(did, fragment)) =
            signer.key_id.as_deref().map(KeyId::parse).transpose()?
        else {
            return Ok(());
        };
        let (listed, own) =
            (self.network.resolve(&did).await?.key(fragment)?, signer.key.public_key());
        if listed == own {
            Ok(())
        } else {
            Err(Error::Invalid(format!("{did}#{fragment} is {listed}, not this key, {own}")))
        }
    }

    /// Endorses the record at `subject` with a proof record in this repository, if it holds exactly what was `audited`.
    pub async fn endorse(&self, subject: &AtUri, audited: &Signed) -> Result<Record, Error> {
        let record = self.network.fetch(subject).await?.value;
        if Signed::from_record(&record)?.map(|signed| signed.canonical()).transpose()?
            != Some(audited.canonical()?)
        {
            return Err(Error::Invalid(format!(
                "{subject} does not hold what was audited, so it is not endorsed"
            )));
        }
        let uri = endorsement_uri(subject, &self.session.did().await?)?;
        let proof = attest(&record, subject.did(), &endorsement_metadata(&uri, subject)?)?;
        self.session.update(&uri, |_| Ok(proof.clone())).await
    }

    /// Deletes a proof record of this account, named by its own address or by that of the record it endorses.
    /// Says whether there was one.
    pub async fn withdraw(&self, uri: &AtUri) -> Result<bool, Error> {
        let own = self.session.did().await?;
        let is_proof = |record: Record| record.value.get("cid").is_some_and(Value::is_string);
        if *uri.did() == own && self.session.get(uri).await?.is_some_and(is_proof) {
            return self.session.delete(uri).await;
        }
        self.session.delete(&endorsement_uri(uri, &own)?).await
    }

    /// Lists someone's proof in the `signatures` of this account's record `subject`, after checking that it holds.
    pub async fn attach(&self, subject: &AtUri, proof: &AtUri) -> Result<Record, Error> {
        let proof = self.network.fetch(proof).await?;
        let attached = |stored: Option<&Value>| {
            let stored = existing(stored, subject)?;
            let mut alone =
                Evidence::new(subject.did().clone(), attach(&content(stored)?.into(), &proof)?);
            alone.proofs.insert(proof.uri.clone(), proof.value.clone());
            match alone.verify().failure() {
                Some(failure) => Err(Error::Invalid(failure.to_string())),
                None => attach(stored, &proof),
            }
        };
        self.session.update(subject, attached).await
    }

    /// Takes a proof off this account's record `subject`, as after it was withdrawn.
    pub async fn detach(&self, subject: &AtUri, proof: &AtUri) -> Result<Record, Error> {
        self.session.update(subject, |stored| detach(existing(stored, subject)?, proof)).await
    }
}

/// With no documents at hand only a `did:key` can be judged, and that verdict is final.
fn without_false_signatures(record: &Value, repository: &Did) -> Result<Value, Error> {
    let mut results =
        Evidence::new(repository.clone(), record.clone()).verify().attestations.into_iter();
    edit_signatures(record, |entries| {
        entries.retain(|_| {
            results
                .next()
                .and_then(|one| one.failure)
                .is_none_or(|it| it.reason != "signature_invalid")
        });
    })
}

fn existing<'a>(stored: Option<&'a Value>, uri: &AtUri) -> Result<&'a Value, Error> {
    stored.ok_or_else(|| Error::NotFound(format!("there is no record at {uri}")))
}
