//! Reading a record as one of the lexicons' kinds.

use serde::de::DeserializeOwned;
use serde::de::value::MapDeserializer;
use serde_json::Value;
use vin_atproto::{Did, Record};

/// A kind of record.
pub(crate) trait Kind: DeserializeOwned {
    /// Its key in `records`.
    const NAME: &str;
    const COLLECTION: &str;
}

/// Why a record does not have its lexicon's shape. `name` is the [`Kind::NAME`] that was expected.
#[derive(Debug, thiserror::Error)]
pub(crate) enum LexiconError {
    #[error("the {name} is not a {collection} record")]
    WrongKind { name: &'static str, collection: &'static str },
    #[error("the {name} is malformed: {field}: a list stands where an object must")]
    ListForObject { name: &'static str, field: &'static str },
    #[error("the {name} is malformed: {source}")]
    Malformed { name: &'static str, source: serde_path_to_error::Error<serde_json::Error> },
}

/// The fields that are read into structs. Serde would fill one from a list too, where other readers find no fields.
const OBJECTS: &str = "job attestation params tokens price priceCeiling paymentAuthorization ceiling sessionBudget \
    receipt requesterAuthorization amountCharged providerPayout exchangeFee fee selfLoop refundOf settlement reason \
    outcome outcome/refundSettlement period policy";

/// A record with its fields read.
pub(crate) struct Typed<'a, T> {
    pub(crate) record: &'a Record,
    fields: T,
}

impl<'a, T: Kind> Typed<'a, T> {
    pub(crate) fn read(record: &'a Record) -> Result<Self, LexiconError> {
        if record.uri.collection().as_str() != T::COLLECTION
            || record.value.get("$type").is_none_or(|id| id != T::COLLECTION)
        {
            return Err(LexiconError::WrongKind { name: T::NAME, collection: T::COLLECTION });
        }
        let is_list =
            |name: &&str| record.value.pointer(&format!("/{name}")).is_some_and(Value::is_array);
        if let Some(field) = OBJECTS.split(' ').find(is_list) {
            return Err(LexiconError::ListForObject { name: T::NAME, field });
        }
        // A writer may spell an absent field as null.
        let present =
            record.value.as_object().into_iter().flatten().filter(|(_, it)| !it.is_null());
        let present = MapDeserializer::new(present.map(|(name, value)| (name.as_str(), value)));
        let fields = serde_path_to_error::deserialize(present);
        Ok(Self {
            record,
            fields: fields.map_err(|source| LexiconError::Malformed { name: T::NAME, source })?,
        })
    }

    pub(crate) fn owner(&self) -> &'a Did {
        self.record.uri.did()
    }

    pub(crate) fn into_fields(self) -> T {
        self.fields
    }
}

impl<T> std::ops::Deref for Typed<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.fields
    }
}
