//! Parsers that the settings of every part share.

use std::time::Duration;

use anyhow::{Context, bail, ensure};
use vin_support::cli::duration;

/// A duration that must not be zero.
pub(crate) fn period(text: &str) -> anyhow::Result<Duration> {
    let period = duration(text).map_err(anyhow::Error::msg)?;
    ensure!(!period.is_zero(), "it must be above zero");
    Ok(period)
}

/// An http or https URL, without its final slash.
pub(crate) fn base_url(text: &str) -> anyhow::Result<String> {
    let url =
        url::Url::parse(text.trim()).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    match url {
        Some(url) if url.query().is_none() && url.fragment().is_none() => {
            Ok(url.as_str().trim_end_matches('/').to_owned())
        }
        _ => bail!("write http:// or https://, a host and an optional path"),
    }
}

/// A secret from the environment, or from the file that `NAME_FILE` names.
pub(crate) fn secret(name: &str) -> anyhow::Result<Option<String>> {
    vin_support::secrets::read(name).with_context(|| format!("{name}_FILE"))
}
