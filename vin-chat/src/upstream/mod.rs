//! An OpenAI-compatible server's side of a call: what it is sent, and what its reply means.

mod calls;
mod content;
mod error;
mod inline;
mod reader;
mod request;

pub use content::Ending;
pub use error::UpstreamError;
pub use inline::{Splitter, text_for, whole_message};
pub use reader::{MAX_REPLY_BYTES, Reader};
pub use request::{Body, Spelling};
