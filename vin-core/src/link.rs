//! The names of a verdict's links, each with what it claims. A later release may add more.

/// It is well-formed.
pub const SCHEMA: &str = "schema";
/// It is within its period of validity.
pub const TIME: &str = "time";
/// The receipt commits to this request.
pub const REQUEST: &str = "request";
/// The receipt commits to this text.
pub const OUTPUT: &str = "output";
/// The pasted text is this bundle's.
pub const TEXT: &str = "text";
/// The key that it names signed it.
pub const SIGNATURE: &str = "signature";
/// That key is the one you expect.
pub const SIGNER: &str = "signer";
/// The node signed which model ran, and how.
pub const PROVENANCE: &str = "provenance";
/// The policy makes that prompt of this request.
pub const PROMPT: &str = "prompt";
/// The co/core records are signed and belong to this receipt.
pub const PROVIDER: &str = "provider";
/// The provider was given this prompt.
pub const PROVIDER_PROMPT: &str = "provider_prompt";
/// The text is the answer that the provider signed.
pub const PROVIDER_ANSWER: &str = "provider_answer";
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
/// The chain shows that transfer.
pub const SETTLEMENT: &str = "settlement";
/// The key lives in a measured runtime that you trust.
pub const ATTESTATION: &str = "attestation";
/// Nobody has presented this receipt before.
pub const REPLAY: &str = "replay";
/// The score commits to this node's result.
pub const INCLUSION: &str = "inclusion";
