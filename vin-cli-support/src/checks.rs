//! The names of a verdict's checks, as `--require` takes them.

/// The document is well-formed.
pub const SCHEMA: &str = "schema";
/// The document is within its period of validity.
pub const TIME: &str = "time";
/// The receipt commits to this request.
pub const REQUEST: &str = "request";
/// The receipt commits to this text.
pub const OUTPUT: &str = "output";
/// The pasted text is this bundle's.
pub const TEXT: &str = "text";
/// The key that the document names signed it.
pub const SIGNATURE: &str = "signature";
/// The signer is the one that you expect.
pub const SIGNER: &str = "signer";
/// The policy makes the signed prompt of this request.
pub const PROMPT: &str = "prompt";
/// The co/core records are signed and belong to this receipt.
pub const PROVIDER: &str = "provider";
/// The provider was given this prompt.
pub const PROVIDER_PROMPT: &str = "provider_prompt";
/// The provider's signed repository holds its key.
pub const PROVIDER_IDENTITY: &str = "provider_identity";
/// A reference with that model's weights would write this text.
pub const MODEL: &str = "model";
/// The reference counts the tokens that the node signed.
pub const USAGE: &str = "usage";
/// The text carries its own invisible signature.
pub const MANIFEST: &str = "manifest";
/// The amount paid follows from the signed tariff and token counts.
pub const CHARGE: &str = "charge";
/// The receipt commits to these payment details.
pub const PAYMENT: &str = "payment";
/// The chain shows the payment's transfer.
pub const SETTLEMENT: &str = "settlement";
/// The key lives in a measured runtime that you trust.
pub const ATTESTATION: &str = "attestation";
/// Nobody has presented this receipt before.
pub const REPLAY: &str = "replay";
/// The author's signed repository holds the record.
pub const REPOSITORY: &str = "repository";
