//! The chat requests that both relays are sent.

use axum::http::HeaderValue;
use serde_json::{Value, json};

use crate::bench::buyer::PROMPT;
use crate::bench::doubles::MODEL;
use crate::bench::load::Call;

pub const ROUTE: &str = "/v1/chat/completions";
const REQUEST_HEADER: &str = "vin-request";

/// An odd number, so that the user has the first turn and the last.
const TURNS: usize = 41;
/// With the escapes and the letters of several bytes, this makes a body of 60 kB.
const TURN_CHARS: usize = 1_370;

const PROSE: &str = "The import from the Zürich office failed again last night. Renée says that the log \
shows \"unexpected end of record\" for about one row in a thousand, and only since the harbour tables of \
Tromsø and São Tomé were added.\n\nI can't tell whether the reader or the file is at fault. Please look at \
how we split a line, say what you would change and why, and keep the old format working.\n";

const CODE: &str = r#"A quoted field may hold the separator, so the reader has to track quotes:

```rust
fn fields(line: &str) -> Result<Vec<String>, Error> {
    let mut reader = Reader::new(line.trim_end_matches('\n'));
    let mut fields = Vec::new();
    while let Some(field) = reader.next_field(';', '"')? {
        fields.push(field.replace("\"\"", "\""));
    }
    ensure!(fields.len() == COLUMNS, "{} fields in {line:?}", fields.len());
    Ok(fields)
}
```

With that, a row such as `"Málaga; east pier";12 °C` has two fields and not three.
"#;

/// One short message.
pub fn small() -> Call {
    call(&json!({"model": MODEL, "messages": [{"role": "user", "content": PROMPT}]}))
}

/// One short message, whose answer is streamed and ends with its usage.
pub fn streamed() -> Call {
    call(&json!({
        "model": MODEL,
        "messages": [{"role": "user", "content": PROMPT}],
        "stream": true,
        "stream_options": {"include_usage": true},
    }))
}

/// As [`streamed`], with a prompt that no other call has, and a limit that keeps its quote low.
pub fn distinct() -> Call {
    let prompt = format!("{PROMPT} {:016x}", rand::random::<u64>());
    call(&json!({
        "model": MODEL,
        "messages": [{"role": "user", "content": prompt}],
        "max_tokens": 64,
        "stream": true,
        "stream_options": {"include_usage": true},
    }))
}

/// A long conversation. Its newlines, quotes and accents keep a relay off any fast path for plain ASCII.
pub fn large() -> Call {
    let message = |turn: usize| {
        let (role, text) =
            if turn.is_multiple_of(2) { ("user", PROSE) } else { ("assistant", CODE) };
        let text: String = text.chars().cycle().take(TURN_CHARS).collect();
        json!({"role": role, "content": format!("Turn {turn}. {}", text.trim_end())})
    };
    let messages: Vec<_> = (0..TURNS).map(message).collect();
    call(&json!({"model": MODEL, "messages": messages}))
}

/// Asks the node not to repeat the request in its bundle.
pub fn omitting_request(mut call: Call) -> Call {
    call.headers.insert(REQUEST_HEADER, HeaderValue::from_static("omit"));
    call
}

pub fn omits_request(call: &Call) -> bool {
    call.headers.contains_key(REQUEST_HEADER)
}

fn call(body: &Value) -> Call {
    Call::new(ROUTE, body.to_string())
}
