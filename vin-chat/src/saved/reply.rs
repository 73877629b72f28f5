//! Telling which dialect a saved reply is in, and checking it as that.

use serde_json::Value;
use vin_core::json::{JsonError, check_integers};
use vin_core::{Bundle, json};

use super::compare::{
    Mismatch, compare, compare_lists, is_parsed_from, require, require_provenance,
};
use super::error::SplitError;
use super::{chunks, completion};
use crate::answer::Answer;
use crate::call::Delivery;
use crate::dialect::Dialect;
use crate::fields::text_at;
use crate::message::{Delta, Message};
use crate::{messages, responses};

/// Each item of a response stands for six events. This is far more items than an answer has.
const MAX_EVENTS_FOR_ITEMS: usize = 24_000;

/// Parses a document to verify, which may also be a stream with one event on each line.
///
/// Only around a bundle may it hold any 64-bit integer.
pub fn parse(text: &[u8]) -> Result<Value, JsonError> {
    json::parse(text).or_else(|refusal| {
        let is_reply = |document: &Value| {
            let last = document.as_array().and_then(|events| events.last()).unwrap_or(document);
            last.get("receipt").is_none() && last.get(Bundle::CHAT_FIELD).is_some()
        };
        let lines = text.split(|byte| *byte == b'\n').filter(|line| !line.trim_ascii().is_empty());
        let document = json::parse_wide(text).or_else(|_| lines.map(json::parse_wide).collect());
        document.ok().filter(is_reply).ok_or(refusal)
    })
}

/// What a document shows beside its bundle.
#[derive(Debug)]
pub struct Saved(Shown);

#[derive(Debug)]
enum Shown {
    /// A whole reply or the last event of a stream. A bare bundle shows nothing.
    Object(Value),
    Events(Dialect, Vec<Value>),
}

impl Saved {
    /// Takes a document apart into what it shows and the JSON of its bundle.
    ///
    /// # Errors
    /// If a stream, or the bundle in a reply, is not well-formed.
    pub fn split(mut document: Value) -> Result<(Self, Value), SplitError> {
        let (shown, bundle) = match document {
            Value::Array(events) => split_stream(events)?,
            _ => match take_bundle(&mut document) {
                Some(bundle) => (Shown::Object(document), bundle),
                None => {
                    return Ok((Self(Shown::Object(beside_a_bundle(&document))), document));
                }
            },
        };
        check_integers(&bundle)?;
        Ok((Self(shown), bundle))
    }

    /// The dialect of a reply or a stream, and the bundle in it.
    pub fn bundle_in(document: &mut Value) -> Option<(Dialect, &mut Value)> {
        let last = match document {
            Value::Array(events) => {
                events.iter_mut().rfind(|event| event.get(Bundle::CHAT_FIELD).is_some())?
            }
            whole => whole,
        };
        Some((dialect_of(last), last.get_mut(Bundle::CHAT_FIELD)?))
    }

    /// Whether it is a stream's last event alone, which shows no message.
    pub fn is_last_event(&self) -> bool {
        matches!(&self.0, Shown::Object(shown) if completion::is_last_event(shown))
    }

    /// Holds all that it shows to what the bundle says. It does not verify the bundle.
    pub fn check(&self, bundle: &Bundle) -> Result<(), Mismatch> {
        let answer = || Answer::read(&bundle.output, &bundle.receipt, &bundle.proof_bundle);
        match &self.0 {
            Shown::Object(shown) if shown.as_object().is_none_or(|all| all.is_empty()) => Ok(()),
            Shown::Object(shown) => check_object(shown, bundle, &answer()),
            Shown::Events(dialect, events) => check_events(*dialect, events, bundle, &answer()),
        }
    }
}

/// The members of a bare bundle that a client would read as a reply's. Any other is its owner's note.
fn beside_a_bundle(document: &Value) -> Value {
    let is_of_a_reply = |(key, value): &(&String, &Value)| match key.as_str() {
        "choices" | "model" | "usage" => true,
        "content" => value.is_array(),
        "response" => value.get("output").is_some(),
        _ => false,
    };
    let members = document.as_object().into_iter().flatten().filter(is_of_a_reply);
    members.map(|(key, value)| (key.clone(), value.clone())).collect()
}

fn take_bundle(reply: &mut Value) -> Option<Value> {
    let members = reply.as_object_mut().filter(|members| !members.contains_key("receipt"))?;
    members.shift_remove(Bundle::CHAT_FIELD).filter(|bundle| !bundle.is_null())
}

fn dialect_of(reply: &Value) -> Dialect {
    match text_at(reply, "type") {
        kind if kind.starts_with("message") => Dialect::Messages,
        kind if kind.starts_with("response.") => Dialect::Responses,
        _ if text_at(reply, "object") == "response" => Dialect::Responses,
        _ => Dialect::Chat,
    }
}

