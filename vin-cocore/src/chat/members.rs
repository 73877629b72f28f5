//! Refusing the members of a request that co/core would silently drop.

use serde_json::Value;
use vin_support::text::excerpt;

use super::ChatError;

/// Refuses any member of `object` that says something and is not `known`.
pub(super) fn refuse_others(
    object: &Value,
    known: &[&str],
    member: &'static str,
    place: &str,
) -> Result<(), ChatError> {
    let is_blank = |value: &Value| value.is_null() || value == "" || value == false;
    let mut members = object.as_object().into_iter().flatten();
    match members.find(|(key, value)| !known.contains(&key.as_str()) && !is_blank(value)) {
        None => Ok(()),
        Some((key, _)) => Err(ChatError::unsupported(
            member,
            format_args!("{place}.{}", excerpt(key, 48)),
            "would be dropped by co/core; leave it out",
        )),
    }
}
