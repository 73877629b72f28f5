//! A certificate authority shaped like Intel's. Its keys are public, so only a test may trust its root.
//!
//! Keys are fixed and signatures deterministic (RFC 6979), so every process makes the same bytes.

use std::ops::Range;
use std::sync::LazyLock;
use std::time::Duration;

use p256::ecdsa::signature::Signer;
use p256::ecdsa::{Signature, SigningKey};
use rcgen::{
    BasicConstraints, CertificateParams, CertificateRevocationListParams, CertifiedIssuer,
    CustomExtension, DnType, IsCa, KeyIdMethod, KeyUsagePurpose, PublicKeyData, SignatureAlgorithm,
};
use sha2::{Digest, Sha256};

/// The CPU family that the PCK certificate names.
pub(super) const FMSPC: &str = "00A1B2C3D4E5";

/// The security version of every part of the platform, which is also the least that is up to date.
pub(super) const SVN: u8 = 3;

pub(super) static AUTHORITY: LazyLock<Authority> = LazyLock::new(Authority::new);

pub(super) struct Authority {
    pub(super) root: CertifiedIssuer<'static, Key>,
    /// Issues PCK certificates.
    pub(super) platform_ca: CertifiedIssuer<'static, Key>,
    /// Signs the TCB levels and the quoting enclave's identity.
    pub(super) tcb_signer: CertifiedIssuer<'static, Key>,
    /// The platform's own key, which signs the quoting enclave's report.
    pub(super) pck: Key,
}

impl Authority {
    fn new() -> Self {
        let root =
            CertifiedIssuer::self_signed(ca("VIN Test Root CA"), Key::named("root")).unwrap();
        let issue =
            |params, key| CertifiedIssuer::signed_by(params, Key::named(key), &root).unwrap();
        // A verifier picks the revocation list by the word "Platform" in this name.
        let platform_ca = issue(ca("VIN Test PCK Platform CA"), "platform CA");
        let tcb_signer = issue(leaf("VIN Test TCB Signing"), "TCB signer");
        Self { root, platform_ca, tcb_signer, pck: Key::named("PCK") }
    }

    /// A certificate that the root issued and then the root, in PEM.
    pub(super) fn chain(&self, issued: &CertifiedIssuer<'_, Key>) -> String {
        issued.pem() + &self.root.pem()
    }

    /// A PCK certificate issued at this Unix time and then its issuers, in PEM.
    pub(super) fn pck_chain(&self, issued_at: u64) -> String {
        let mut params = leaf("VIN Test PCK Certificate");
        params.not_before += Duration::from_secs(issued_at);
        params.custom_extensions.push(platform_extension());
        let certificate = params.signed_by(&self.pck, &self.platform_ca).unwrap();
        certificate.pem() + &self.chain(&self.platform_ca)
    }
}

/// A revocation list that revokes nothing, in DER.
pub(super) fn crl(issuer: &CertifiedIssuer<'_, Key>, valid: &Range<u64>) -> Vec<u8> {
    let date = |unix| rcgen::date_time_ymd(1970, 1, 1) + Duration::from_secs(unix);
    let params = CertificateRevocationListParams {
        this_update: date(valid.start),
        next_update: date(valid.end),
        crl_number: 1.into(),
        issuing_distribution_point: None,
        revoked_certs: Vec::new(),
        key_identifier_method: KeyIdMethod::Sha256,
    };
    params.signed_by(issuer).unwrap().der().to_vec()
}

/// Valid from Unix time 0, so that the collateral's dates alone decide.
fn leaf(name: &str) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name.push(DnType::CommonName, name);
    params.not_before = rcgen::date_time_ymd(1970, 1, 1);
    params.is_ca = IsCa::ExplicitNoCa;
    params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    params
}

fn ca(name: &str) -> CertificateParams {
    let mut params = leaf(name);
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    params
}

/// Intel's extension, which says what platform a PCK certificate is for.
fn platform_extension() -> CustomExtension {
    const INTEGER: u8 = 2;
    const OCTETS: u8 = 4;
    const OID: u8 = 6;
    const ENUMERATED: u8 = 10;
    const SEQUENCE: u8 = 0x30;
    let intel = b"\x2a\x86\x48\x86\xf8\x4d\x01\x0d\x01";
    let field = |arcs: &[u8], tag, value: &[u8]| {
        der(SEQUENCE, &[der(OID, &[intel, arcs].concat()), der(tag, value)].concat())
    };
    let platform_id = field(&[1], OCTETS, &[0; 16]);
    let pce_svn = field(&[2, 17], INTEGER, &[SVN]);
    let cpu_svn = field(&[2, 18], OCTETS, &[SVN; 16]);
    let tcb = field(&[2], SEQUENCE, &[pce_svn, cpu_svn].concat());
    let pce_id = field(&[3], OCTETS, &[0; 2]);
    let fmspc = field(&[4], OCTETS, &hex::decode(FMSPC).unwrap());
    let sgx_type = field(&[5], ENUMERATED, &[0]);
    let content = der(SEQUENCE, &[platform_id, tcb, pce_id, fmspc, sgx_type].concat());
    CustomExtension::from_oid_content(&[1, 2, 840, 113_741, 1, 13, 1], content)
}

fn der(tag: u8, content: &[u8]) -> Vec<u8> {
    match u8::try_from(content.len()).unwrap() {
        short @ ..0x80 => [&[tag, short], content].concat(),
        long => [&[tag, 0x81, long], content].concat(),
    }
}

/// A P-256 key. rcgen's own signs with a random nonce, which would change the bytes at each call.
pub(super) struct Key {
    secret: SigningKey,
    /// Uncompressed SEC1.
    point: Vec<u8>,
}

impl Key {
    pub(super) fn named(name: &str) -> Self {
        let seed = Sha256::digest(format!("vin test authority: {name}"));
        let secret = SigningKey::from_slice(&seed).unwrap();
        let point = secret.verifying_key().to_sec1_point(false).as_bytes().to_vec();
        Self { secret, point }
    }

    /// The public key as a quote holds it: x, then y.
    pub(super) fn coordinates(&self) -> &[u8] {
        &self.point[1..]
    }

    /// A signature as quotes and collateral hold it: r, then s.
    pub(super) fn sign_raw(&self, message: &[u8]) -> Vec<u8> {
        let signature: Signature = self.secret.sign(message);
        signature.to_bytes().to_vec()
    }
}

impl PublicKeyData for Key {
    fn der_bytes(&self) -> &[u8] {
        &self.point
    }

    fn algorithm(&self) -> &'static SignatureAlgorithm {
        &rcgen::PKCS_ECDSA_P256_SHA256
    }
}

impl rcgen::SigningKey for Key {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, rcgen::Error> {
        let signature: Signature = self.secret.sign(message);
        Ok(signature.to_der().as_bytes().to_vec())
    }
}
