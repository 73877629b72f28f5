//! Secrets come from the environment or a file, never from a flag that `ps` would show.

use std::path::Path;

use crate::files::{ReadError, read_text};

/// The variable `name`, or else the content of the file that `name_FILE` names. Trimmed; empty counts as unset.
pub fn read(name: &str) -> Result<Option<String>, ReadError> {
    let set = |name: &str| std::env::var(name).ok().filter(|value| !value.trim().is_empty());
    let secret = match (set(name), set(&format!("{name}_FILE"))) {
        (Some(value), _) => value,
        // The path is not shown: it may be the secret itself, put in the wrong variable.
        (None, Some(path)) => read_text(Path::new(&path))
            .map_err(|error| ReadError { name: "the file that it names".to_owned(), ..error })?,
        (None, None) => return Ok(None),
    };
    Ok(Some(secret.trim().to_owned()).filter(|secret| !secret.is_empty()))
}
