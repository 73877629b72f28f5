//! The names of VIN's record types, and their schemas.

use std::fmt;
use std::str::FromStr;

use crate::error::{Error, quoted};
use crate::syntax::Nsid;

/// The authority that the shipped lexicon files are written under.
const PLACEHOLDER: &str = "com.example.vin";

const LEXICONS: [(&str, &str); 4] = [
    ("endorsement", include_str!("../lexicons/endorsement.json")),
    ("receipt", include_str!("../lexicons/receipt.json")),
    ("score", include_str!("../lexicons/score.json")),
    ("signature", include_str!("../lexicons/signature.json")),
];

/// The reversed domain name that VIN's record types are named under, such as `com.example.vin`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Authority(String);

impl Authority {
    /// Each record type with its lexicon as JSON, under this authority.
    pub fn lexicons(&self) -> Result<Vec<(Nsid, String)>, Error> {
        LEXICONS
            .iter()
            .map(|(name, json)| Ok((self.nsid(name)?, json.replace(PLACEHOLDER, &self.0))))
            .collect()
    }

    /// The type called `name` under this authority.
    pub fn nsid(&self, name: &str) -> Result<Nsid, Error> {
        format!("{}.{name}", self.0).parse()
    }

    pub(crate) fn of(nsid: &Nsid) -> Self {
        Self(nsid.as_str().rsplit_once('.').map_or("", |(authority, _)| authority).to_owned())
    }
}

impl Default for Authority {
    fn default() -> Self {
        Self(PLACEHOLDER.to_owned())
    }
}

impl FromStr for Authority {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let authority = Self(text.to_owned());
        let advice = |_| {
            format!(
                "{} is not a reversed domain name; for vin.example.com write {PLACEHOLDER}",
                quoted(text)
            )
        };
        authority.lexicons().map_err(advice).map_err(Error::Invalid)?;
        Ok(authority)
    }
}

impl fmt::Display for Authority {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(&self.0)
    }
}
