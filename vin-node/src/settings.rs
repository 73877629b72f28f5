//! Parsers that the settings of every part share.

use std::time::Duration;

use anyhow::Context;
use vin_support::cli::duration;

/// A duration that must not be zero.
pub(crate) fn period(text: &str) -> Result<Duration, String> {
    Some(duration(text)?)
        .filter(|period| !period.is_zero())
        .ok_or_else(|| "it must be above zero".to_owned())
}

/// An http or https URL, without its final slash.
pub(crate) fn base_url(text: &str) -> Result<String, String> {
    let url =
        url::Url::parse(text.trim()).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    match url {
        Some(url) if url.query().is_none() && url.fragment().is_none() => {
            Ok(url.as_str().trim_end_matches('/').to_owned())
        }
        _ => Err("write http:// or https://, a host and an optional path".to_owned()),
    }
}

/// A secret from the environment, or from the file that `NAME_FILE` names.
pub(crate) fn secret(name: &str) -> anyhow::Result<Option<String>> {
    vin_support::secrets::read(name).with_context(|| format!("{name}_FILE"))
}
