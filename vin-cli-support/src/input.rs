//! The flags and files that every `verify` command takes.

use std::path::Path;

use anyhow::{anyhow, bail};
use serde_json::Value;
use vin_core::json::JsonError;
use vin_core::{Failure, Verdict, link, reason};
use vin_support::files::{display_name, read_text};
use vin_support::text::suggestion;
use vin_tee::Trust;
use vin_verify::At;

/// `--at` and `--json`. Flatten it into a command.
#[derive(Clone, Copy, Debug, clap::Args)]
pub struct VerifyFlags {
    /// Judge at this Unix time, or as of when it was `issued` [default: now]
    #[arg(long, value_name = "UNIX|issued")]
    at: Option<At>,
    /// Print the verdict as JSON
    #[arg(long)]
    pub json: bool,
}

impl VerifyFlags {
    /// The time to judge at.
    pub fn at(&self) -> At {
        self.at.unwrap_or_else(|| At::Unix(vin_support::now()))
    }

    /// The Unix time to judge at, or `None` for `--at issued`.
    pub fn unix(&self) -> Option<u64> {
        if let At::Unix(time) = self.at() { Some(time) } else { None }
    }
}

/// Reads a JSON file, or `-`, for verification.
///
/// The outer error is a file that cannot be read or is not JSON. The inner one is the verdict on JSON that two readers
/// could take for two things, such as a duplicate key.
pub fn read_json(path: &Path) -> anyhow::Result<Result<Value, Verdict>> {
    parse_json(path, &read_text(path)?)
}

/// As [`read_json`], for text that has been read from `path`.
pub fn parse_json(path: &Path, text: &str) -> anyhow::Result<Result<Value, Verdict>> {
    sort(path, text, vin_core::json::parse(text.as_bytes()))
}

/// Sorts what a parser made of the text of `path`, as [`read_json`] does.
pub fn sort(
    path: &Path,
    text: &str,
    parsed: Result<Value, JsonError>,
) -> anyhow::Result<Result<Value, Verdict>> {
    match parsed {
        Ok(value) => Ok(Ok(value)),
        Err(JsonError::Refused(cause)) => Ok(Err(malformed(cause))),
        Err(_) if text.trim().is_empty() => bail!("{}: it is empty", display_name(path)),
        Err(error) => bail!("{}: {error}", display_name(path)),
    }
}

/// Reads a JSON file, or `-`, that is not itself being judged: whatever is wrong with it is an error.
pub fn read_value(path: &Path) -> anyhow::Result<Value> {
    let cause = |verdict: Verdict| {
        verdict.failure().map(|failure| failure.detail.clone()).unwrap_or_default()
    };
    read_json(path)?.map_err(|verdict| anyhow!("{}: {}", display_name(path), cause(verdict)))
}

/// The verdict on a document of the wrong shape.
pub fn malformed(cause: impl Into<String>) -> Verdict {
    let mut verdict = Verdict::new(&[link::SCHEMA]);
    verdict.record::<()>(link::SCHEMA, Err(Failure::new(reason::SCHEMA_INVALID, cause)));
    verdict
}

/// Loads `--trust`, if it was given.
pub fn read_trust(path: Option<&Path>) -> anyhow::Result<Option<Trust>> {
    path.map(|path| {
        Trust::parse(&read_text(path)?).map_err(|error| anyhow!("{} {error}", display_name(path)))
    })
    .transpose()
}

/// Refuses a `--require` name that is not among the `known` checks.
pub fn check_names(required: &[String], known: &[&str]) -> anyhow::Result<()> {
    match required.iter().find(|name| !known.contains(&name.as_str())) {
        Some(name) => {
            let hint = suggestion(name, known.iter().copied());
            bail!(
                "--require: there is no check {name:?}{hint}\nthe checks are {}",
                known.join(", ")
            )
        }
        None => Ok(()),
    }
}
