//! A parser that refuses JSON which two readers could take for two different things.

use std::cell::Cell;
use std::fmt;

use serde::de::{self, DeserializeSeed, MapAccess, SeqAccess, Visitor};
use serde_json::map::Entry;
use serde_json::{Map, Value};
use vin_support::text::{excerpt, line_at};

/// How deeply arrays and objects may nest.
pub const MAX_DEPTH: usize = 64;

/// From here on, not every integer is a double.
const EXACT_BELOW: f64 = 9_007_199_254_740_992.0;

/// Why a text was refused.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum JsonError {
    /// It is not JSON.
    #[error("not valid JSON: {0}")]
    Syntax(String),
    /// It is JSON, but has a duplicate key or an integer that the canonical form would change, or nests too deeply.
    #[error("{0}")]
    Refused(String),
}

/// An integer that canonical JSON would round to another, since it writes every number as a double.
#[derive(Clone, Debug, thiserror::Error)]
#[error("the integer {} would change in canonical JSON; send it as a string", excerpt(.literal, 40))]
pub struct IntegerError {
    literal: String,
}

/// Parses JSON that is safe to commit to.
///
/// # Errors
/// If the text is not JSON, has a duplicate key or an integer that the canonical form would change,
/// or nests more than [`MAX_DEPTH`] levels deep.
pub fn parse(text: &[u8]) -> Result<Value, JsonError> {
    parse_with(text, check_integer)
}

/// As [`parse`], but it takes every 64-bit integer, as tools' schemas and arguments hold them.
///
/// The result is not safe to commit to. Pass any part that is hashed or signed through
/// [`check_integers`].
///
/// # Errors
/// Those of [`parse`], except for an integer that fits an `i64` or a `u64`.
pub fn parse_wide(text: &[u8]) -> Result<Value, JsonError> {
    parse_with(text, |literal| {
        let is_kept = literal.parse::<u64>().is_ok() || literal.parse::<i64>().is_ok();
        if is_kept { Ok(()) } else { check_integer(literal) }
    })
}

type IntegerRule = fn(&str) -> Result<(), IntegerError>;

fn parse_with(text: &[u8], rule: IntegerRule) -> Result<Value, JsonError> {
    let saw_large_number = Cell::new(false);
    let mut reader = serde_json::Deserializer::from_slice(text);
    let value = Strict { depth: 0, saw_large_number: &saw_large_number }
        .deserialize(&mut reader)
        .and_then(|value| reader.end().map(|()| value))
        .map_err(|error| match error.is_data() {
            true => JsonError::Refused(error.to_string()),
            false => JsonError::Syntax(error.to_string()),
        })?;
    // Few texts have such a number, so most are spared a second pass over every byte.
    if saw_large_number.get() {
        check_integer_literals(text, rule)?;
    }
    Ok(value)
}

/// Applies the integer rule of [`parse`] to a value that was built, or read by [`parse_wide`].
///
/// # Errors
/// For the first integer that the canonical form would change, such as 2^53 + 1.
pub fn check_integers(value: &Value) -> Result<(), IntegerError> {
    match value {
        Value::Number(number) if !number.is_f64() => check_integer(&number.to_string()),
        Value::Array(items) => items.iter().try_for_each(check_integers),
        Value::Object(members) => members.values().try_for_each(check_integers),
        _ => Ok(()),
    }
}

fn check_integer(literal: &str) -> Result<(), IntegerError> {
    // Rust prints a double's shortest digits padded with zeros, which is the value that RFC 8785 writes.
    if literal.len() < 16
        || literal.parse::<f64>().is_ok_and(|double| double.to_string() == literal)
    {
        return Ok(());
    }
    Err(IntegerError { literal: literal.to_owned() })
}

/// Reads the text itself, since a parser hands over an integer beyond 64 bits already rounded.
fn check_integer_literals(text: &[u8], rule: IntegerRule) -> Result<(), JsonError> {
    let in_number = |byte: &u8| byte.is_ascii_digit() || b"+-.eE".contains(byte);
    let (mut at, mut in_string) = (0, false);
    while let Some(rest @ [byte, ..]) = text.get(at..) {
        let mut length = 1;
        match byte {
            b'"' => in_string = !in_string,
            b'\\' => length = 2,
            b'-' | b'0'..=b'9' if !in_string => {
                let literal: String = rest
                    .iter()
                    .take_while(|byte| in_number(byte))
                    .map(|b| char::from(*b))
                    .collect();
                if !literal.contains(['.', 'e', 'E']) {
                    rule(&literal).map_err(|cause| {
                        JsonError::Refused(format!("line {}: {cause}", line_at(text, at)))
                    })?;
                }
                length = literal.len();
            }
            _ => {}
        }
        at += length;
    }
    Ok(())
}

