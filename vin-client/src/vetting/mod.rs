//! Finding out who answers at a URL, before a prompt or a payment goes there.

mod examination;
mod memory;
mod standing;

pub(crate) use self::examination::{Setback, Vetted, check_report};
pub(crate) use self::memory::Memory;
pub(crate) use self::standing::Standing;
