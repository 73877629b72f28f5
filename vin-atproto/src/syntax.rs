//! Identifiers, checked when they are parsed.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::error::{Error, quoted};

/// Lets a type with `FromStr` and `Display` travel as a JSON string.
macro_rules! as_string {
    ($name:ident) => {
        impl TryFrom<String> for $name {
            type Error = Error;

            fn try_from(text: String) -> Result<Self, Error> {
                text.parse()
            }
        }

        impl From<$name> for String {
            fn from(value: $name) -> Self {
                value.to_string()
            }
        }
    };
}
pub(crate) use as_string;

macro_rules! identifier {
    ($(#[$doc:meta])* $name:ident, $check:ident, $expected:literal) => {
        $(#[$doc])*
        #[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(try_from = "String", into = "String")]
        pub struct $name(String);

        impl $name {
            /// The identifier as text.
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl FromStr for $name {
            type Err = Error;

            fn from_str(text: &str) -> Result<Self, Error> {
                if !$check(text) {
                    return Err(Error::Invalid(format!("{} is not {}", quoted(text), $expected)));
                }
                Ok(Self(text.to_owned()))
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
                out.pad(&self.0)
            }
        }

        as_string!($name);
    };
}

identifier!(
    /// A decentralized identifier: the lasting name of an account or a key.
    Did, is_did, "a DID, such as did:plc:… or did:web:example.com"
);
identifier!(
    /// The name of a record type and of its collection, such as `com.example.vin.score`.
    Nsid, is_nsid, "a type name, such as com.example.proof"
);
identifier!(
    /// The name of a record within its collection.
    RecordKey, is_record_key, "a record key (1 to 512 letters, digits or . - _ : ~)"
);

fn made_of(text: &str, extra: &str) -> bool {
    text.chars().all(|c| c.is_ascii_alphanumeric() || extra.contains(c))
}

fn starts_with_letter(text: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_alphabetic())
}

fn is_did(text: &str) -> bool {
    let Some((method, id)) = text.strip_prefix("did:").and_then(|rest| rest.split_once(':')) else {
        return false;
    };
    let method_is_a_word =
        !method.is_empty() && method.bytes().all(|byte| byte.is_ascii_lowercase());
    text.len() <= 2048
        && method_is_a_word
        && !id.is_empty()
        && made_of(id, "._:%-")
        && !id.ends_with([':', '%'])
}

fn is_domain(text: &str) -> bool {
    let is_label = |label: &str| {
        (1..=63).contains(&label.len()) && made_of(label, "-") && label.trim_matches('-') == label
    };
    text.contains('.') && text.split('.').all(is_label)
}

fn is_handle(text: &str) -> bool {
    text.len() <= 253 && is_domain(text) && text.rsplit('.').next().is_some_and(starts_with_letter)
}

fn is_nsid(text: &str) -> bool {
    let Some((authority, name)) = text.rsplit_once('.') else { return false };
    let name_is_a_word = name.len() <= 63 && starts_with_letter(name) && made_of(name, "");
    text.len() <= 317 && is_domain(authority) && starts_with_letter(authority) && name_is_a_word
}

fn is_record_key(text: &str) -> bool {
    (1..=512).contains(&text.len()) && made_of(text, ".-_:~") && !matches!(text, "." | "..")
}

const TID_DIGITS: &str = "234567abcdefghijklmnopqrstuvwxyz";

impl RecordKey {
    /// The timestamp identifier (TID) for a time in Unix microseconds: the usual key of a new record.
    pub fn tid(micros: u64) -> Self {
        let number = (micros & ((1 << 53) - 1)) << 10;
        Self(
            (0..13)
                .rev()
                .filter_map(|place| TID_DIGITS.chars().nth((number >> (5 * place)) as usize & 31))
                .collect(),
        )
    }

    /// Whether this is a timestamp identifier.
    #[cfg(test)]
    pub(crate) fn is_tid(&self) -> bool {
        self.0.len() == 13
            && self.0.chars().all(|c| TID_DIGITS.contains(c))
            && self.0.as_str() < "k"
    }
}

/// The address of one record: `at://DID/COLLECTION/KEY`.
///
/// A handle can change hands, so it is not accepted here. [`Network::locate`](crate::Network::locate) takes one.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct AtUri {
    did: Did,
    collection: Nsid,
    rkey: RecordKey,
}

impl AtUri {
    /// The address of `collection/rkey` in the repository of `did`.
    pub fn new(did: Did, collection: Nsid, rkey: RecordKey) -> Self {
        Self { did, collection, rkey }
    }

    /// Whose repository holds the record.
    pub fn did(&self) -> &Did {
        &self.did
    }

    /// The record's collection.
    pub fn collection(&self) -> &Nsid {
        &self.collection
    }

    /// The record's key.
    pub fn rkey(&self) -> &RecordKey {
        &self.rkey
    }
}

impl FromStr for AtUri {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let (account, collection, rkey) = split_record_uri(text)?;
        let by_handle =
            |_| Error::Invalid(format!("{} names a handle; write the account's DID", quoted(text)));
        Ok(Self::new(account.parse().map_err(by_handle)?, collection, rkey))
    }
}

impl fmt::Display for AtUri {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "at://{}/{}/{}", self.did, self.collection, self.rkey)
    }
}

as_string!(AtUri);

/// Any AT-URI: a DID or a handle, then perhaps a collection, then perhaps a key.
pub(crate) fn split_uri(text: &str) -> Option<(&str, Option<Nsid>, Option<RecordKey>)> {
    let mut parts = text.strip_prefix("at://")?.splitn(3, '/');
    let account = parts.next().filter(|account| is_did(account) || is_handle(account))?;
    Some((
        account,
        parts.next().map(str::parse).transpose().ok()?,
        parts.next().map(str::parse).transpose().ok()?,
    ))
}

pub(crate) fn split_record_uri(text: &str) -> Result<(&str, Nsid, RecordKey), Error> {
    match split_uri(text) {
        Some((account, Some(collection), Some(rkey))) => Ok((account, collection, rkey)),
        _ => Err(Error::Invalid(format!(
            "{} is not a record's address; write at://DID/COLLECTION/KEY",
            quoted(text)
        ))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_uri_names_exactly_one_record_of_a_did() {
        let text = "at://did:web:localhost%3A80/com.example.vin.score/a:b";
        assert_eq!(text.parse::<AtUri>().unwrap().to_string(), text);
        for (bad, cause) in [
            ("at://alice.example.com/com.example.a/b", "names a handle"),
            ("at://did:plc:a/com.example.a", "not a record's address"),
            ("at://did:plc:a/com.example.a/..", "not a record's address"),
            ("at://did:plc:a/com.example.a/b/c", "not a record's address"),
            ("at://did:plc:a/com.example.a/b?c=\u{1b}", "\\u{1b}"),
        ] {
            assert!(bad.parse::<AtUri>().unwrap_err().to_string().contains(cause), "{bad}");
        }
    }

    #[test]
    fn tids_sort_by_time() {
        let tids = [0, 1, 1_700_000_000_000_000, u64::MAX].map(RecordKey::tid);
        assert!(tids.is_sorted());
        assert!(tids.iter().all(RecordKey::is_tid));
        assert_eq!(tids[1].as_str(), "2222222222322");
    }
}
