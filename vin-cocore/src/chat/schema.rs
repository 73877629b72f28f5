//! The JSON schemas that a job's record can hold, and so a receipt can commit to.

use serde_json::{Map, Number, Value, json};
use vin_support::text::excerpt;

use super::ChatError;
use super::members::refuse_others;

pub(super) const FORMAT: &str = "response_format";
const MAX_NAME_BYTES: usize = 256;
/// The job's record must fit one write to a PDS, and then a bundle.
const MAX_BYTES: usize = 64 << 10;
/// A saved stream holds the schema ten levels down, and is read to a depth of 64.
const MAX_DEPTH: usize = 48;
/// co/core's console reads every number as a double.
const MAX_WHOLE: f64 = 9_007_199_254_740_991.0;
/// Keys that a repository, or the JavaScript that writes to it, does not take for plain data.
const RESERVED: [&str; 4] = ["$type", "$link", "$bytes", "__proto__"];

/// The `response_format` as co/core will pass it on, with its keys in the order given.
pub(super) fn committable(format: &Value) -> Result<Value, ChatError> {
    if format.get("type").is_none_or(|kind| kind != "json_schema") {
        return Err(wrong(
            ".type",
            "must be json_schema: co/core takes no other, such as json_object",
        ));
    }
    refuse_others(format, &["type", "json_schema"], FORMAT, "")?;
    let given = format.get("json_schema").unwrap_or(&Value::Null);
    refuse_others(given, &["name", "strict", "schema"], FORMAT, ".json_schema")?;

    let name = given.get("name").and_then(Value::as_str);
    let name = name
        .filter(|name| (1..=MAX_NAME_BYTES).contains(&name.len()))
        .ok_or_else(|| wrong(".json_schema.name", "must be a string of 1 to 256 bytes"))?;
    let mut kept = Map::from_iter([("name".to_owned(), name.into())]);
    match given.get("strict") {
        None | Some(Value::Null) => {}
        Some(strict @ Value::Bool(_)) => drop(kept.insert("strict".to_owned(), strict.clone())),
        Some(_) => return Err(wrong(".json_schema.strict", "must be true or false")),
    }
    let place = ".json_schema.schema";
    let schema = given.get("schema").filter(|schema| schema.is_object());
    let schema = schema.ok_or_else(|| wrong(place, "must be an object"))?;
    if schema.to_string().len() > MAX_BYTES {
        return Err(wrong(place, "is over 64 KiB, too large for a co/core record"));
    }
    kept.insert("schema".to_owned(), storable(schema, place, 1)?);
    Ok(json!({"type": "json_schema", "json_schema": kept}))
}

fn storable(value: &Value, place: &str, depth: usize) -> Result<Value, ChatError> {
    match value {
        Value::Number(number) => whole(number).map(Value::from).ok_or_else(|| {
            wrong(place, "must be a whole number below 2^53: co/core can commit to no other")
        }),
        Value::Array(_) | Value::Object(_) if depth > MAX_DEPTH => {
            Err(wrong(place, "nests over 48 levels deep, which a bundle cannot carry"))
        }
        Value::Array(items) => {
            let item = |(index, item)| storable(item, &format!("{place}[{index}]"), depth + 1);
            items.iter().enumerate().map(item).collect()
        }
        Value::Object(members) => {
            let member = |(key, value): (&String, &Value)| {
                let place = format!("{place}.{}", excerpt(key, 48));
                if RESERVED.contains(&key.as_str()) {
                    return Err(wrong(&place, "is a key that a co/core record cannot hold"));
                }
                Ok((key.clone(), storable(value, &place, depth + 1)?))
            };
            members.iter().map(member).collect()
        }
        other => Ok(other.clone()),
    }
}

/// `1.0` is `1`, to JSON Schema as to the console.
fn whole(number: &Number) -> Option<i64> {
    let whole = number.as_f64().filter(|it| it.fract() == 0.0 && it.abs() <= MAX_WHOLE);
    whole.map(|it| it as i64)
}

fn wrong(place: &str, problem: &str) -> ChatError {
    ChatError::unsupported(FORMAT, place, problem)
}
