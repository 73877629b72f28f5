//! A URL that may hold credentials, and the addresses that follow from it.

use std::fmt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use url::{Position, Url};

use crate::folder::FILES;

/// It prints without its user name, password and query, and sends them with every request.
#[derive(Clone)]
pub(crate) struct Remote(Url);

impl Remote {
    /// The URL that was written in place of a path, if one was. An error does not quote it.
    pub(crate) fn named(path: &Path) -> Result<Option<Self>> {
        let Some(text) = path.to_str().filter(|text| vin_support::cli::is_url(text)) else {
            return Ok(None);
        };
        let url = Url::parse(text).context("the URL is not well formed")?;
        ensure!(matches!(url.scheme(), "http" | "https"), "the URL must be http or https");
        Ok(Some(Self(url)))
    }

    /// Whether it is one of a round's files.
    pub(super) fn is_round_file(&self) -> bool {
        self.0.path().rsplit('/').next().is_some_and(|name| FILES.contains(&name))
    }

    /// The folder of the round that it means. A server's root has the latest round's files.
    pub(crate) fn round_folder(&self) -> Self {
        let path = self.0.path();
        let folder = match path.rsplit_once('/') {
            Some((folder, _)) if self.is_round_file() => folder,
            _ => path.trim_end_matches('/'),
        };
        let is_index = folder.ends_with("/v1/rounds") && !self.is_round_file();
        self.with_path(&format!("{folder}/{}", if is_index { "latest/" } else { "" }))
    }

    /// A file in this folder.
    pub(super) fn file(&self, name: &str) -> Self {
        self.with_path(&format!("{}{name}", self.0.path()))
    }

    /// Where a reference from this URL leads, unless to another server, which must not get the credentials.
    pub(super) fn follow(&self, reference: &str) -> Option<Self> {
        let target = self.0.join(reference).ok()?;
        (target.origin() == self.0.origin()).then(|| self.with_path(target.path()))
    }

    pub(super) fn with_credentials(&self) -> &Url {
        &self.0
    }

    fn with_path(&self, path: &str) -> Self {
        let mut url = self.0.clone();
        url.set_path(path);
        Self(url)
    }
}

impl fmt::Display for Remote {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let place = &self.0[Position::BeforeHost..Position::AfterPath];
        write!(formatter, "{}://{place}", self.0.scheme())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn remote(text: &str) -> Remote {
        Remote::named(Path::new(text)).unwrap().unwrap()
    }

    #[test]
    fn each_spelling_of_a_round_leads_to_its_folder() {
        for (written, folder) in [
            ("", "/"),
            ("/report.html#ranking", "/"),
            ("/posw/v1/rounds", "/posw/v1/rounds/latest/"),
            ("/v1/rounds/latest//", "/v1/rounds/latest/"),
            ("/v1/rounds/7/evidence.jsonl", "/v1/rounds/7/"),
            ("/my%20round?token=1", "/my%20round/"),
        ] {
            let found = remote(&format!("HTTPS://me:pw@a.example:8{written}")).round_folder();
            assert_eq!(found.to_string(), format!("https://a.example:8{folder}"));
        }
        assert!(Remote::named(Path::new("./saved/https://a.example")).unwrap().is_none());
    }

    #[test]
    fn credentials_follow_a_reference_only_on_their_own_server() {
        let score = remote("https://me:pw@a.example/posw/score.json?token=1");
        let lasting = score.follow("v1/rounds/7/score.json").unwrap();
        assert_eq!(
            lasting.0.as_str(),
            "https://me:pw@a.example/posw/v1/rounds/7/score.json?token=1"
        );
        for elsewhere in ["//b.example/score.json", "http://a.example/score.json"] {
            assert!(score.follow(elsewhere).is_none(), "{elsewhere}");
        }
    }
}
