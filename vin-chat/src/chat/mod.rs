//! OpenAI's Chat Completions.

mod reply;
mod request;

pub(crate) use reply::{Chunks, completion};
pub(crate) use request::take;
