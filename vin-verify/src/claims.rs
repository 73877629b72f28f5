//! The links of a verdict in plain words.

/// Each link's name, and what it claims. The words are the same whether it passed or not.
pub const CLAIMS: &[(&str, &str)] = &[
    ("schema", "it is well-formed"),
    ("time", "it is within its period of validity"),
    ("request", "the receipt commits to this request"),
    ("output", "the receipt commits to this text"),
    ("text", "the pasted text is this bundle's"),
    ("signature", "the key that it names signed it"),
    ("signer", "that key is the one you expect"),
    ("provenance", "the node signed which model ran, and how"),
    ("prompt", "the policy makes that prompt of this request"),
    ("provider", "the co/core records are signed and belong to this receipt"),
    ("provider_prompt", "the provider was given this prompt"),
    ("provider_answer", "the text is the answer that the provider signed"),
    ("provider_identity", "the provider's signed repository holds its key"),
    ("model", "a reference with that model's weights would write this text"),
    ("usage", "the reference counts the tokens that the node signed"),
    ("manifest", "the text carries its own invisible signature"),
    ("charge", "the amount paid follows from the signed tariff and token counts"),
    ("payment", "the receipt commits to these payment details"),
    ("settlement", "the chain shows that transfer"),
    ("attestation", "the key lives in a measured runtime that you trust"),
    ("replay", "nobody has presented this receipt before"),
    ("inclusion", "the score commits to this node's result"),
];
