//! The events of a saved stream.
//!
//! A parser of server-sent events skips what it does not understand. Here that is refused, since a
//! line that some clients skip and others read would let one file say two things.

use serde_json::Value;
use vin_core::json::{JsonError, parse_wide};

use crate::fields::text_at;

const FIELDS: [&str; 5] = ["data:", "event:", ":", "id:", "retry:"];

/// Why a text is not a stream that can be verified.
#[derive(Debug, thiserror::Error)]
pub enum StreamError {
    /// It is not a stream of JSON events.
    #[error("{0}")]
    Unreadable(String),
    /// Two clients could read it differently.
    #[error("{0}")]
    Ambiguous(String),
}

/// Whether a text begins as server-sent events do.
pub fn is_stream(text: &str) -> bool {
    FIELDS.iter().any(|field| text.trim_start().starts_with(field))
}

/// The data of each event, as a JSON list.
pub fn events(text: &str) -> Result<Value, StreamError> {
    let mut events = Vec::new();
    let mut name = None;
    let mut named = 0;
    let mut is_done = false;
    let skipped = text.len() - text.trim_start().len();
    let first_line = vin_support::text::line_at(text.as_bytes(), skipped);
    let lines = text.trim_start().lines().flat_map(|line| line.split('\r')).chain([""]);
    for (line, number) in lines.map(str::trim_end).zip(first_line..) {
        let ambiguous =
            |cause: &str| StreamError::Ambiguous(format!("the event on line {number} {cause}"));
        match line.split_once(':') {
            None if line.is_empty() && name.is_some() => {
                return Err(ambiguous("has a name and no data"));
            }
            None if line.is_empty() => {}
            Some(("" | "id" | "retry", _)) => {}
            Some(("event", given)) => name = Some(given.strip_prefix(' ').unwrap_or(given)),
            Some(("data", data)) if data.trim().is_empty() => {}
            Some(("data", data)) if data.trim() == "[DONE]" => is_done = true,
            Some(("data", _)) if is_done => return Err(ambiguous("comes after [DONE]")),
            Some(("data", data)) => {
                let event = parse_wide(data.as_bytes()).map_err(|error| match error {
                    JsonError::Refused(cause) => ambiguous(&format!("is refused: {cause}")),
                    error => {
                        StreamError::Unreadable(format!("the event on line {number} is {error}"))
                    }
                })?;
                // Anthropic's clients go by the name, and OpenAI's by the type.
                let kind = Some(text_at(&event, "type")).filter(|kind| !kind.is_empty());
                match name.take() {
                    Some(name) if name != kind.unwrap_or("message") => {
                        return Err(ambiguous("has another name than its type"));
                    }
                    Some(_) if kind.is_some() => named += 1,
                    _ => {}
                }
                events.push(event);
            }
            _ => {
                let cause = format!("line {number} is not part of an event stream");
                return Err(StreamError::Unreadable(cause));
            }
        }
    }
    if named != 0 && named != events.len() {
        return Err(StreamError::Ambiguous("only some of the events have a name".to_owned()));
    }
    Ok(events.into())
}
