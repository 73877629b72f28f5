//! A call that is under way: one buyer at work, and any number of clients who wait for its answer.

mod joining;
mod listener;
mod shared;
mod state;
mod step;

pub(crate) use self::joining::ActiveCalls;
pub(super) use self::joining::Joined;
pub(super) use self::listener::Listener;
pub(super) use self::shared::ActiveCall;
pub(super) use self::step::{Answered, Step};
