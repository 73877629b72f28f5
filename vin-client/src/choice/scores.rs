//! Reading a challenger's latest round. It counts by its signature and its result root.

use std::collections::VecDeque;
use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::Deserialize;
use serde_json::Value;
use url::Url;
use vin_core::posw::{ResultProof, Score, merkle};
use vin_core::{Digest, NodeKey};
use vin_support::http::{describe, read_body};
use vin_support::text::excerpt;
use vin_support::{files, now};

use super::rating::{NodeResult, Round};
use super::store::ChoiceStore;

const SCORE: &str = "score.json";
const RESULTS: &str = "nodes.json";
const MAX_BYTES: usize = 64 << 20;
const PATIENCE: Duration = Duration::from_secs(20);
/// A new round can be published between the two files.
const TRIES: usize = 3;
/// So many valid rounds of one source are combined.
const ROUNDS: usize = 5;

/// `--scores`: a challenger's server, or a round's folder here or on the web.
#[derive(Clone, Debug)]
pub(crate) enum ScoreSource {
    Web(Url),
    Folder(PathBuf),
}

/// One source, with its valid rounds, the newest first.
pub(super) struct Challenger {
    pub(super) source: ScoreSource,
    pub(super) rounds: VecDeque<Round>,
}

/// The members of a score that say which results it signs, and when.
#[derive(Deserialize)]
struct Signed {
    issued_at: u64,
    results_root: Digest,
    results_count: usize,
}

impl Challenger {
    pub(super) fn new(source: ScoreSource) -> Self {
        Self { source, rounds: VecDeque::new() }
    }

    /// If it fails, earlier rounds count until they expire.
    pub(super) async fn update(
        &mut self,
        http: &reqwest::Client,
        keys: &[NodeKey],
        store: &ChoiceStore,
    ) -> Result<()> {
        self.rounds.retain(|round| now() <= round.valid_until);
        for _ in 0..TRIES {
            let score = Score::from_value(self.source.read(http, SCORE).await?)?;
            let key = score.orchestrator_key();
            ensure!(
                keys.contains(&key),
                "the score names the signer {key}, which is no --orchestrator-key"
            );
            let holds = score.check_signature().and_then(|()| score.check_time(now()));
            holds.map_err(|failure| anyhow!("{}", failure.detail))?;
            let signed =
                Signed::deserialize(score.as_json()).context("the score signs no results")?;
            store.admit_score(format!("{key} {}", self.source), signed.issued_at)?;
            let hash = Digest::of_json(score.as_json());
            if self.rounds.iter().any(|round| round.hash == hash) {
                return Ok(());
            }
            let results = self.source.read(http, RESULTS).await?;
            let results = results.as_array().map_or(&[][..], Vec::as_slice);
            let leaves: Vec<_> = results.iter().map(ResultProof::leaf).collect();
            if (leaves.len(), merkle::root(&leaves)) == (signed.results_count, signed.results_root)
            {
                let results = results.iter().filter_map(|it| NodeResult::deserialize(it).ok());
                self.rounds.push_front(Round::new(hash, score.valid_until(), results));
                self.rounds.truncate(ROUNDS);
                return Ok(());
            }
        }
        bail!("{RESULTS} is not what the score signs")
    }
}

impl ScoreSource {
    /// Whether the round was made or is served on this machine.
    pub(super) fn is_local(&self) -> bool {
        match self {
            Self::Web(url) => vin_support::guard::is_loopback(url),
            Self::Folder(_) => true,
        }
    }

    async fn read(&self, http: &reqwest::Client, name: &str) -> Result<Value> {
        let bytes = match self {
            Self::Folder(folder) => files::read_text(&folder.join(name))?.into(),
            Self::Web(folder) => {
                let mut url = folder.clone();
                url.set_path(&format!("{}/{name}", folder.path().trim_end_matches('/')));
                let response = http.get(url).timeout(PATIENCE).send().await;
                let response =
                    response.map_err(|error| anyhow!(excerpt(&describe(&error), 200)))?;
                ensure!(response.status().is_success(), "{name}: {}", response.status());
                read_body(response, MAX_BYTES).await.context(name.to_owned())?
            }
        };
        let mut json = vin_core::json::parse(&bytes)
            .map_err(|error| anyhow!("{name}: {}", excerpt(&error.to_string(), 200)))?;
        vin_core::json::respell_integers(&mut json);
        Ok(json)
    }
}

impl FromStr for ScoreSource {
    type Err = anyhow::Error;

    /// One of a round's two files stands for the round.
    fn from_str(text: &str) -> Result<Self> {
        if !text.contains("://") {
            let mut path = std::path::absolute(text)?;
            if path.ends_with(SCORE) || path.ends_with(RESULTS) {
                path.pop();
            }
            ensure!(path.is_dir(), "{} is no folder; a URL begins with https://", path.display());
            return Ok(Self::Folder(path));
        }
        // It is not quoted back, since it may hold a password.
        let url =
            Url::parse(text.trim()).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let mut url = url.context("write a challenger's http or https URL, or a round's folder")?;
        let path = url.path().to_owned();
        let folder = [SCORE, RESULTS].iter().find_map(|name| path.strip_suffix(name));
        url.set_path(folder.unwrap_or(&path));
        Ok(Self::Web(url))
    }
}

impl fmt::Display for ScoreSource {
    /// Without a password or a query.
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Folder(folder) => folder.display().fmt(formatter),
            Self::Web(url) => {
                let origin = url.origin().ascii_serialization();
                write!(formatter, "{origin}{}", url.path().trim_end_matches('/'))
            }
        }
    }
}
