//! Anthropic's Messages.

mod reply;
mod request;

pub(crate) use reply::{Events, message, streamed_deltas};
pub(crate) use request::take;
