//! The policies that a node serves, or that a verifier knows.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use vin_support::files::read_text;
use vin_support::text::suggestion;

use crate::built_in::BUILT_IN;
use crate::cap::{self, Cap};
use crate::{Policy, PolicyError};

/// A set of policies with distinct ids. Cloning is cheap.
#[derive(Clone, Debug)]
pub struct Policies {
    all: Vec<Arc<Policy>>,
    /// By a built-in policy's place in `all`.
    caps: BTreeMap<usize, Cap>,
}

impl Policies {
    /// The policies that every node knows.
    pub fn built_in() -> Result<Self, PolicyError> {
        let all = BUILT_IN.iter().map(|text| Policy::parse("built-in policy", text).map(Arc::new));
        Ok(Self { all: all.collect::<Result<_, _>>()?, caps: BTreeMap::new() })
    }

    /// The built-in policies and, if a folder is given, every `.toml` file in it.
    ///
    /// A file with a built-in policy's id caps it or turns it off, but only in [`Self::served`].
    pub fn load(folder: Option<&Path>) -> Result<Self, PolicyError> {
        let mut policies = Self::built_in()?;
        for path in folder.map(policy_files).transpose()?.unwrap_or_default() {
            let text = read_text(&path).map_err(|error| PolicyError(error.to_string()))?;
            policies.add(&path.display().to_string(), &text)?;
        }
        Ok(policies)
    }

    /// The set as a node offers it, within the operator's caps. A verifier needs the whole set.
    ///
    /// # Errors
    /// If every policy is turned off.
    pub fn served(&self) -> Result<Self, PolicyError> {
        let mut all = Vec::new();
        for (place, policy) in self.all.iter().enumerate() {
            match self.caps.get(&place).zip(BUILT_IN.get(place)) {
                None => all.push(policy.clone()),
                Some((Cap::Off, _)) => {}
                Some((Cap::Limits(limits), text)) => {
                    let mut capped = Policy::parse("built-in policy", text)?;
                    capped.limits = *limits;
                    all.push(Arc::new(capped));
                }
            }
        }
        if all.is_empty() {
            return Err(PolicyError("every policy is turned off; leave one on".to_owned()));
        }
        Ok(Self { all, caps: BTreeMap::new() })
    }

    fn add(&mut self, name: &str, text: &str) -> Result<(), PolicyError> {
        let id = cap::id_in(text);
        let mut built_in = self.all.iter().zip(BUILT_IN).enumerate();
        if let Some((place, (policy, original))) =
            built_in.find(|(_, (policy, _))| Some(policy.id()) == id.as_deref())
        {
            let is_copy = Policy::parse(name, text).is_ok_and(|it| it.hash() == policy.hash());
            if !is_copy
                && self.caps.insert(place, Cap::parse(name, text, policy, original)?).is_some()
            {
                let id = policy.id();
                return Err(PolicyError(format!("{name}: another file caps {id}; keep one")));
            }
            return Ok(());
        }
        let policy = Policy::parse(name, text).map_err(|error| {
            let known = self.iter().take(BUILT_IN.len()).map(Policy::id);
            PolicyError(format!("{error}{}", suggestion(&id.unwrap_or_default(), known)))
        })?;
        match self.get(policy.id()) {
            None => self.all.push(Arc::new(policy)),
            Some(known) if known.hash() == policy.hash() => {}
            Some(known) => {
                let id = known.id();
                return Err(PolicyError(format!(
                    "{name}: another policy has the id {id}; give this one its own"
                )));
            }
        }
        Ok(())
    }

    /// The policy with this id.
    pub fn get(&self, id: &str) -> Option<&Policy> {
        self.iter().find(|policy| policy.id() == id)
    }

    /// Every policy, the built-in ones first.
    pub fn iter(&self) -> impl Iterator<Item = &Policy> {
        self.all.iter().map(Arc::as_ref)
    }
}

fn policy_files(folder: &Path) -> Result<Vec<PathBuf>, PolicyError> {
    let failed =
        |cause: String| PolicyError(format!("policy folder {}: {cause}", folder.display()));
    let entries =
        folder.read_dir().and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let mut paths: Vec<PathBuf> = entries.map_err(|error| failed(error.to_string()))?;
    let hidden = |path: &Path| {
        path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."))
    };
    paths.retain(|path| {
        !hidden(path) && path.extension().is_some_and(|ending| ending.eq_ignore_ascii_case("toml"))
    });
    paths.sort();
    if paths.is_empty() { Err(failed("it holds no .toml file".to_owned())) } else { Ok(paths) }
}
