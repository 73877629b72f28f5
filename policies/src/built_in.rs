//! The ids and the files of the policies that every node knows.

/// The id of the built-in policy for short posts.
pub const COMPOSE_POST: &str = "P0_COMPOSE_POST_V1";
/// The id of the built-in policy for Proof-of-Swarm challenges.
pub const CHALLENGE_RESPONSE: &str = "P1_CHALLENGE_RESP_V1";
/// The id of the built-in policy for any prompt or conversation.
pub const GENERIC: &str = "G0_GENERIC_V1";
/// The id of the built-in policy of the chat routes, which changes nothing in either direction.
pub const CHAT: &str = vin_chat::POLICY;

// Stored bundles name these by hash, so a released file never changes: a new behaviour is a new id.
pub(crate) const BUILT_IN: [&str; 4] = [
    include_str!("../builtin/P0_COMPOSE_POST_V1.toml"),
    include_str!("../builtin/P1_CHALLENGE_RESP_V1.toml"),
    include_str!("../builtin/G0_GENERIC_V1.toml"),
    include_str!("../builtin/C0_CHAT_V1.toml"),
];
