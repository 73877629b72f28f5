//! A certificate chain, leaf first, under a root key.

use jiff::Timestamp;
use ring::signature::{self, UnparsedPublicKey};
use x509_parser::certificate::X509Certificate;
use x509_parser::oid_registry::{OID_SIG_ECDSA_WITH_SHA256, OID_SIG_ECDSA_WITH_SHA384};

/// The code of a chain that the root did sign, but for another time.
pub(crate) const OUT_OF_DATE: &str = "not-valid";

/// The lexicon's limit, which also bounds the work that a record can ask for.
const MAX_CERTIFICATES: usize = 8;

/// The leaf of a chain that has been verified.
pub(super) struct Leaf<'a>(X509Certificate<'a>);

impl Leaf<'_> {
    pub(super) fn key(&self) -> &[u8] {
        key_of(&self.0)
    }

    pub(super) fn extension(&self, oid: &str) -> Option<&[u8]> {
        self.0
            .extensions()
            .iter()
            .find(|extension| extension.oid.to_id_string() == oid)
            .map(|found| found.value)
    }
}

pub(super) fn verify<'a>(
    chain: &'a [Vec<u8>],
    root: &[u8],
    at: Timestamp,
) -> Result<Leaf<'a>, &'static str> {
    if chain.len() > MAX_CERTIFICATES {
        return Err("parse");
    }
    let parse = |der: &'a Vec<u8>| match x509_parser::parse_x509_certificate(der) {
        Ok(([], certificate)) => Ok(certificate),
        _ => Err("parse"),
    };
    let chain: Vec<_> = chain.iter().map(parse).collect::<Result<_, _>>()?;
    let (leaf, issuers) = chain.split_first().ok_or("empty-chain")?;
    let in_date = |certificate: &X509Certificate| {
        let validity = certificate.validity();
        (validity.not_before.timestamp()..=validity.not_after.timestamp()).contains(&at.as_second())
    };
    let signers = issuers.iter().map(key_of).chain([root]);
    if !chain.iter().zip(signers).all(|(certificate, signer)| is_signed(certificate, signer)) {
        return Err("bad-signature");
    }
    if leaf.is_ca() {
        return Err("leaf-is-ca");
    }
    if !issuers.iter().all(|issuer| issuer.is_ca()) {
        return Err("non-ca-issuer");
    }
    // Last, so that this code means a chain that is otherwise sound.
    if !chain.iter().all(in_date) {
        return Err(OUT_OF_DATE);
    }
    Ok(Leaf(leaf.clone()))
}

fn key_of<'a>(certificate: &'a X509Certificate) -> &'a [u8] {
    &certificate.public_key().subject_public_key.data
}

/// Apple's attestation chains use P-256 and P-384 alone, so the key's length names the curve.
fn is_signed(certificate: &X509Certificate, signer: &[u8]) -> bool {
    let hash = &certificate.signature_algorithm.algorithm;
    let algorithm = match (
        signer.len(),
        *hash == OID_SIG_ECDSA_WITH_SHA256,
        *hash == OID_SIG_ECDSA_WITH_SHA384,
    ) {
        (65, true, _) => &signature::ECDSA_P256_SHA256_ASN1,
        (65, _, true) => &signature::ECDSA_P256_SHA384_ASN1,
        (97, true, _) => &signature::ECDSA_P384_SHA256_ASN1,
        (97, _, true) => &signature::ECDSA_P384_SHA384_ASN1,
        _ => return false,
    };
    let key = UnparsedPublicKey::new(algorithm, signer);
    key.verify(certificate.tbs_certificate.as_ref(), &certificate.signature_value.data).is_ok()
}
