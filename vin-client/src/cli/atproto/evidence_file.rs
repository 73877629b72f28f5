//! The file that the `vin atproto` commands read and write.

use std::path::Path;

use anyhow::{Context, Result};
use vin_atproto::{Did, Evidence};
use vin_cli_support::{input, output};
use vin_support::files;

/// Whether an argument is an address rather than a file.
pub(super) fn as_address(source: &Path) -> Option<&str> {
    source.to_str().filter(|text| text.starts_with("at://"))
}

/// A file's JSON as evidence. A bare record, known by its `$type`, needs the `repository`.
pub(super) fn evidence_from(
    mut json: serde_json::Value,
    repository: Option<&Did>,
) -> Result<Evidence> {
    if json.get("$type").is_some() {
        let repository =
            repository.context("a bare record does not say whose it is; pass --repository DID")?;
        return Ok(Evidence::new(repository.clone(), json));
    }
    if let Some((fields, repository)) = json.as_object_mut().zip(repository) {
        fields.entry("repository").or_insert_with(|| repository.as_str().into());
    }
    let mut evidence = Evidence::from_json(json)?;
    if let Some(repository) = repository.filter(|repository| **repository != evidence.repository) {
        (evidence.repository, evidence.uri) = (repository.clone(), None);
    }
    Ok(evidence)
}

pub(super) fn read_evidence(path: &Path, repository: Option<&Did>) -> Result<Evidence> {
    evidence_from(input::read_value(path)?, repository).with_context(|| files::display_name(path))
}

/// Writes the file that `verify`, `sign`, `attest` and `put` all read.
pub(super) fn write_evidence(evidence: &Evidence, path: Option<&Path>) -> Result<()> {
    let Some(path) = path.filter(|path| path.as_os_str() != "-") else {
        return output::json(evidence);
    };
    let json = serde_json::to_string_pretty(evidence)? + "\n";
    files::replace(path, json.as_bytes()).with_context(|| path.display().to_string())
}
