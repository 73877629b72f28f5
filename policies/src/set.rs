//! The policies that a node serves, or that a verifier knows.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use vin_support::files::read_text;

use crate::{Policy, PolicyError};

// Stored bundles name these by hash, so a released file never changes: a new behaviour is a new id.
const BUILT_IN: [&str; 4] = [
    include_str!("../builtin/P0_COMPOSE_POST_V1.toml"),
    include_str!("../builtin/P1_CHALLENGE_RESP_V1.toml"),
    include_str!("../builtin/G0_GENERIC_V1.toml"),
    include_str!("../builtin/C0_CHAT_V1.toml"),
];

/// A set of policies with distinct ids. Cloning is cheap.
#[derive(Clone, Debug)]
pub struct Policies(Vec<Arc<Policy>>);

impl Policies {
    /// The policies that every node serves.
    pub fn built_in() -> Result<Self, PolicyError> {
        BUILT_IN
            .iter()
            .map(|text| Policy::parse("built-in policy", text).map(Arc::new))
            .collect::<Result<_, _>>()
            .map(Self)
    }

    /// The built-in policies and, if a folder is given, every `.toml` file in it.
    pub fn load(folder: Option<&Path>) -> Result<Self, PolicyError> {
        let mut policies = Self::built_in()?;
        for path in folder.map(policy_files).transpose()?.unwrap_or_default() {
            let name = path.display().to_string();
            let policy = Policy::parse(
                &name,
                &read_text(&path).map_err(|error| PolicyError(error.to_string()))?,
            )?;
            match policies.get(policy.id()) {
                None => policies.0.push(Arc::new(policy)),
                Some(known) if known.hash() == policy.hash() => {}
                Some(known) => {
                    let id = known.id();
                    return Err(PolicyError(format!(
                        "{name}: another policy has the id {id}; give this one its own"
                    )));
                }
            }
        }
        Ok(policies)
    }

    /// The policy with this id.
    pub fn get(&self, id: &str) -> Option<&Policy> {
        self.iter().find(|policy| policy.id() == id)
    }

    /// Every policy, the built-in ones first.
    pub fn iter(&self) -> impl Iterator<Item = &Policy> {
        self.0.iter().map(Arc::as_ref)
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
