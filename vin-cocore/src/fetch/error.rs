//! Why a record or a DID document could not be fetched.

use vin_atproto::Error;

/// A record or a DID document that could not be had.
#[derive(Debug, thiserror::Error)]
#[error("could not read the {what}: {cause}")]
pub struct FetchError {
    pub(super) what: &'static str,
    pub(super) cause: Error,
}

/// A PDS refuses with 400 for an account that has been closed.
pub(super) fn unless_gone<T>(fetched: Result<T, FetchError>) -> Result<Option<T>, FetchError> {
    match fetched {
        Err(FetchError {
            cause: Error::NotFound(_) | Error::Refused { status: 400, .. }, ..
        }) => Ok(None),
        other => other.map(Some),
    }
}
