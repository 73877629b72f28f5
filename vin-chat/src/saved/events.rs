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
    let skipped = text.len() - text.trim_start().len();
    let first_line = vin_support::text::line_at(text.as_bytes(), skipped);
    let lines = text.trim_start().lines().flat_map(|line| line.split('\r')).chain([""]);
    let mut stream = Stream::default();
    for (line, number) in lines.zip(first_line..) {
        stream.read(line, number)?;
    }
    // A file may have lost all its blank lines, or all its names. One that lacks only some of them
    // hides an event from clients.
    let all_or_none = |count: usize, all: usize, what: &str| match count == 0 || count == all {
        true => Ok(()),
        false => Err(StreamError::Ambiguous(format!("only some of the events have {what}"))),
    };
    all_or_none(stream.named, stream.events.len(), "a name")?;
    all_or_none(stream.joined, stream.data_lines.saturating_sub(1), "a blank line after them")?;
    Ok(stream.events.into())
}

#[derive(Default)]
struct Stream<'a> {
    events: Vec<Value>,
    /// That of the event whose data comes next.
    name: Option<&'a str>,
    named: usize,
    data_lines: usize,
    /// How many of those follow another with no blank line between.
    joined: usize,
    is_in_event: bool,
    is_done: bool,
}

impl<'a> Stream<'a> {
    fn read(&mut self, line: &'a str, number: usize) -> Result<(), StreamError> {
        match line.split_once(':') {
            None if line.is_empty() && self.name.is_some() => {
                return Err(ambiguous(number, "has a name and no data"));
            }
            None if line.trim().is_empty() => self.is_in_event &= !line.is_empty(),
            Some(("" | "id" | "retry", _)) => {}
            Some(("event", name)) => self.name = Some(name.strip_prefix(' ').unwrap_or(name)),
            Some(("data", data)) if data.trim().is_empty() => {}
            Some(("data", data)) => {
                self.data_lines += 1;
                self.joined += usize::from(std::mem::replace(&mut self.is_in_event, true));
                return self.read_data(data, number);
            }
            _ => {
                let cause = format!("line {number} is not part of an event stream");
                return Err(StreamError::Unreadable(cause));
            }
        }
        Ok(())
    }

    fn read_data(&mut self, data: &str, number: usize) -> Result<(), StreamError> {
        if data.trim() == "[DONE]" {
            self.is_done = true;
            return Ok(());
        }
        if self.is_done {
            return Err(ambiguous(number, "comes after [DONE]"));
        }
        let event = parse_wide(data.as_bytes()).map_err(|error| match error {
            JsonError::Refused(cause) => ambiguous(number, &format!("is refused: {cause}")),
            error => StreamError::Unreadable(format!("the event on line {number} is {error}")),
        })?;
        // Anthropic's clients go by the name, and OpenAI's by the type.
        let kind = Some(text_at(&event, "type")).filter(|kind| !kind.is_empty());
        match self.name.take() {
            Some(name) if name != kind.unwrap_or("message") => {
                return Err(ambiguous(number, "has another name than its type"));
            }
            Some(_) if kind.is_some() => self.named += 1,
            _ => {}
        }
        self.events.push(event);
        Ok(())
    }
}

fn ambiguous(line: usize, cause: &str) -> StreamError {
    StreamError::Ambiguous(format!("the event on line {line} {cause}"))
}
