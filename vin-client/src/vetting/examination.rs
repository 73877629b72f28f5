//! Asking a node for its key, its report and its encryption key, and checking them.

use std::time::{Duration, Instant};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD_INDIFFERENT as BASE64URL;
use reqwest::{StatusCode, Url};
use serde_json::Value;
use vin_core::{NodeKey, Nonce};
use vin_ehbp::{KEY_SIGNATURE, KEYS_ROUTE, PublicKey};
use vin_tee::{Expected, Status};

use super::vetted::Vetted;
use crate::transport::{Answer, Health, HttpReply, TransportError};
use crate::{Client, Error, NodeUrl, Progress};

const MAX_REPLY_BYTES: usize = 2 << 20;

/// What a node must show.
#[derive(Clone, Copy)]
pub(super) struct Requirements {
    pub(super) node_key: Option<NodeKey>,
    pub(super) attestation: bool,
    pub(super) encryption: bool,
}

/// Why a node has not passed.
pub(crate) enum VettingError {
    /// Its [`Answer::Later`].
    Busy(Box<Answer>),
    Failed(Error),
}

/// Why a report does not show a trusted enclave.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum AttestationError {
    /// A bundle with this report would be invalid.
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    Unproven(String),
}

/// One look at one node.
pub(super) struct Vetting<'a> {
    pub(super) client: &'a Client,
    pub(super) node: &'a NodeUrl,
    pub(super) required: Requirements,
    pub(super) patience: Duration,
}

impl Requirements {
    fn are_met_by(self, vetted: &Vetted) -> bool {
        self.node_key.is_none_or(|key| key == vetted.node_key)
            && (vetted.is_attested || !self.attestation)
            && (vetted.encryption_key.is_some() || !self.encryption)
    }
}

