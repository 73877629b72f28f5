//! Secrets come from the environment or a file, never from a flag that `ps` would show.

use std::path::Path;

use crate::files::{ReadError, read_text};

/// The variable `name`, or else the content of the file that `name_FILE` names. Trimmed; empty counts as unset.
///
/// What a settings file puts around a value is dropped: `name=` and quotes.
pub fn read(name: &str) -> Result<Option<String>, ReadError> {
    let set = |name: &str| std::env::var(name).ok().filter(|value| !value.trim().is_empty());
    let secret = match (set(name), set(&format!("{name}_FILE"))) {
        (Some(value), _) => value,
        // The path is not shown: it may be the secret itself, put in the wrong variable.
        (None, Some(path)) => read_text(Path::new(&path))
            .map_err(|error| ReadError { name: "the file that it names".to_owned(), ..error })?,
        (None, None) => return Ok(None),
    };
    Ok(Some(bare(name, &secret).to_owned()).filter(|secret| !secret.is_empty()))
}

/// A text without the blanks and the pair of quotes around it.
pub fn unquoted(text: &str) -> &str {
    let text = text.trim();
    let inside = |(open, close)| text.strip_prefix(open)?.strip_suffix(close);
    [('"', '"'), ('\'', '\''), ('“', '”'), ('‘', '’')]
        .into_iter()
        .find_map(inside)
        .map_or(text, str::trim)
}

fn bare<'a>(name: &str, written: &'a str) -> &'a str {
    let written = written.trim();
    // What a person chose may have quotes of its own.
    if name.ends_with("_PASSPHRASE") || name.ends_with("_PASSWORD") {
        return written;
    }
    let line = written.strip_prefix("export ").unwrap_or(written);
    let assigned = line.strip_prefix(name).and_then(|rest| rest.trim_start().strip_prefix('='));
    unquoted(assigned.unwrap_or(written))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_loses_what_a_settings_file_puts_around_it() {
        for written in [
            "\"sk-test\"\r\n",
            "'sk-test'",
            "“sk-test”",
            "VIN_TOKEN=sk-test",
            "export VIN_TOKEN=\"sk-test\"\n",
        ] {
            assert_eq!(bare("VIN_TOKEN", written), "sk-test");
        }
    }

    #[test]
    fn a_lone_quote_and_a_passphrase_stay_as_they_are() {
        for written in ["\"", "\"a'", "a\"b\"", "c2s="] {
            assert_eq!(bare("VIN_TOKEN", written), written);
        }
        assert_eq!(bare("VIN_KEY_PASSPHRASE", "\"a b\"\n"), "\"a b\"");
        assert_eq!(bare("VIN_STORE_PASSWORD", "'a b'"), "'a b'");
    }
}
