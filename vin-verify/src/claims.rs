//! The links of a verdict in plain words.

use vin_core::link;

/// Each link's name, and what it claims. The words are the same whether it passed or not.
pub const CLAIMS: &[(&str, &str)] = &[
    (link::SCHEMA, "it is well-formed"),
    (link::TIME, "it is within its period of validity"),
    (link::REQUEST, "the receipt commits to this request"),
    (link::OUTPUT, "the receipt commits to this text"),
    (link::TEXT, "the pasted text is this bundle's"),
    (link::SIGNATURE, "the key that it names signed it"),
    (link::SIGNER, "that key is the one you expect"),
    (link::PROVENANCE, "the node signed which model ran, and how"),
    (link::PROMPT, "the policy makes that prompt of this request"),
    (link::PROVIDER, "the co/core records are signed and belong to this receipt"),
    (link::PROVIDER_PROMPT, "the provider was given this prompt"),
    (link::PROVIDER_ANSWER, "the text is the answer that the provider signed"),
    (link::PROVIDER_IDENTITY, "the provider's signed repository holds its key"),
    (link::MODEL, "a reference with that model's weights would write this text"),
    (link::USAGE, "the reference counts the tokens that the node signed"),
    (link::MANIFEST, "the text carries its own invisible signature"),
    (link::CHARGE, "the amount paid follows from the signed tariff and token counts"),
    (link::PAYMENT, "the receipt commits to these payment details"),
    (link::SETTLEMENT, "the chain shows that transfer"),
    (link::ATTESTATION, "the key lives in a measured runtime that you trust"),
    (link::REPLAY, "nobody has presented this receipt before"),
    (link::INCLUSION, "the score commits to this node's result"),
];
