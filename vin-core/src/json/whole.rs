//! `5`, `5.0` and `5e0` have one canonical form, so signed JSON that was saved again may hold any.

use serde::de::Error;
use serde::{Deserialize, Deserializer};
use serde_json::Value;

/// The value as a whole number below 2^53, however it is spelled.
pub(crate) fn of(value: &Value) -> Option<u64> {
    let is_whole =
        |number: &f64| number.fract() == 0.0 && (0.0..(1_u64 << 53) as f64).contains(number);
    value.as_f64().filter(is_whole).map(|number| number as u64)
}

/// Turns `5.0` and `5e0` into `5` throughout a value, so that serde can read them as integers.
///
/// Only whole numbers that are not negative and are below 2^53 are changed. The canonical form
/// stays the same, and so does every hash and signature.
pub fn respell_integers(value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(respell_integers),
        Value::Object(members) => members.values_mut().for_each(respell_integers),
        _ => {
            if let Some(whole) = of(value) {
                *value = whole.into();
            }
        }
    }
}

/// For `deserialize_with`.
pub(crate) fn read<'de, D: Deserializer<'de>, T: Deserialize<'de>>(from: D) -> Result<T, D::Error> {
    let mut value = Value::deserialize(from)?;
    respell_integers(&mut value);
    T::deserialize(value).map_err(D::Error::custom)
}
