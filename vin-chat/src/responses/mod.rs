//! OpenAI's Responses.

mod reply;
mod request;
mod saved;

pub(crate) use reply::{Events, response};
pub(crate) use request::take;
pub(crate) use saved::{listed_deltas, streamed_deltas};
