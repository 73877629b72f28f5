//! secp256k1 keys, and signatures as EVM contracts read them.
//!
//! k256 signs, since it wipes its keys. libsecp256k1 finds signers, since each voucher needs that and it is faster.

use alloy_primitives::{Address, B256, FixedBytes};
use k256::ecdsa::{RecoveryId, SigningKey};
use secp256k1::{Message, ecdsa};
use zeroize::Zeroizing;

/// `r`, `s` and `v`.
pub(crate) type Signature = FixedBytes<65>;

#[derive(Clone)]
pub(crate) struct Key {
    key: SigningKey,
    pub(crate) address: Address,
}

impl Key {
    /// 64 hex digits, with or without `0x`.
    pub(crate) fn from_hex(secret: &str) -> Option<Self> {
        let mut bytes = Zeroizing::new([0; 32]);
        hex::decode_to_slice(secret.trim().trim_start_matches("0x"), bytes.as_mut_slice()).ok()?;
        let key = SigningKey::from_slice(bytes.as_slice()).ok()?;
        let address = address_of(key.verifying_key().to_sec1_point(false).as_bytes());
        Some(Self { key, address })
    }

    pub(crate) fn sign(&self, digest: B256) -> Signature {
        joined(self.key.sign_prehash_recoverable(digest.as_slice()))
    }

    /// A signature that differs from every earlier one of the same digest.
    pub(crate) fn sign_anew(&self, digest: B256) -> Result<Signature, getrandom::Error> {
        let mut random = getrandom::SysRng;
        self.key.sign_prehash_recoverable_with_rng(&mut random, digest.as_slice()).map(joined)
    }
}

/// Who signed. Only the one form that every contract takes is read: a low `s`, and `v` 27 or 28.
pub(crate) fn signer(digest: B256, signature: &[u8]) -> Option<Address> {
    let (v @ (27 | 28), signature) = signature.split_last()? else { return None };
    let parity = ecdsa::RecoveryId::try_from(i32::from(v - 27)).ok()?;
    let signature = ecdsa::RecoverableSignature::from_compact(signature, parity).ok()?;
    let mut low = signature.to_standard();
    low.normalize_s();
    if low != signature.to_standard() {
        return None;
    }
    let key = signature.recover_ecdsa(Message::from_digest(digest.0)).ok()?;
    Some(address_of(&key.serialize_uncompressed()))
}

fn joined((signature, recovery): (k256::ecdsa::Signature, RecoveryId)) -> Signature {
    let r_and_s = FixedBytes::<64>::new(signature.to_bytes().into());
    r_and_s.concat_const(FixedBytes::new([27 + recovery.to_byte()]))
}

fn address_of(uncompressed: &[u8]) -> Address {
    let coordinates = uncompressed.get(1..).unwrap_or_default();
    Address::from_word(alloy_primitives::keccak256(coordinates))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_signature_that_a_contract_would_refuse_names_nobody() {
        let key = Key::from_hex(&"07".repeat(32)).unwrap();
        let digest = B256::repeat_byte(1);
        let good = key.sign(digest);
        assert_eq!(signer(digest, good.as_slice()), Some(key.address));

        let mut short_v = good;
        short_v[64] -= 27;
        assert_eq!(signer(digest, short_v.as_slice()), None);

        let (r, s) = k256::ecdsa::Signature::from_slice(&good[..64]).unwrap().split_scalars();
        let high_s = k256::ecdsa::Signature::from_scalars(r, -s).unwrap();
        let high_s = [&high_s.to_bytes()[..], &[55 - good[64]]].concat();
        assert_eq!(signer(digest, &high_s), None);

        for (part, byte) in [(0..32, 0), (32..64, 0), (0..32, 0xff), (32..64, 0xff)] {
            let mut out_of_range = good;
            out_of_range[part].fill(byte);
            assert_eq!(signer(digest, out_of_range.as_slice()), None);
        }
        assert_eq!(signer(digest, &good[1..]), None);
    }
}
