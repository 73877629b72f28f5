//! Where a node is.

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
pub struct NodeUrl {
    // Kept as the route that is called most, so that a call parses nothing.
    generate: Url,
}

/// Why a text is not a node's URL, and what to write instead.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct NodeUrlError(String);

impl NodeUrl {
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
    pub(crate) fn typed(text: &str) -> Result<Self, NodeUrlError> {
        Self::without(&PASTED_ENDINGS, text)
    }

    fn without(endings: &[&str], text: &str) -> Result<Self, NodeUrlError> {
        let text = text.trim();
        let shown = excerpt(text, 120);
        let refuse = |cause: String| Err(NodeUrlError(cause));
        let (scheme, rest) = text.split_once("://").unwrap_or(("", text));
        // A URL is printed, saved and put in reports. These two are not quoted back, since they may hold a secret.
        if rest.split('/').next().is_some_and(|authority| authority.contains('@')) {
            return refuse(
                "a node's URL takes no user name or password; leave out the part before @"
                    .to_owned(),
            );
        }
        if text.contains(['?', '#']) {
            return refuse(
                "a node's URL takes no query or fragment; leave out the part from ? or #"
                    .to_owned(),
            );
        }
        if text.is_empty() || text.contains(char::is_whitespace) {
            return refuse(format!(
                "{shown:?} is not one URL; write it as https://HOST[:PORT][/PREFIX]"
            ));
        }
        if scheme.is_empty() {
            let local = ["localhost", "127.", "[::1]"].iter().any(|host| text.starts_with(host));
            return refuse(format!(
                "{shown:?} has no scheme; write {}://{shown}",
                if local { "http" } else { "https" }
            ));
        }
        let mut url = Url::parse(text)
            .map_err(|error| NodeUrlError(format!("{shown:?} is not a URL: {error}")))?;
        if !matches!(url.scheme(), "http" | "https") {
            return refuse(format!("{shown:?} has another scheme than http or https"));
        }
        let path = url.path().trim_end_matches('/');
        let prefix = endings.iter().find_map(|ending| path.strip_suffix(ending)).unwrap_or(path);
        url.set_path(&format!("{prefix}{GENERATE}"));
        Ok(Self { generate: url })
    }
}

impl FromStr for NodeUrl {
    type Err = NodeUrlError;

    fn from_str(text: &str) -> Result<Self, NodeUrlError> {
        Self::without(&[GENERATE], text)
    }
}

impl fmt::Display for NodeUrl {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.as_str())
    }
}

impl Serialize for NodeUrl {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.as_str())
    }
}

impl<'de> Deserialize<'de> for NodeUrl {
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
            "https://a.example/vin/v1/chat/completions",
        ] {
            let url = NodeUrl::typed(text).unwrap();
            assert_eq!(url.to_string(), "https://a.example/vin");
            assert_eq!(url.route("/health").as_str(), "https://a.example/vin/health");
        }
        assert_eq!(
            "http://[::1]:9".parse::<NodeUrl>().unwrap().route(GENERATE).as_str(),
            "http://[::1]:9/v1/generate"
        );
    }

    #[test]
    fn a_bad_url_says_what_to_write_and_hides_secrets() {
        let error = |text: &str| text.parse::<NodeUrl>().unwrap_err().to_string();
        assert!(error("a.example:3402").ends_with("has no scheme; write https://a.example:3402"));
        assert!(error("localhost:3402").ends_with("write http://localhost:3402"));
        assert!(error("ftp://a.example").contains("http or https"));
        for text in
            ["https://me:secret@a.example", "me:secret@a.example", "https://a.example/?key=secret"]
        {
            assert!(!error(text).contains("secret"), "{text}");
        }
    }

    #[test]
    fn a_stored_url_keeps_a_prefix_that_ends_in_v1() {
        let stored: NodeUrl = serde_json::from_str("\"https://a.example/v1\"").unwrap();
        assert_eq!(stored.as_str(), "https://a.example/v1");
        assert_eq!(stored.as_str().parse(), Ok(stored.clone()));
        assert_eq!(NodeUrl::typed("https://a.example/v1/v1"), Ok(stored));
    }
}
