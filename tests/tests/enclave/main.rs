//! Attested nodes whose reports pass, because the verifier trusts a test authority in place of Intel, and
//! encrypted calls to them.

mod encrypting;
mod protocol;
mod reports;
mod retrying;
mod shop;
mod vetting;
mod wiretap;
