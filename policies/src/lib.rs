//! VIN policy files: which requests a node admits, and the prompt that each one becomes.
//!
//! ```
//! use vin_core::ActionRequest;
//! use vin_policies::Policies;
//!
//! let policies = Policies::built_in()?;
//! let request = ActionRequest::new("G0_GENERIC_V1", "generic", serde_json::json!({"prompt": "Name a tide."}))?;
//! assert_eq!(policies.admit(&request)?.prompt.text(), "Name a tide.");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod admit;
mod cap;
mod constraints;
mod inputs;
mod lint;
mod policy;
mod prompt;
mod set;
mod template;

pub use admit::{AdmitError, Job};
pub use policy::{Limits, Policy, PolicyError, Sampling};
pub use prompt::{Message, Prompt};
pub use set::Policies;

/// The id of the built-in policy for short posts.
pub const COMPOSE_POST: &str = "P0_COMPOSE_POST_V1";
/// The id of the built-in policy for Proof-of-Swarm challenges.
pub const CHALLENGE_RESPONSE: &str = "P1_CHALLENGE_RESP_V1";
/// The id of the built-in policy for any prompt or conversation.
pub const GENERIC: &str = "G0_GENERIC_V1";
/// The id of the built-in policy of the chat routes, which changes nothing in either direction.
pub const CHAT: &str = vin_chat::POLICY;
