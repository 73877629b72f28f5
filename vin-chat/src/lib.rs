//! Chat messages, and the dialects in which clients ask for them. No network, async or clock.
//!
//! ```
//! use serde_json::json;
//! use vin_chat::Dialect;
//!
//! let body = json!({"input": "Name a tide.", "stream": true});
//! let call = Dialect::Responses.translate(body, "request-1")?;
//! assert_eq!(call.request.inputs()["messages"], json!([{"role": "user", "content": "Name a tide."}]));
//! assert!(call.delivery.is_streamed);
//! # Ok::<(), vin_chat::RequestError>(())
//! ```
//!
//! A [`Dialect`] turns a client's request into an action request. [`upstream`] reads a backend's
//! reply as [`Delta`]s, which fold into a [`Message`]. A [`Writer`] streams them to the client, and
//! [`saved`] holds what the client kept against what was signed.
//!
//! This crate is internal to the project and is not a stable interface.

mod answer;
mod blocks;
mod call;
mod chat;
mod conversation;
mod dialect;
mod error;
mod fields;
mod message;
mod messages;
pub mod params;
mod responses;
pub mod saved;
mod stream;
pub mod upstream;
mod writer;

pub use answer::{Answer, Head, LOGPROBS};
pub use call::{Call, Delivery, POLICY};
pub use conversation::{Conversation, MAX_IMAGES};
pub use dialect::Dialect;
pub use error::{ErrorReply, RequestError};
pub use message::{Delta, Finish, Logprob, Message, ToolCall};
pub use writer::{KEEP_ALIVE, Writer, whole_reply, write_json};