#[derive(Clone, Copy)]
struct Strict<'a> {
    depth: usize,
    saw_large_number: &'a Cell<bool>,
}

impl Strict<'_> {
    fn deeper<E: de::Error>(self) -> Result<Self, E> {
        if self.depth == MAX_DEPTH {
            return Err(E::custom(format!("JSON is nested more than {MAX_DEPTH} levels deep")));
        }
        Ok(Self { depth: self.depth + 1, ..self })
    }

    fn number(self, size: f64, value: impl Into<Value>) -> Value {
        if size.abs() >= EXACT_BELOW {
            self.saw_large_number.set(true);
        }
        value.into()
    }
}

impl<'de> DeserializeSeed<'de> for Strict<'_> {
    type Value = Value;

    fn deserialize<D: de::Deserializer<'de>>(self, deserializer: D) -> Result<Value, D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Strict<'_> {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a JSON value")
    }

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_bool<E>(self, value: bool) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_i64<E>(self, value: i64) -> Result<Value, E> {
        Ok(self.number(value as f64, value))
    }

    fn visit_u64<E>(self, value: u64) -> Result<Value, E> {
        Ok(self.number(value as f64, value))
    }

    fn visit_f64<E>(self, value: f64) -> Result<Value, E> {
        Ok(self.number(value, value))
    }

    fn visit_str<E>(self, value: &str) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Value, A::Error> {
        let inner = self.deeper()?;
        std::iter::from_fn(|| items.next_element_seed(inner).transpose()).collect()
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<Value, A::Error> {
        let inner = self.deeper()?;
        let twice =
            |key: &str| de::Error::custom(format!("the key {:?} appears twice", excerpt(key, 40)));
        let mut object = Map::new();
        while let Some(key) = members.next_key::<String>()? {
            match object.entry(key) {
                Entry::Vacant(free) => free.insert(members.next_value_seed(inner)?),
                Entry::Occupied(taken) => return Err(twice(taken.key())),
            };
        }
        Ok(Value::Object(object))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn refusal(text: &str) -> String {
        match parse(text.as_bytes()) {
            Err(JsonError::Refused(cause)) => cause,
            other => panic!("{text}: {other:?}"),
        }
    }

    #[test]
    fn a_duplicate_key_is_refused_however_it_is_spelled() {
        assert!(refusal(r#"{"x": {"a": 1, "\u0061": 2}}"#).contains("\"a\" appears twice"));
    }

    #[test]
    fn a_duplicate_is_found_in_an_object_of_any_size_and_only_within_it() {
        for size in 1..48 {
            let members: String =
                (0..size).map(|n| format!(r#""{n}": {{"{n}": 0, "0 ": 1}}, "#)).collect();
            let whole = format!(r#"{{{members}"last": 2}}"#);
            let plain: Value = serde_json::from_str(&whole).unwrap();
            assert_eq!(parse(whole.as_bytes()).unwrap().to_string(), plain.to_string());
            for again in [0, size - 1] {
                assert!(
                    refusal(&format!(r#"{{{members}"{again}": 2}}"#)).contains("appears twice")
                );
            }
        }
    }

    #[test]
    fn an_integer_that_would_change_is_refused() {
        for literal in [
            "9007199254740993",
            "-9007199254740993",
            "1152921504606846976",
            "123456789012345678901234567",
        ] {
            assert!(
                refusal(&format!("[\"\\\"\",\n{literal}]")).starts_with("line 2: the integer"),
                "{literal}"
            );
        }
        assert!(check_integers(&serde_json::json!({"id": [9_007_199_254_740_993_u64]})).is_err());
    }

    #[test]
    fn large_numbers_that_keep_their_value_pass() {
        let text =
            br#"[9007199254740992, 1000000000000000000000000, 1e30, 0.12345678901234567890, "9007199254740993"]"#;
        assert_eq!(parse(text).unwrap(), serde_json::from_slice::<Value>(text).unwrap());
    }

    #[test]
    fn depth_is_bounded() {
        let nested = |depth| "[".repeat(depth) + &"]".repeat(depth);
        assert!(parse(nested(MAX_DEPTH).as_bytes()).is_ok());
        assert!(refusal(&nested(MAX_DEPTH + 1)).contains("nested"));
    }
}
