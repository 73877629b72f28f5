//! RFC 8785 for values already in memory.
//!
//! `serde_jcs` buffers every member and parses every key again in order to sort them. A `Value` can be sorted in place,
//! so only fractions and large numbers, the subtle part, go through it. A property test holds the two to the same bytes.

use serde_json::Value;

/// The canonical form of a value.
pub fn canonical(value: &Value) -> Vec<u8> {
    let mut out = Vec::with_capacity(256);
    write_value(&mut out, value);
    out
}

/// The canonical form of the object that has these members.
pub(crate) fn canonical_object<'a>(members: impl Iterator<Item = (&'a str, &'a Value)>) -> Vec<u8> {
    let mut out = Vec::with_capacity(1024);
    write_object(&mut out, members);
    out
}

// Writing to a Vec cannot fail, and a Value holds no NaN, so the serialisers' results are always Ok.
fn write_value(out: &mut Vec<u8>, value: &Value) {
    match value {
        Value::Object(members) => {
            write_object(out, members.iter().map(|(key, value)| (key.as_str(), value)))
        }
        Value::Array(items) => write_items(out, items),
        Value::Number(number) if number.as_u64().is_none_or(|whole| whole >= 1 << 53) => {
            drop(serde_jcs::to_writer(out, number));
        }
        Value::Null | Value::Bool(_) | Value::Number(_) | Value::String(_) => {
            drop(serde_json::to_writer(out, value))
        }
    }
}

fn write_items(out: &mut Vec<u8>, items: &[Value]) {
    out.push(b'[');
    for (index, item) in items.iter().enumerate() {
        if index > 0 {
            out.push(b',');
        }
        write_value(out, item);
    }
    out.push(b']');
}

fn write_object<'a>(out: &mut Vec<u8>, members: impl Iterator<Item = (&'a str, &'a Value)>) {
    let mut members: Vec<_> = members.collect();
    members.sort_unstable_by(|(a, _), (b, _)| a.encode_utf16().cmp(b.encode_utf16()));
    out.push(b'{');
    for (index, (key, value)) in members.into_iter().enumerate() {
        if index > 0 {
            out.push(b',');
        }
        drop(serde_json::to_writer(&mut *out, key));
        out.push(b':');
        write_value(out, value);
    }
    out.push(b'}');
}
