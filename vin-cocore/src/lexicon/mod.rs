//! The fields of co/core's records that the rules read. Signatures are checked on the raw JSON, never on these.
//!
//! This is looser than the lexicons on purpose: they would refuse co/core's own currency, `CC`.

mod exchange;
mod fields;
mod typed;
mod work;

pub(crate) use self::exchange::{
    Dispute, ExchangeAttestation, ExchangePolicy, Patronage, Settlement, TermsAcceptance,
    TokenGrant,
};
pub use self::fields::Money;
pub(crate) use self::fields::StrongRef;
pub(crate) use self::typed::{Kind, LexiconError, Typed};
pub(crate) use self::work::{Attestation, Authorization, Countersignature, Job, Provider, Receipt};

macro_rules! kinds {
    ($($kind:ident $name:literal $collection:literal,)*) => {$(
        impl Kind for $kind {
            const NAME: &str = $name;
            const COLLECTION: &str = concat!("dev.cocore.", $collection);
        }
    )*};
}

kinds! {
    Receipt "receipt" "compute.receipt",
    Job "job" "compute.job",
    Attestation "attestation" "compute.attestation",
    Authorization "authorization" "compute.paymentAuthorization",
    Provider "provider" "compute.provider",
    Settlement "settlement" "compute.settlement",
    ExchangePolicy "exchange_policy" "compute.exchangePolicy",
    ExchangeAttestation "exchange_attestation" "compute.exchangeAttestation",
    Dispute "dispute" "compute.dispute",
    TermsAcceptance "terms_acceptance" "compute.termsAcceptance",
    TokenGrant "token_grant" "account.tokenGrant",
    Patronage "token_patronage" "account.tokenPatronage",
}
