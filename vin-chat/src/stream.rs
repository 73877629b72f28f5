//! What each dialect's stream does.

use serde_json::Value;

use crate::answer::Answer;
use crate::error::ErrorReply;
use crate::message::Delta;

/// Turns a generation into one dialect's events. The same deltas always give the same events.
pub(crate) trait EventStream: Send {
    fn start(&mut self, events: &mut Vec<Value>);

    fn delta(&mut self, delta: &Delta, events: &mut Vec<Value>);

    /// The last event is the one to carry the bundle.
    fn end(&mut self, answer: &Answer, events: &mut Vec<Value>);

    fn error(&mut self, error: ErrorReply<'_>) -> Value;
}
