//! The protocol's names in HTTP: its headers, its route and its problem type.

use crate::Error;

/// The request's header that holds its encapsulated key, in hex.
pub const ENCAPSULATED_KEY: &str = "ehbp-encapsulated-key";
/// The reply's header that holds its nonce, in hex. A reply without it is not encrypted.
pub const RESPONSE_NONCE: &str = "ehbp-response-nonce";
/// Where a server publishes its key configuration.
pub const KEYS_ROUTE: &str = "/.well-known/hpke-keys";
/// The `type` of the 422 problem by which a server says that a request was sealed to another key.
pub const WRONG_KEY_PROBLEM: &str = "urn:ietf:params:ehbp:error:key-config";
/// VIN's header beside the key configuration: the node key's signature on the key.
pub const KEY_SIGNATURE: &str = "vin-signature";
/// VIN's member of an encrypted 402's body, which repeats the `PAYMENT-REQUIRED` header out of a relay's reach.
pub const SEALED_OFFERS: &str = "payment_required";

pub(crate) fn header_bytes(name: &'static str, value: &str) -> Result<[u8; 32], Error> {
    hex::FromHex::from_hex(value).or(Err(Error::Header(name)))
}
