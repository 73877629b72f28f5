//! OpenAI's Responses.

mod reply;
mod request;

pub(crate) use reply::{Events, response, streamed_deltas};
pub(crate) use request::take;
