//! Managed Device Attestation: an attestation's `mdaCertChain`.

use jiff::Timestamp;
use serde_json::Value;

use super::chain;
use crate::signature::{Key, bytes};

const FRESHNESS: &str = "1.2.840.113635.100.8.11.1";
const SIP: &str = "1.2.840.113635.100.8.13.1";
const SECURE_BOOT: &str = "1.2.840.113635.100.8.13.2";

/// What a verified chain says of its device.
#[derive(Debug)]
pub(crate) struct Device {
    key: Vec<u8>,
    freshness: Option<Vec<u8>>,
    pub(crate) sip: Option<bool>,
    pub(crate) secure_boot: Option<bool>,
}

impl Device {
    /// Without this, a genuine chain could be stapled to any key.
    pub(crate) fn vouches_for(&self, key: &Key) -> Result<(), &'static str> {
        let digest = key.digest();
        match &self.freshness {
            _ if self.key == key.point() => Ok(()),
            Some(code) if *code == digest || code.strip_prefix(&[0x04, 0x20]) == Some(&digest) => {
                Ok(())
            }
            None if self.key.len() != key.point().len() => Err("mda-no-binding-material"),
            _ => Err("mda-unbound"),
        }
    }
}

pub(crate) fn verify(
    certificates: &Value,
    root: &[u8],
    at: Timestamp,
) -> Result<Device, &'static str> {
    let certificates: Vec<_> =
        certificates.as_array().and_then(|all| all.iter().map(bytes).collect()).ok_or("parse")?;
    let leaf = chain::verify(&certificates, root, at)?;
    let boolean = |oid| match leaf.extension(oid) {
        Some([0x01, 0x01, value]) => Some(*value != 0),
        _ => None,
    };
    Ok(Device {
        key: leaf.key().to_vec(),
        freshness: leaf.extension(FRESHNESS).map(<[u8]>::to_vec),
        sip: boolean(SIP),
        secure_boot: boolean(SECURE_BOOT),
    })
}
