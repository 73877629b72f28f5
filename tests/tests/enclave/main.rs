//! Attested nodes whose reports pass, because the verifier trusts a test authority in place of Intel.

mod reports;
