//! A proof as a person names it: by its URI, or by its endorser.

use anyhow::{Context, Result};
use vin_atproto::{AtUri, Did};

/// A proof, as a person names it.
#[derive(Clone)]
pub(super) enum ProofName {
    At(AtUri),
    EndorsementBy(Did),
}

impl ProofName {
    pub(super) fn parse(text: &str) -> Result<Self, vin_atproto::Error> {
        if text.starts_with("at://") {
            text.parse().map(Self::At)
        } else {
            text.parse().map(Self::EndorsementBy)
        }
    }

    pub(super) fn uri(&self, subject: Option<&AtUri>) -> Result<AtUri> {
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
