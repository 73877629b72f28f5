//! What can go wrong with the database, and how the operator is told.

use std::time::Duration;

use deadpool_postgres::PoolError;
use tokio_postgres::error::SqlState;
use vin_support::text::{excerpt, with_causes};

use crate::StoreError;

/// What went wrong, before it is put in words for the operator.
pub(super) enum Fault {
    Failed(String),
    /// No answer came within this time.
    Slow(Duration),
    Damaged(String),
    UnknownFormat {
        found: i32,
        known: usize,
    },
    CopyUnfinished,
}

impl Fault {
    pub(super) fn explain(self, server: &str) -> StoreError {
        match self {
            Self::Failed(cause) if is_tls_failure(&cause) => StoreError::Unavailable(format!(
                "{server}: {cause}; name the server's authority in SSL_CERT_FILE, \
                 or on a private network add ?sslmode=disable to the URL"
            )),
            Self::Failed(cause) => StoreError::Unavailable(format!("{server}: {cause}")),
            Self::Slow(deadline) => StoreError::Unavailable(format!(
                "{server}: no answer within {} s",
                deadline.as_secs()
            )),
            Self::Damaged(cause) => StoreError::Corrupt(format!(
                "{server}: {cause}. Restore the database from a backup. To start afresh instead, \
                 forgetting every payment, request id and nonce, name a new, empty database"
            )),
            Self::UnknownFormat { found, known } => StoreError::Corrupt(format!(
                "{server} has format version {found} and this release reads version {known}; run the release that wrote it"
            )),
            Self::CopyUnfinished => StoreError::Corrupt(format!(
                "{server}: a copy into this database has not finished; run `vin-node store copy` again"
            )),
        }
    }
}

/// The driver keeps the kinds of its errors private, so a failure of TLS is known by its words.
fn is_tls_failure(cause: &str) -> bool {
    cause.contains("TLS")
}

impl From<tokio_postgres::Error> for Fault {
    fn from(error: tokio_postgres::Error) -> Self {
        let Some(refusal) = error.as_db_error() else { return Self::Failed(with_causes(&error)) };
        // The message alone: the detail can quote a stored value.
        let message = excerpt(refusal.message(), 300);
        match *refusal.code() {
            SqlState::UNDEFINED_TABLE
            | SqlState::UNDEFINED_COLUMN
            | SqlState::UNDEFINED_FUNCTION
            | SqlState::DATA_CORRUPTED
            | SqlState::INDEX_CORRUPTED => Self::Damaged(message),
            _ => Self::Failed(message),
        }
    }
}

impl From<PoolError> for Fault {
    fn from(error: PoolError) -> Self {
        match error {
            PoolError::Backend(error) => error.into(),
            other => Self::Failed(with_causes(&other)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_failure_of_tls_gets_advice_on_certificates() {
        let told = |cause: &str| Fault::Failed(cause.to_owned()).explain("db").to_string();
        assert!(told("error performing TLS handshake").contains("SSL_CERT_FILE"));
        assert!(!told("error connecting to server").contains("SSL_CERT_FILE"));
    }
}
