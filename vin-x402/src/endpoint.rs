//! The URL and the HTTP client by which a facilitator or an RPC endpoint is reached.

use crate::InvalidValue;

/// The URL of a service. It is never quoted back, since it may hold a key.
pub(crate) fn service_url(text: &str, service: &str) -> Result<url::Url, InvalidValue> {
    url::Url::parse(text.trim())
        .ok()
        .filter(|url| matches!(url.scheme(), "http" | "https"))
        .ok_or_else(|| {
            InvalidValue(format!("the {service} URL is not valid; write it as https://HOST/PATH"))
        })
}

pub(crate) fn http_client() -> Result<reqwest::Client, InvalidValue> {
    vin_support::http::client().build().map_err(|error| {
        InvalidValue(format!("cannot set up HTTP: {}", vin_support::http::describe(&error)))
    })
}
