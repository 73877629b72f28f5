//! A reply as a client saved it, held against what was signed.
//!
//! A client acts on the reply and not on the bundle inside it, so a valid bundle must not vouch for
//! a reply that says anything else. A stream is a JSON list of its events.

mod chunks;
mod compare;
mod completion;
mod error;
mod events;
mod reply;

pub use compare::Mismatch;
pub use error::{ChunkError, SplitError};
pub use events::{StreamError, events, is_stream};
pub use reply::{Saved, parse};
