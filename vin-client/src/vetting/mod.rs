//! Finding out who answers at a URL, before a prompt or a payment goes there.

mod cache;
mod examination;
mod state;
mod vetted;

pub(crate) use self::cache::VettedCache;
pub(crate) use self::examination::{AttestationError, VettingError, check_report};
pub(crate) use self::state::VettingState;
pub(crate) use self::vetted::Vetted;
