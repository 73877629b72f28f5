//! Writing compact JSON, with strings escaped eight bytes at a time.
//!
//! A prompt is escaped three times: for its hash, for the backend and for the bundle. JSON is the
//! largest share of the CPU time that a node spends on relaying a long one, which is why this does
//! not use `serde_json`'s writer. A test holds the two to the same bytes.

use serde_json::Value;

/// Appends a value as `serde_json` writes it, keys in their order, but faster for long texts.
#[doc(hidden)]
pub fn write(out: &mut Vec<u8>, value: &Value) {
    match value {
        Value::Object(members) => {
            write_members(out, members.iter().map(|(key, value)| (key.as_str(), value)), write);
        }
        Value::Array(items) => write_items(out, items, write),
        Value::String(text) => write_text(out, text),
        Value::Null | Value::Bool(_) | Value::Number(_) => drop(serde_json::to_writer(out, value)),
    }
}

pub(super) fn write_text(out: &mut Vec<u8>, text: &str) {
    let mut rest = text.as_bytes();
    out.reserve(rest.len() + 2);
    out.push(b'"');
    while let Some((plain, [special, after @ ..])) = first_special(rest).map(|at| rest.split_at(at))
    {
        out.extend_from_slice(plain);
        match special {
            b'"' | b'\\' => out.extend_from_slice(&[b'\\', *special]),
            b'\n' => out.extend_from_slice(b"\\n"),
            b'\r' => out.extend_from_slice(b"\\r"),
            b'\t' => out.extend_from_slice(b"\\t"),
            0x08 => out.extend_from_slice(b"\\b"),
            0x0c => out.extend_from_slice(b"\\f"),
            _ => out.extend_from_slice(format!("\\u{special:04x}").as_bytes()),
        }
        rest = after;
    }
    out.extend_from_slice(rest);
    out.push(b'"');
}

/// Where the first byte is that must be escaped. It looks at eight at a time.
fn first_special(bytes: &[u8]) -> Option<usize> {
    const ONES: u64 = u64::MAX / 255;
    // Sets the top bit of the lowest byte that is below `limit`, and of none before it.
    let below =
        |word: u64, limit: u8| word.wrapping_sub(ONES * u64::from(limit)) & !word & (ONES << 7);
    let equal = |word: u64, byte: u8| below(word ^ (ONES * u64::from(byte)), 1);
    let (words, tail) = bytes.as_chunks::<8>();
    for (index, word) in words.iter().copied().map(u64::from_le_bytes).enumerate() {
        let found = below(word, b' ') | equal(word, b'"') | equal(word, b'\\');
        if found != 0 {
            return Some(8 * index + found.trailing_zeros() as usize / 8);
        }
    }
    let in_tail = tail.iter().position(|byte| matches!(byte, ..b' ' | b'"' | b'\\'));
    in_tail.map(|at| 8 * words.len() + at)
}

pub(super) fn write_items(
    out: &mut Vec<u8>,
    items: &[Value],
    write_item: impl Fn(&mut Vec<u8>, &Value),
) {
    out.push(b'[');
    for (index, item) in items.iter().enumerate() {
        if index > 0 {
            out.push(b',');
        }
        write_item(out, item);
    }
    out.push(b']');
}

pub(super) fn write_members<'a>(
    out: &mut Vec<u8>,
    members: impl Iterator<Item = (&'a str, &'a Value)>,
    write_value: impl Fn(&mut Vec<u8>, &Value),
) {
    out.push(b'{');
    for (index, (key, value)) in members.enumerate() {
        if index > 0 {
            out.push(b',');
        }
        write_text(out, key);
        out.push(b':');
        write_value(out, value);
    }
    out.push(b'}');
}
