//! Why a signature or a repository proof does not hold under a DID document.

use vin_atproto::{AtUri, Did};

/// How a check under one document ends, when it does not pass.
pub(super) enum Unverified {
    /// The key that made the signature is not there, so it may well be genuine.
    NoKey(MissingKey),
    /// The key is there, and did not make it.
    Invalid(SignatureError),
}

/// The key that a DID's document lacks. It leaves a check open.
#[derive(Debug, thiserror::Error)]
pub(super) enum MissingKey {
    #[error("the DID document of {0} has no P-256 signing key")]
    P256(Did),
    #[error("the DID document of {0} has no repository key")]
    Repository(Did),
    #[error("the DID document of {did} has no key with the fingerprint {fingerprint}")]
    Fingerprint { did: Did, fingerprint: String },
}

/// What shows that a DID did not sign something.
#[derive(Debug, thiserror::Error)]
pub(super) enum SignatureError {
    #[error("the DID document given for {0} is another DID's")]
    WrongDocument(Did),
    #[error("no key that {exchange} publishes signed this {name}")]
    NotSigned { exchange: Did, name: &'static str },
    #[error("{0} did not countersign this job for any attestation of this key at hand")]
    NotCountersigned(Did),
    #[error(transparent)]
    Proof(#[from] ProofError),
}

/// Why a proof does not show a record in its owner's repository.
#[derive(Debug, thiserror::Error)]
pub(crate) enum ProofError {
    #[error("the repository proof is not base64")]
    NotBase64,
    #[error(transparent)]
    Invalid(#[from] vin_atproto::Error),
    #[error("the signed repository of {owner} does not hold {uri}")]
    NotHeld { owner: Did, uri: Box<AtUri> },
}
