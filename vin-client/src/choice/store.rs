//! What a restart must not forget: the nodes that were dropped, and how new each score was.

use std::collections::BTreeMap;
use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use vin_buyer::state_files::open_lock;
use vin_core::NodeKey;
use vin_support::text::excerpt;
use vin_support::{files, now};

use super::node::Node;
use crate::NodeUrl;

const SCHEMA: &str = "vin.choice.v0";

/// `choice.json` in a state folder. Any number of processes may share it.
pub(crate) struct ChoiceStore {
    path: PathBuf,
    known: Mutex<Known>,
}

#[derive(Default, Serialize, Deserialize)]
struct Known {
    schema: String,
    /// The `issued_at` of the newest score, by its signer and its source.
    newest_scores: BTreeMap<String, u64>,
    dropped: Vec<Dropped>,
}

/// A node that is not bought from, whatever its score.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Dropped {
    pub(crate) url: NodeUrl,
    /// Only if this key signed the evidence. Anyone can claim a key, and then send rubbish.
    pub(crate) node_pubkey: Option<NodeKey>,
    /// Without one, it holds for all.
    pub(crate) model: Option<String>,
    pub(crate) until: u64,
    pub(crate) why: String,
}

impl ChoiceStore {
    /// It fails on a file that is damaged or from a later release.
    pub(crate) fn open(state_dir: &Path) -> Result<Self> {
        let store = Self { path: state_dir.join("choice.json"), known: Mutex::default() };
        store.reload().map(|()| store)
    }

    /// Adds what other processes have saved.
    pub(super) fn reload(&self) -> Result<()> {
        let saved = self.read().with_context(|| self.path.display().to_string())?;
        let mut known = self.known();
        for (source, issued_at) in saved.newest_scores {
            let newest = known.newest_scores.entry(source).or_default();
            *newest = issued_at.max(*newest);
        }
        known.dropped.retain(|own| !saved.dropped.contains(own));
        known.dropped.extend(saved.dropped);
        known.dropped.retain(|dropped| dropped.until > now());
        Ok(())
    }

    pub(super) fn why_dropped(&self, node: &Node, model: &str, now: u64) -> Option<String> {
        let applies = |it: &&Dropped| {
            (it.url == node.url || it.node_pubkey.is_some() && it.node_pubkey == node.key)
                && it.model.as_ref().is_none_or(|own| own == model)
                && it.until > now
        };
        self.known().dropped.iter().find(applies).map(|dropped| excerpt(&dropped.why, 400))
    }

    pub(super) fn drop_node(&self, dropped: Dropped) -> Result<()> {
        self.known().dropped.push(dropped);
        self.save()
    }

    /// Fails for a score that is older than one already seen from this source.
    pub(super) fn admit_score(&self, source: String, issued_at: u64) -> Result<()> {
        let newest = self.known().newest_scores.get(&source).copied().unwrap_or_default();
        ensure!(
            issued_at >= newest,
            "the score is {} s older than one that was seen there before",
            newest - issued_at
        );
        if issued_at > newest {
            self.known().newest_scores.insert(source, issued_at);
            self.save()?;
        }
        Ok(())
    }

    fn read(&self) -> Result<Known> {
        let json: Value = match fs::read(&self.path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Known::default()),
            bytes => serde_json::from_slice(&bytes?).context("it is damaged; move it away")?,
        };
        ensure!(
            json.get("schema").is_none_or(|it| it == SCHEMA),
            "its format needs a newer release"
        );
        serde_json::from_value(json).context("it is damaged; move it away")
    }

    fn save(&self) -> Result<()> {
        let save = || {
            self.path.parent().map(fs::create_dir_all).transpose()?;
            let lock = open_lock(&self.path.with_extension("lock"))?;
            lock.lock()?;
            self.reload()?;
            let mut known = self.known();
            known.schema = SCHEMA.to_owned();
            anyhow::Ok(files::replace(&self.path, &serde_json::to_vec_pretty(&*known)?)?)
        };
        save().with_context(|| format!("cannot save {}", self.path.display()))
    }

    fn known(&self) -> MutexGuard<'_, Known> {
        self.known.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
