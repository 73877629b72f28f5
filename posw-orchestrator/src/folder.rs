//! The five files of a round.

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use serde::Deserialize;
use serde_json::Value;
use vin_buyer::BaseUrl;
use vin_cli_support::input::read_value;
use vin_core::NodeKey;
use vin_core::posw::{ResultProof, Score};

use crate::node_result::NodeResult;

pub(crate) const ROUND: &str = "round.json";
pub(crate) const EVIDENCE: &str = "evidence.jsonl";
pub(crate) const RESULTS: &str = "nodes.json";
pub(crate) const REPORT: &str = "report.html";
pub(crate) const SCORE: &str = "score.json";
/// The score comes last, so whoever waits for it finds the rest.
pub(crate) const FILES: [&str; 5] = [ROUND, EVIDENCE, RESULTS, REPORT, SCORE];

#[derive(Clone, Debug)]
pub(crate) struct Folder(pub(crate) PathBuf);

/// A node, by its URL or by its key.
#[derive(Clone, Debug)]
pub(crate) enum NodeSelector {
    Url(BaseUrl),
    Key(NodeKey),
}

impl Folder {
    /// The round that a user means by its folder, or by one of its files.
    pub(crate) fn named(mut path: PathBuf) -> Result<Self> {
        if path.is_file() && FILES.iter().any(|name| path.ends_with(name)) {
            path.pop();
        }
        let folder = Self(path);
        let found = !folder.0.is_file() && folder.file(SCORE).try_exists().unwrap_or(true);
        ensure!(
            found,
            "there is no {}; give the folder that `round --out` wrote, or a round's URL with its scheme",
            folder.file(SCORE).display()
        );
        Ok(folder)
    }

    pub(crate) fn file(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    pub(crate) fn name(&self) -> &str {
        self.0.file_name().and_then(|name| name.to_str()).unwrap_or_default()
    }

    pub(crate) fn write(&self, name: &str, text: &str) -> Result<()> {
        let write = |mut file: File| file.write_all(text.as_bytes()).and_then(|()| file.sync_all());
        File::create(self.file(name))
            .and_then(write)
            .with_context(|| format!("cannot write {name}"))
    }

    pub(crate) fn score(&self) -> Result<Score> {
        Score::from_value(read_value(&self.file(SCORE))?).context(SCORE)
    }

    /// Replaces the round's files in another folder, and leaves the rest of it alone.
    ///
    /// All are copied before any is replaced, since a web server may be publishing that folder.
    pub(crate) fn copy_to(&self, other: &Path) -> Result<()> {
        let replace = |staged: tempfile::TempDir| {
            for name in FILES {
                std::fs::copy(self.file(name), staged.path().join(name))?;
            }
            FILES.iter().try_for_each(|it| std::fs::rename(staged.path().join(it), other.join(it)))
        };
        tempfile::tempdir_in(other).and_then(replace).with_context(|| {
            format!(
                "cannot write to {}; the round is complete in {}",
                other.display(),
                self.0.display()
            )
        })
    }

    pub(crate) fn results(&self) -> Result<Vec<NodeResult>> {
        Ok(serde_json::from_slice(&std::fs::read(self.file(RESULTS))?)?)
    }

    /// One node's result. A node's page reads this from every round that is kept, so it parses only the
    /// lines that mention the node. The file must be as it was written.
    pub(crate) fn result_of(&self, node: &NodeSelector) -> Result<Option<NodeResult>> {
        let (text, needle) = (std::fs::read_to_string(self.file(RESULTS))?, format!("\"{node}\""));
        let lines = text.lines().filter(|line| line.contains(&needle));
        Ok(lines
            .filter_map(|line| serde_json::from_str(line.trim_end_matches(',')).ok())
            .find(|it| node.is(it)))
    }

    /// The proof of one node's result, if the round has one for it.
    pub(crate) fn proof_of(&self, node: &NodeSelector) -> Result<Option<ResultProof>> {
        let Value::Array(results) = read_value(&self.file(RESULTS))? else {
            bail!("{RESULTS} is not an array")
        };
        let index = results
            .iter()
            .position(|result| NodeResult::deserialize(result).is_ok_and(|it| node.is(&it)));
        let score = self.score()?;
        let proof = index.and_then(|index| ResultProof::new(score, &results, index));
        let intact = proof.as_ref().map(ResultProof::check_inclusion).transpose();
        intact.with_context(|| format!("{RESULTS} is not what {SCORE} signs"))?;
        Ok(proof)
    }
}

impl NodeSelector {
    /// A key finds only the result that it answers for, never that of an endpoint which claimed it.
    fn is(&self, result: &NodeResult) -> bool {
        match self {
            Self::Url(url) => result.url == *url,
            Self::Key(key) => result.node_pubkey == Some(*key),
        }
    }
}

impl std::str::FromStr for NodeSelector {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let wanted = text.trim().parse().map(Self::Key).or_else(|_| text.parse().map(Self::Url));
        wanted.or(Err("name the node by its URL, with the scheme, or by its key"))
    }
}

impl std::fmt::Display for NodeSelector {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Url(url) => url.fmt(formatter),
            Self::Key(key) => key.fmt(formatter),
        }
    }
}
