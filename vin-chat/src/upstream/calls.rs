//! Tool calls, from the fragments in which servers send them.
//!
//! llama.cpp numbers each call and names it once. Others number every call 0, number none, repeat
//! the id or the name in each fragment, split the name, or give no id at all.

use serde::Deserialize;
use serde_json::value::RawValue;

use super::error::UpstreamError;
use super::inline::emit;
use crate::message::Delta;

/// It bounds the search for the call that a fragment belongs to.
const MAX_CALLS: usize = 1024;
const MAX_NAME_BYTES: usize = 1024;

#[derive(Deserialize)]
pub(super) struct Fragment {
    index: Option<i64>,
    id: Option<String>,
    function: Option<Function>,
}

#[derive(Default, Deserialize)]
struct Function {
    name: Option<String>,
    /// A string, or on some servers the object itself.
    arguments: Option<Box<RawValue>>,
}

#[derive(Debug, Default)]
struct Call {
    index: Option<i64>,
    id: String,
    name: String,
    /// Whether a fragment has had `arguments`, if only empty ones. Its name is then whole.
    has_arguments: bool,
    nesting: Nesting,
}

/// How far a JSON text has come.
#[derive(Debug, Default)]
struct Nesting {
    depth: usize,
    has_opened: bool,
    is_in_string: bool,
    is_escaped: bool,
}

impl Nesting {
    fn push(&mut self, text: &str) {
        for byte in text.bytes() {
            match byte {
                _ if self.is_escaped => self.is_escaped = false,
                b'\\' => self.is_escaped = self.is_in_string,
                b'"' => self.is_in_string = !self.is_in_string,
                _ if self.is_in_string => {}
                b'{' | b'[' => (self.depth, self.has_opened) = (self.depth + 1, true),
                b'}' | b']' => self.depth = self.depth.saturating_sub(1),
                _ => {}
            }
        }
    }

    fn is_closed(&self) -> bool {
        self.has_opened && self.depth == 0 && !self.is_in_string
    }
}

#[derive(Debug)]
pub(super) struct Calls {
    seen: Vec<Call>,
    /// How many have been passed on. A call waits for its arguments, by when its name is whole.
    announced: usize,
    /// Makes the ids of calls that have none unique to this generation.
    salt: String,
}

impl Calls {
    pub(super) fn new(salt: String) -> Self {
        Self { seen: Vec::new(), announced: 0, salt }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.seen.is_empty()
    }

    /// `is_whole` says that the fragment is a call of its own, whatever its index.
    pub(super) fn push(
        &mut self,
        fragment: Fragment,
        is_whole: bool,
        out: &mut Vec<Delta>,
    ) -> Result<(), UpstreamError> {
        let function = fragment.function.unwrap_or_default();
        let text = match function.arguments.as_deref().map(RawValue::get) {
            Some(quoted) if quoted.starts_with('"') => {
                serde_json::from_str(quoted).map_err(|_| UpstreamError::Malformed)?
            }
            other => other.unwrap_or_default().to_owned(),
        };
        let more = Call {
            index: fragment.index,
            id: fragment.id.unwrap_or_default(),
            name: function.name.unwrap_or_default(),
            has_arguments: function.arguments.is_some(),
            nesting: Nesting::default(),
        };
        let continued = if is_whole { None } else { self.continued_by(&more, &text) };
        let index = continued.unwrap_or(self.seen.len());
        if continued.is_none() {
            self.seen.push(Call { index: more.index, ..Call::default() });
        }
        let call = self
            .seen
            .get_mut(index)
            .filter(|_| index < MAX_CALLS)
            .ok_or(UpstreamError::TooLarge)?;
        if call.id.is_empty() {
            call.id = more.id;
        }
        if !more.name.is_empty() && more.name != call.name {
            if index < self.announced || call.name.len() + more.name.len() > MAX_NAME_BYTES {
                return Err(UpstreamError::Malformed);
            }
            call.name.push_str(&more.name);
        }
        call.has_arguments |= more.has_arguments;
        if !text.is_empty() {
            call.nesting.push(&text);
            self.announce(index + 1, out)?;
            emit(Delta::Arguments { index, text }, out);
        }
        Ok(())
    }

    /// Passes on the calls that never got arguments.
    pub(super) fn end(&mut self, out: &mut Vec<Delta>) -> Result<(), UpstreamError> {
        self.announce(self.seen.len(), out)
    }

    fn continued_by(&self, more: &Call, arguments: &str) -> Option<usize> {
        let is_at_its_index = |call: &Call| more.index.is_none() || call.index == more.index;
        let has_its_id = |call: &Call| !more.id.is_empty() && call.id == more.id;
        let by_id = self.seen.iter().rposition(|call| is_at_its_index(call) && has_its_id(call));
        let position = by_id.or_else(|| self.seen.iter().rposition(is_at_its_index))?;
        let call = self.seen.get(position)?;
        let has_another_id = by_id.is_none() && !more.id.is_empty() && !call.id.is_empty();
        let starts_over = call.nesting.is_closed() && arguments.trim_start().starts_with('{');
        let has_another_name = by_id.is_none()
            && more.name != call.name
            && call.has_arguments
            && more.has_arguments
            && !call.name.is_empty();
        let is_new = !more.name.is_empty() && (has_another_id || has_another_name || starts_over);
        (!is_new).then_some(position)
    }

    fn announce(&mut self, count: usize, out: &mut Vec<Delta>) -> Result<(), UpstreamError> {
        for (index, call) in self.seen.iter().enumerate().take(count).skip(self.announced) {
            if call.name.is_empty() {
                return Err(UpstreamError::Malformed);
            }
            let made_up = || format!("call_{}_{index}", self.salt);
            let id = Some(call.id.clone()).filter(|id| !id.is_empty()).unwrap_or_else(made_up);
            out.push(Delta::Call { id, name: call.name.clone() });
        }
        self.announced = self.announced.max(count);
        Ok(())
    }
}