fn split_stream(mut events: Vec<Value>) -> Result<(Shown, Value), SplitError> {
    let ping = serde_json::json!({"type": "ping"});
    events.retain(|event| *event != ping);
    let has_failed = events.last().is_some_and(|last| last.get("error").is_some());
    let mut bundles =
        events.iter_mut().filter_map(|event| Some((take_bundle(event)?, dialect_of(event))));
    let (bundle, dialect) = bundles.next().ok_or(match has_failed {
        true => SplitError::Failed,
        false => SplitError::NoBundle,
    })?;
    if bundles.next().is_some() {
        return Err(SplitError::SecondBundle);
    }
    let shown = match dialect {
        Dialect::Chat if events.iter().any(|event| event.get("type").is_some()) => {
            return Err(SplitError::MixedDialects);
        }
        Dialect::Chat => Shown::Object(chunks::fold(&events)?),
        _ => Shown::Events(dialect, events),
    };
    Ok((shown, bundle))
}

/// An object is checked as each dialect whose clients would find something in it.
fn check_object(shown: &Value, bundle: &Bundle, answer: &Answer) -> Result<(), Mismatch> {
    let has = |key| shown.get(key).is_some_and(|value| !value.is_null());
    if text_at(shown, "type").starts_with("response.") || has("response") {
        let deltas = responses::listed_deltas(shown.get("response").unwrap_or(&Value::Null));
        let events = replay(Dialect::Responses, deltas, MAX_EVENTS_FOR_ITEMS, bundle, answer)?;
        return compare(shown, events.last().unwrap_or(&Value::Null));
    }
    let is_response = has("output") || has("output_text") || text_at(shown, "object") == "response";
    let is_message = has("content") || has("stop_reason") || text_at(shown, "type") == "message";
    if is_response {
        check_response(shown, bundle, answer)?;
    }
    if is_message {
        require_provenance(bundle)?;
        compare(shown, &Dialect::Messages.whole(&bundle.request, answer))?;
    }
    if is_response || is_message { Ok(()) } else { completion::check(shown, bundle, answer) }
}

fn check_response(shown: &Value, bundle: &Bundle, answer: &Answer) -> Result<(), Mismatch> {
    require_provenance(bundle)?;
    let mut shown = shown.clone();
    // OpenAI's clients add these two.
    let mut added = |key| shown.as_object_mut()?.shift_remove(key).filter(|value| !value.is_null());
    let text = &answer.message.content;
    require(added("output_text").is_none_or(|own| own == *text))
        .map_err(|inner| inner.within("output_text"))?;
    require(added("output_parsed").is_none_or(|own| is_parsed_from(&own, text)))
        .map_err(|inner| inner.within("output_parsed"))?;
    compare(&shown, &Dialect::Responses.whole(&bundle.request, answer))
}

/// These dialects repeat each text in several events, and clients differ in which they read. So the
/// stream's own deltas must give every one of its events again.
fn check_events(
    dialect: Dialect,
    events: &[Value],
    bundle: &Bundle,
    answer: &Answer,
) -> Result<(), Mismatch> {
    let deltas = match dialect {
        Dialect::Messages => messages::streamed_deltas(events, !answer.message.refusal.is_empty()),
        _ => responses::streamed_deltas(events),
    };
    compare_lists(events, &replay(dialect, deltas, events.len(), bundle, answer)?)
        .map_err(|inner| inner.within("event"))
}

/// The events that a node writes for these deltas, if they fold to the signed message.
fn replay(
    dialect: Dialect,
    deltas: Vec<Delta>,
    max_events: usize,
    bundle: &Bundle,
    answer: &Answer,
) -> Result<Vec<Value>, Mismatch> {
    require_provenance(bundle)?;
    let mut stream = dialect.stream(&bundle.request, Delivery::default(), answer.head.clone());
    let mut expected = Vec::new();
    let mut message = Message {
        reasoning_details: answer.message.reasoning_details.clone(),
        ..Message::default()
    };
    let mut shown_logprobs = Vec::new();
    stream.start(&mut expected);
    for delta in deltas {
        stream.delta(&delta, &mut expected);
        require(expected.len() <= max_events).map_err(|inner| inner.within("number of events"))?;
        message.push(&delta);
        if let Delta::Text { logprobs, .. } = delta {
            shown_logprobs.extend(logprobs);
        }
    }
    stream.end(answer, &mut expected);
    require(message == answer.message).map_err(|inner| inner.within("message"))?;
    // Those of the tokens after the last text have no event to go in.
    require(answer.logprobs.starts_with(&shown_logprobs))
        .map_err(|inner| inner.within("logprobs"))?;
    Ok(expected)
}
