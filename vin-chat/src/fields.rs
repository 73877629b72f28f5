//! Taking a request's JSON apart without copying it, with errors that name the place.

use serde_json::{Map, Value};

use crate::error::RequestError;

/// An object of a request, and its path. A member that is null counts as absent.
pub(crate) struct Fields {
    place: String,
    members: Map<String, Value>,
}

impl Fields {
    pub(crate) fn of(place: impl Into<String>, value: Value) -> Result<Self, RequestError> {
        let place = place.into();
        match value {
            Value::Object(members) => Ok(Self { place, members }),
            _ => Err(RequestError::new(place, "must be an object")),
        }
    }

    /// Each object of a list.
    pub(crate) fn each(place: &str, value: Value) -> Result<Vec<Self>, RequestError> {
        let Value::Array(items) = value else {
            return Err(RequestError::new(place, "must be a list"));
        };
        let open = |(index, item)| Self::of(format!("{place}[{index}]"), item);
        items.into_iter().enumerate().map(open).collect()
    }

    pub(crate) fn path(&self, key: &str) -> String {
        format!("{}.{key}", self.place)
    }

    pub(crate) fn wrong(&self, key: &str, problem: &str) -> RequestError {
        RequestError::new(self.path(key), problem)
    }

    /// The refusal of an object whose `type` is not among those taken.
    pub(crate) fn wrong_type(&self, kind: &str, advice: &str) -> RequestError {
        let kind = vin_support::text::excerpt(kind, 48);
        RequestError::new(&self.place, format!("has the type {kind:?}; {advice}"))
    }

    pub(crate) fn take(&mut self, key: &str) -> Option<Value> {
        self.members.get_mut(key).map(Value::take).filter(|value| !value.is_null())
    }

    pub(crate) fn required(&mut self, key: &str) -> Result<Value, RequestError> {
        self.take(key).ok_or_else(|| self.wrong(key, "is missing"))
    }

    pub(crate) fn optional_text(&mut self, key: &str) -> Result<Option<String>, RequestError> {
        match self.take(key) {
            None => Ok(None),
            Some(Value::String(text)) => Ok(Some(text)),
            Some(_) => Err(self.wrong(key, "must be a string")),
        }
    }

    pub(crate) fn text(&mut self, key: &str) -> Result<String, RequestError> {
        self.optional_text(key)?.ok_or_else(|| self.wrong(key, "is missing"))
    }

    pub(crate) fn object(&mut self, key: &str) -> Result<Self, RequestError> {
        Self::of(self.path(key), self.required(key)?)
    }

    /// The objects of a list, or none if it is absent.
    pub(crate) fn list(&mut self, key: &str) -> Result<Vec<Self>, RequestError> {
        self.take(key).map_or(Ok(Vec::new()), |items| Self::each(&self.path(key), items))
    }

    /// The members that have not been taken, in the order received.
    pub(crate) fn rest(self) -> impl Iterator<Item = (String, Value)> {
        self.members.into_iter().filter(|(_, value)| !value.is_null())
    }

    /// Refuses a member that has not been taken.
    pub(crate) fn finish(self) -> Result<(), RequestError> {
        let stray = self.members.iter().find(|(_, value)| !value.is_null());
        stray.map_or(Ok(()), |(key, _)| Err(RequestError::unsupported(self.path(key))))
    }
}

/// An object of the members that are not null. Unlike `json!`, it moves them.
pub(crate) fn object<const N: usize>(members: [(&str, Value); N]) -> Value {
    members.into_iter().filter(|(_, value)| !value.is_null()).collect()
}

/// A string member, or the empty string.
pub(crate) fn text_at<'a>(value: &'a Value, key: &str) -> &'a str {
    value.get(key).and_then(Value::as_str).unwrap_or_default()
}

/// The items of a list member, or none.
pub(crate) fn items_at<'a>(value: &'a Value, key: &str) -> &'a [Value] {
    value.get(key).and_then(Value::as_array).map_or(&[], Vec::as_slice)
}
