//! Managed Device Attestation: an attestation's `mdaCertChain`.

use jiff::Timestamp;
use serde_json::Value;
use sha2::{Digest, Sha256};
use vin_atproto::Did;

use super::chain;
use crate::codes;
use crate::signature::{Key, bytes};

const SERIAL: &str = "1.2.840.113635.100.8.9.1";
const FRESHNESS: &str = "1.2.840.113635.100.8.11.1";
const SIP: &str = "1.2.840.113635.100.8.13.1";
const SECURE_BOOT: &str = "1.2.840.113635.100.8.13.2";

/// What a verified chain says of its device.
#[derive(Debug)]
pub(crate) struct Device {
    key: Vec<u8>,
    freshness: Option<Vec<u8>>,
    serial: Option<Vec<u8>>,
    pub(crate) sip: Option<bool>,
    pub(crate) secure_boot: Option<bool>,
}

impl Device {
    /// Whether `hash` is the `serialNumberHash` of this device under that provider. `None` if Apple named no serial.
    pub(crate) fn has_serial_hash(&self, hash: &str, provider: &Did) -> Option<bool> {
        let extension = self.serial.as_deref()?;
        // The text is either bare or a DER string.
        let unwrapped = match extension {
            [_tag, length, text @ ..] if usize::from(*length) == text.len() => text,
            bare => bare,
        };
        // The agent writes a bar between the two, and the lexicon nothing.
        let is_hashed = |serial: &[u8]| {
            ["|", ""].iter().any(|between| {
                let text = [serial, between.as_bytes(), provider.as_str().as_bytes()].concat();
                hex::encode(Sha256::digest(text)) == hash
            })
        };
        Some(is_hashed(extension) || is_hashed(unwrapped))
    }

    /// Without this, a genuine chain could be stapled to any key.
    pub(crate) fn vouches_for(&self, key: &Key) -> Result<(), &'static str> {
        let digest = key.digest();
        match &self.freshness {
            _ if self.key == key.point() => Ok(()),
            Some(code) if *code == digest || code.strip_prefix(&[0x04, 0x20]) == Some(&digest) => {
                Ok(())
            }
            None if self.key.len() != key.point().len() => Err("mda-no-binding-material"),
            _ => Err(codes::MDA_UNBOUND),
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
        serial: leaf.extension(SERIAL).map(<[u8]>::to_vec),
        sip: boolean(SIP),
        secure_boot: boolean(SECURE_BOOT),
    })
}