impl Vetting<'_> {
    /// `None` if the call is to go unencrypted to a node that has proved nothing.
    pub(super) async fn run(&self) -> Result<Option<Vetted>, VettingError> {
        let Requirements { node_key, attestation, encryption } = self.required;
        if attestation && self.client.verifier.trust().is_none() {
            return Err(Error::NoTrust.into());
        }
        if !encryption && self.client.verifier.trust().is_none() {
            if node_key.is_some() {
                self.stated_key().await?;
            }
            return Ok(None);
        }
        let is_enough = |vetted: &Vetted| self.required.are_met_by(vetted);
        let vetted =
            self.client.vetted.recall_or(self.node, Instant::now(), is_enough, self.examine());
        let vetted = tokio::time::timeout(self.patience, vetted).await;
        let vetted = vetted.map_err(|_| TransportError::TimedOut)??;
        Ok(Some(vetted).filter(|it| it.is_attested || it.encryption_key.is_some()))
    }

    async fn examine(&self) -> Result<Vetted, VettingError> {
        let report = &self.client.report;
        let node_key = self.stated_key().await?;
        if self.client.verifier.trust().is_some() {
            match self.fresh_report(node_key).await? {
                Ok(None) if self.required.encryption => {
                    return Err(unencrypted("the node's attested code offers no encryption"));
                }
                Ok(encryption_key) => {
                    report(Progress::Attested { is_encrypted: encryption_key.is_some() });
                    return Ok(Vetted { node_key, encryption_key, is_attested: true });
                }
                Err(AttestationError::Unproven(cause)) if !self.required.attestation => {
                    let is_encrypted = self.required.encryption;
                    report(Progress::Unattested { cause: &cause, is_encrypted });
                }
                Err(obstacle) => return Err(Error::Unattested(obstacle.to_string()).into()),
            }
        }
        let mut encryption_key = None;
        if self.required.encryption {
            encryption_key = Some(self.signed_encryption_key(node_key).await?);
            report(Progress::Encrypting { is_key_pinned: self.required.node_key.is_some() });
        }
        Ok(Vetted { node_key, encryption_key, is_attested: false })
    }

    /// This alone proves nothing. It keeps a prompt from a node that is honestly another.
    async fn stated_key(&self) -> Result<NodeKey, VettingError> {
        let found =
            Health::read(&unless_busy(self.fetch(self.node.route("/health")).await?)?)?.node_key;
        match self.required.node_key {
            Some(expected) if expected != found => Err(Error::WrongNode { expected, found }.into()),
            _ => Ok(found),
        }
    }

    /// The encryption key that a valid report binds, if the node's code has one.
    async fn fresh_report(
        &self,
        node_key: NodeKey,
    ) -> Result<Result<Option<PublicKey>, AttestationError>, VettingError> {
        let random = Nonce::random().map_err(|error| Error::Setup(error.to_string()))?;
        let nonce = vin_tee::encryption_nonce(random.as_bytes());
        let mut url = self.node.route("/v1/attestation");
        url.set_query(Some(&format!("nonce={}", hex::encode(nonce))));
        let mut reply = self.fetch(url).await?;
        // Any caller can use up the quotes, which must not turn another's encryption off.
        if self.required.attestation || reply.status == StatusCode::TOO_MANY_REQUESTS {
            reply = unless_busy(reply)?;
        }
        if reply.status != StatusCode::OK {
            return Ok(Err(AttestationError::Unproven(format!(
                "it gave no report: {}",
                reply.refusal()
            ))));
        }
        let expected = Expected::new(node_key.as_bytes(), vin_support::now());
        let expected = expected.nonce(Some(nonce)).trust(self.client.verifier.trust());
        Ok(check_report(&vin_core::json::parse(&reply.body).unwrap_or_default(), &expected))
    }

    async fn signed_encryption_key(&self, node_key: NodeKey) -> Result<PublicKey, VettingError> {
        let reply = unless_busy(self.fetch(self.node.route(KEYS_ROUTE)).await?)?;
        if reply.status != StatusCode::OK {
            return Err(unencrypted(format!("{KEYS_ROUTE} gives no key: {}", reply.refusal())));
        }
        let key = PublicKey::from_config(&reply.body).map_err(unencrypted)?;
        let signature = reply.headers.get(KEY_SIGNATURE);
        let signature = signature.and_then(|text| text.to_str().ok()?.parse().ok());
        if !signature.is_some_and(|it| node_key.signed_encryption_key(key.as_bytes(), &it)) {
            return Err(unencrypted(format!("the encryption key is not signed by {node_key}")));
        }
        Ok(key)
    }

    async fn fetch(&self, url: Url) -> Result<HttpReply, TransportError> {
        let transport = self.client.transport.clone().max_reply_bytes(MAX_REPLY_BYTES);
        transport.fetch(url, self.patience).await
    }
}

/// Makes all checks on a reply of `/v1/attestation`, and gives the encryption key that its quote binds.
pub(crate) fn check_report(
    reply: &Value,
    expected: &Expected<'_>,
) -> Result<Option<PublicKey>, AttestationError> {
    let report = reply.get("report").and_then(|report| BASE64URL.decode(report.as_str()?).ok());
    let report = report
        .ok_or_else(|| AttestationError::Unproven("it has no attestation report".to_owned()))?;
    let verdict = vin_tee::Verifier::default().verify(&report, expected);
    let Some(check) = verdict.obstacle() else {
        return Ok(verdict.encryption_key().map(PublicKey::from_bytes));
    };
    let cause = format!("attestation: {}: {}", check.name, check.detail);
    Err(if check.status == Status::Fail {
        AttestationError::Invalid(cause)
    } else {
        AttestationError::Unproven(cause)
    })
}

fn unless_busy(reply: HttpReply) -> Result<HttpReply, VettingError> {
    match reply.status {
        StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE => {
            Err(VettingError::Busy(Box::new(Answer::of(reply))))
        }
        _ => Ok(reply),
    }
}

fn unencrypted(cause: impl ToString) -> VettingError {
    Error::Unencrypted(cause.to_string()).into()
}

impl<E: Into<Error>> From<E> for VettingError {
    fn from(error: E) -> Self {
        Self::Failed(error.into())
    }
}
