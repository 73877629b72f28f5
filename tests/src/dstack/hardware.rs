//! Version 4 TDX quotes and their certificates, laid out as Intel's are, under a made-up root.

use std::sync::LazyLock;

use p256::ecdsa::signature::Signer;
use p256::ecdsa::{Signature, SigningKey};
use rcgen::{CertificateParams, CustomExtension, DnType, KeyPair};

use super::Forgery;

/// The CPU family that the certificate names.
pub(super) const FMSPC: &str = "00A1B2C3D4E5";

/// A self-signed PCK certificate in PEM.
pub(super) static CERTIFICATE: LazyLock<String> = LazyLock::new(|| {
    let der =
        |tag: u8, content: &[u8]| [&[tag, u8::try_from(content.len()).unwrap()], content].concat();
    let intel = b"\x2a\x86\x48\x86\xf8\x4d\x01\x0d\x01";
    let field = |arcs: &[u8], tag, value: &[u8]| {
        der(0x30, &[der(6, &[intel, arcs].concat()), der(tag, value)].concat())
    };
    let fields = [
        field(&[1], 4, &[0; 16]),
        field(&[2], 0x30, &[field(&[2, 17], 2, &[1]), field(&[2, 18], 4, &[0; 16])].concat()),
        field(&[3], 4, &[0; 2]),
        field(&[4], 4, &hex::decode(FMSPC).unwrap()),
        field(&[5], 10, &[0]),
    ]
    .concat();
    let content = [[0x30, 0x81, u8::try_from(fields.len()).unwrap()].as_slice(), &fields].concat();
    let mut params = CertificateParams::default();
    params.distinguished_name.push(DnType::CommonName, "Intel SGX PCK Platform CA");
    params
        .custom_extensions
        .push(CustomExtension::from_oid_content(&[1, 2, 840, 113_741, 1, 13, 1], content));
    params.self_signed(&KeyPair::generate().unwrap()).unwrap().pem()
});

pub(super) fn quote(rtmr3: &[u8], report_data: &[u8], forgery: Forgery) -> Vec<u8> {
    let mut signed = vec![0; 632];
    signed[..8].copy_from_slice(&[4, 0, 2, 0, 0x81, 0, 0, 0]);
    signed[12..28].copy_from_slice(&hex::decode("939a7233f79c4ca9940a0db3957f0607").unwrap());
    signed[171] = 0x10;
    signed[520..568].copy_from_slice(rtmr3);
    if matches!(forgery, Forgery::SelfSigned) {
        signed[568..].copy_from_slice(report_data);
    }
    let key = SigningKey::from_slice(&[7; 32]).unwrap();
    let signature: Signature = key.sign(&signed);
    signed[568..].copy_from_slice(report_data);

    let sized = |data: &[u8]| [&u32::try_from(data.len()).unwrap().to_le_bytes(), data].concat();
    let enclave =
        [[0; 384 + 64].as_slice(), &[32, 0], &[0; 32], &[5, 0], &sized(CERTIFICATE.as_bytes())]
            .concat();
    let point = key.verifying_key().to_sec1_point(false);
    let auth = [signature.to_bytes().as_slice(), &point.as_bytes()[1..], &[6, 0], &sized(&enclave)]
        .concat();
    [signed, sized(&auth)].concat()
}
