//! JSON that can be committed to: a strict parser and the canonical form of RFC 8785.

mod canonical;
mod strict;
pub(crate) mod whole;

pub use canonical::canonical;
pub(crate) use canonical::canonical_object;
pub use strict::{IntegerError, JsonError, MAX_DEPTH, check_integers, parse, parse_wide};
pub use whole::respell_integers;
