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
mod built_in;
mod cap;
mod constraints;
mod inputs;
mod lint;
mod policy;
mod prompt;
mod set;
mod template;

pub use admit::{AdmitError, Job};
pub use built_in::{CHALLENGE_RESPONSE, CHAT, COMPOSE_POST, GENERIC};
pub use policy::{Limits, Policy, PolicyError, Sampling};
pub use prompt::{Message, Prompt};
pub use set::Policies;
