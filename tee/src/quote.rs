//! The quote's signature, checked up to Intel's root. Every later check starts from what this one returns.

use std::ops::Range;

use dcap_qvl::QuotePolicy;
use dcap_qvl::quote::{Quote, TDReport10};
use dcap_qvl::verify::QuoteVerifier;
use ring::signature::{ECDSA_P256_SHA256_FIXED, UnparsedPublicKey};
use x509_parser::pem::Pem;

use crate::collateral::{Collateral, date};

const MAX_QUOTE_BYTES: usize = 64 << 10;

#[cfg(feature = "dangerous-test-root")]
static TEST_ROOT: std::sync::OnceLock<Vec<u8>> = std::sync::OnceLock::new();

/// Makes this whole process trust a root certificate in place of Intel's. Only tests call it.
#[cfg(feature = "dangerous-test-root")]
#[doc(hidden)]
pub fn dangerously_replace_root(der: &[u8]) {
    TEST_ROOT.get_or_init(|| der.to_vec());
}

/// A trust domain's state, as genuine TDX hardware signed it.
#[derive(Clone, Debug)]
pub(crate) struct VerifiedQuote {
    pub(crate) td: TDReport10,
    pub(crate) tcb_status: String,
    pub(crate) advisories: Vec<String>,
    pub(crate) collateral_issued_at: u64,
    /// The times at which every certificate and list behind this result is valid.
    pub(crate) window: Range<u64>,
}

/// Why nothing shows that genuine TDX hardware made a quote.
#[derive(Debug, thiserror::Error)]
pub(crate) enum QuoteError {
    #[error("the quote is larger than {MAX_QUOTE_BYTES} bytes")]
    TooLarge,
    #[error("these {length} bytes do not decode as a DCAP quote")]
    Undecodable { length: usize },
    #[error("this is an SGX quote, not a TDX one")]
    Sgx,
    #[error("this is not a TDX quote")]
    NotTdx,
    #[error("the quote's signature does not match its content: it was edited or simulated")]
    Edited,
    #[error("the report has no collateral, so nothing shows that Intel hardware made the quote")]
    NoCollateral,
    #[error("the collateral expired at {}", date(*.at))]
    CollateralExpired { at: u64 },
    #[error("the collateral's dates cannot be read")]
    CollateralDates,
    /// `cause` is dcap-qvl's message, with its causes.
    #[error("the quote does not verify up to Intel's root at {}: {cause}", date(*.at))]
    Chain { at: u64, cause: String },
}

pub(crate) fn verify(
    raw: &[u8],
    collateral: Option<&Collateral>,
    at: u64,
) -> Result<VerifiedQuote, QuoteError> {
    check_own_signature(raw)?;
    check_chain(raw, collateral.ok_or(QuoteError::NoCollateral)?, at)
}

pub(crate) fn decode(raw: &[u8]) -> Result<Quote, QuoteError> {
    if raw.len() > MAX_QUOTE_BYTES {
        return Err(QuoteError::TooLarge);
    }
    let quote = Quote::parse(raw).map_err(|_| QuoteError::Undecodable { length: raw.len() })?;
    if quote.report.is_sgx() { Err(QuoteError::Sgx) } else { Ok(quote) }
}

/// When the newest certificate behind a quote was issued.
pub(crate) fn certified_at(raw: &[u8], collateral: &Collateral) -> Option<u64> {
    let (quote, collateral) = (decode(raw).ok()?, &collateral.0);
    let platform = match &collateral.pck_certificate_chain {
        Some(chain) => chain.as_bytes(),
        None => quote.raw_cert_chain().ok()?,
    };
    let chains = [
        platform,
        collateral.pck_crl_issuer_chain.as_bytes(),
        collateral.tcb_info_issuer_chain.as_bytes(),
        collateral.qe_identity_issuer_chain.as_bytes(),
    ];
    let issued =
        |pem: Pem| pem.parse_x509().ok()?.validity().not_before.timestamp().try_into().ok();
    let certificates = |chain| Pem::iter_from_buffer(chain).map_while(Result::ok);
    chains.into_iter().flat_map(certificates).filter_map(issued).max()
}

/// Passing this proves nothing. It tells an edited quote, as a simulator makes, from one that only lacks collateral.
fn check_own_signature(raw: &[u8]) -> Result<(), QuoteError> {
    let quote = decode(raw)?;
    let signed = raw.get(..quote.signed_length()).unwrap_or_default();
    let auth = quote.auth_data.into_v3();
    UnparsedPublicKey::new(
        &ECDSA_P256_SHA256_FIXED,
        [[4].as_slice(), &auth.ecdsa_attestation_key].concat(),
    )
    .verify(signed, &auth.ecdsa_signature)
    .map_err(|_| QuoteError::Edited)
}

fn rooted_verifier() -> QuoteVerifier {
    #[cfg(feature = "dangerous-test-root")]
    if let Some(root) = TEST_ROOT.get() {
        return QuoteVerifier::new(root.clone());
    }
    QuoteVerifier::new_prod()
}

fn check_chain(raw: &[u8], collateral: &Collateral, at: u64) -> Result<VerifiedQuote, QuoteError> {
    // The TCB status is a check of its own, so no policy is applied here.
    let claims = rooted_verifier()
        .verify_with_policy(raw, &collateral.0, at, &QuotePolicy::claims_only(at))
        .map_err(|error| match collateral.validity() {
            Some(valid) if valid.end <= at => QuoteError::CollateralExpired { at: valid.end },
            _ => QuoteError::Chain { at, cause: format!("{error:#}") },
        })?;
    Ok(VerifiedQuote {
        td: *claims.report.as_td10().ok_or(QuoteError::NotTdx)?,
        tcb_status: claims.tcb.status.to_string(),
        advisories: claims.tcb.advisory_ids,
        collateral_issued_at: collateral.issued_at().ok_or(QuoteError::CollateralDates)?,
        window: claims.latest_issue_date..claims.earliest_expiration_date,
    })
}
