//! Apple's evidence that a real device vouched for a signing key. Errors are co/core's codes.

pub(crate) mod app_attest;
mod app_attest_format;
mod chain;
pub(crate) mod mda;
mod roots;

pub(crate) use self::app_attest_format::{APP_ID, cbor_field};
pub(crate) use self::chain::OUT_OF_DATE;
pub(crate) use self::roots::Roots;
