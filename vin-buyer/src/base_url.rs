//! A node's base URL. `vin_client::NodeUrl` is its public form.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use url::Url;
use vin_support::text::excerpt;

const GENERATE: &str = "/v1/generate";

/// What people paste with a node's URL: an OpenAI client's base, or a route.
const PASTED_ENDINGS: [&str; 9] = [
    GENERATE,
    "/v1",
    "/v1/chat/completions",
    "/v1/responses",
    "/v1/messages",
    "/v1/models",
    "/v1/policies",
    "/v1/verify",
    "/v1/attestation",
];

/// A node's base URL: `http` or `https`, perhaps with a path prefix. It prints without a final slash.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct BaseUrl {
    // Kept as the route that is called most, so that a call parses nothing.
    generate: Url,
}

/// Why a text is not a node's URL, and what to write instead.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BaseUrlError {
    /// It has a user name or a password, so it is not quoted back.
    #[error("a node's URL takes no user name or password; leave out the part before @")]
    Credentials,
    /// It has a query or a fragment, which may hold a secret, so it is not quoted back.
    #[error("a node's URL takes no query or fragment; leave out the part from ? or #")]
    QueryOrFragment,
    /// It is empty, or has a blank in it.
    #[error("{0:?} is not one URL; write it as https://HOST[:PORT][/PREFIX]")]
    NotOneUrl(String),
    /// It begins with the host.
    #[error("{text:?} has no scheme; write {likely}://{text}")]
    NoScheme {
        /// The start of what was given.
        text: String,
        /// The scheme that such a host usually has.
        likely: &'static str,
    },
    /// It does not parse.
    #[error("{text:?} is not a URL: {cause}")]
    Syntax {
        /// The start of what was given.
        text: String,
        /// What the parser says.
        cause: url::ParseError,
    },
    /// It is neither `http` nor `https`.
    #[error("{0:?} has another scheme than http or https")]
    OtherScheme(String),
}

impl BaseUrl {
    /// The URL as text.
    pub fn as_str(&self) -> &str {
        self.generate.as_str().strip_suffix(GENERATE).unwrap_or_default()
    }

    /// The URL of one of the node's routes, such as `/v1/policies`.
    pub fn route(&self, path: &str) -> Url {
        let mut url = self.generate.clone();
        if path != GENERATE {
            let prefix = self.generate.path().strip_suffix(GENERATE).unwrap_or_default();
            url.set_path(&format!("{prefix}/{}", path.trim_start_matches('/')));
        }
        url
    }

    /// Reads a URL that a person gave, without one final `/v1` or a route under it. To a program, and in
    /// what is stored, a final `/v1` is the node's prefix.
    pub fn typed(text: &str) -> Result<Self, BaseUrlError> {
        Self::without(&PASTED_ENDINGS, text)
    }

    fn without(endings: &[&str], text: &str) -> Result<Self, BaseUrlError> {
        let text = text.trim();
        let shown = excerpt(text, 120);
        // A URL is printed, saved and put in reports, so it must hold no secret.
        if has_credentials(text) {
            return Err(BaseUrlError::Credentials);
        }
        if text.contains(['?', '#']) {
            return Err(BaseUrlError::QueryOrFragment);
        }
        if text.is_empty() || text.contains(char::is_whitespace) {
            return Err(BaseUrlError::NotOneUrl(shown));
        }
        if text.split_once("://").is_none_or(|(scheme, _)| scheme.is_empty()) {
            let local = ["localhost", "127.", "[::1]"].iter().any(|host| text.starts_with(host));
            let likely = if local { "http" } else { "https" };
            return Err(BaseUrlError::NoScheme { text: shown, likely });
        }
        let mut url = Url::parse(text)
            .map_err(|cause| BaseUrlError::Syntax { text: shown.clone(), cause })?;
        if !matches!(url.scheme(), "http" | "https") {
            return Err(BaseUrlError::OtherScheme(shown));
        }
        let path = url.path().trim_end_matches('/');
        let prefix = endings.iter().find_map(|ending| path.strip_suffix(ending)).unwrap_or(path);
        url.set_path(&format!("{}{GENERATE}", settled(prefix)));
        Ok(Self { generate: url })
    }
}

/// A URL parser takes any number of slashes after the scheme, either way round, or none.
fn has_credentials(text: &str) -> bool {
    let after_scheme = text.split_once(':').map_or(text, |(_, rest)| rest);
    let starts = [text, after_scheme.trim_start_matches(['/', '\\'])];
    starts.iter().filter_map(|start| start.split('/').next()).any(|part| part.contains('@'))
}

/// A prefix without what a second reading would take off, so that a stored URL stays the same node.
fn settled(mut prefix: &str) -> &str {
    while let Some(shorter) = prefix.strip_suffix('/').or_else(|| prefix.strip_suffix(GENERATE)) {
        prefix = shorter;
    }
    prefix
}

impl FromStr for BaseUrl {
    type Err = BaseUrlError;

    fn from_str(text: &str) -> Result<Self, BaseUrlError> {
        Self::without(&[GENERATE], text)
    }
}

impl fmt::Display for BaseUrl {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.as_str())
    }
}

impl Serialize for BaseUrl {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.as_str())
    }
}

impl<'de> Deserialize<'de> for BaseUrl {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_node_are_equal_and_keep_the_prefix() {
        for text in [
            "https://a.example/vin",
            " HTTPS://A.example:443/vin/ ",
            "https://a.example/vin/v1/generate",
            "https://a.example/vin/v1",
            "https://a.example/vin/v1/",
            "https://a.example/vin//v1",
            "https://a.example/vin/v1/generate/v1/generate",
            "https://a.example/vin/v1/chat/completions",
        ] {
            let url = BaseUrl::typed(text).unwrap();
            assert_eq!(url.to_string(), "https://a.example/vin");
            assert_eq!(url.route("/health").as_str(), "https://a.example/vin/health");
        }
        assert_eq!(
            "http://[::1]:9".parse::<BaseUrl>().unwrap().route(GENERATE).as_str(),
            "http://[::1]:9/v1/generate"
        );
    }

    #[test]
    fn a_bad_url_says_what_to_write_and_hides_secrets() {
        let error = |text: &str| text.parse::<BaseUrl>().unwrap_err().to_string();
        assert!(error("a.example:3402").ends_with("has no scheme; write https://a.example:3402"));
        assert!(error("localhost:3402").ends_with("write http://localhost:3402"));
        assert!(error("ftp://a.example").contains("http or https"));
        for text in [
            "https://me:secret@a.example",
            "me:secret@a.example",
            "https://a.example/?key=secret",
            "https:///me:secret@a.example",
            "https://\\/me:secret@a.example",
            "https:me:secret@a.example/a://b",
            "https:/me:secret@a.example",
        ] {
            assert!(!error(text).contains("secret"), "{text}");
        }
    }

    #[test]
    fn a_stored_url_keeps_a_prefix_that_ends_in_v1() {
        let stored: BaseUrl = serde_json::from_str("\"https://a.example/v1\"").unwrap();
        assert_eq!(stored.as_str(), "https://a.example/v1");
        assert_eq!(stored.as_str().parse(), Ok(stored.clone()));
        assert_eq!(BaseUrl::typed("https://a.example/v1/v1"), Ok(stored));
    }
}
