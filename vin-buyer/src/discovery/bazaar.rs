//! Nodes in a facilitator's bazaar: the paid routes that it has settled payments for.
//!
//! Bazaars ignore filters, so the whole list is read. Of an entry only the URL is taken: its price,
//! payee and date are whatever a payer sent.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use serde::Deserialize;
use serde_json::Value;
use tokio::time::Instant;
use url::Url;
use vin_chat::Dialect;
use vin_support::http;

use super::registration::{Fetcher, MAX_URL_BYTES, OwnRegistration, Unconfirmed};
use super::state::{Listing, SourceState};
use crate::BaseUrl;

const ROUTE: &str = "/discovery/resources";
const PAGE_ENTRIES: u64 = 100;
const MAX_PAGE_BYTES: usize = 8 << 20;
const MAX_ENTRIES: u64 = 1_000_000;
const TIMEOUT: Duration = Duration::from_secs(10);
/// After a pass the bazaar rests a second for so many entries: 38 minutes for 23,000.
const ENTRIES_FOR_A_SECOND: u64 = 10;

/// The user chose it, so it is not guarded.
pub(super) struct Bazaar {
    pub(super) url: Url,
    http: reqwest::Client,
}

#[derive(Deserialize)]
struct Page {
    items: Vec<Value>,
    #[serde(default)]
    pagination: Value,
}

impl Bazaar {
    pub(super) fn at(facilitator: &str) -> Result<Self> {
        let url = Url::parse(facilitator).ok().filter(|it| matches!(it.scheme(), "http" | "https"));
        // Not quoted back, since it may hold a key.
        let mut url = url.context("write a facilitator's URL as https://HOST/PATH")?;
        let base = url.path().trim_end_matches('/').trim_end_matches(ROUTE);
        url.set_path(&format!("{base}{ROUTE}"));
        Ok(Self { url, http: http::client().timeout(TIMEOUT).build()? })
    }

    /// Goes on with a pass through the list. At its end, what it did not show is forgotten.
    pub(super) async fn read(
        &self,
        state: &mut SourceState,
        deadline: Instant,
        now: u64,
    ) -> Result<()> {
        if state.cursor.rests_until.is_some_and(|until| now < until) {
            return Ok(());
        }
        loop {
            let offset = state.cursor.next;
            ensure!(
                Instant::now() < deadline,
                "it is read up to entry {offset}; the next search goes on from there"
            );
            let Page { items, pagination } = self.page(offset).await?;
            for listing in items.iter().filter_map(node_of).map(Listing::Url) {
                if state.note(listing.clone()) {
                    state.cursor.seen.insert(listing);
                }
            }
            // A bazaar may give fewer entries than it was asked for.
            state.cursor.next = offset.saturating_add(items.len() as u64);
            let total = pagination.get("total").and_then(Value::as_u64).unwrap_or(MAX_ENTRIES);
            if items.is_empty() || state.cursor.next >= total.min(MAX_ENTRIES) {
                break;
            }
        }
        let ended = std::mem::take(&mut state.cursor);
        state.cursor.rests_until = Some(now + ended.next / ENTRIES_FOR_A_SECOND);
        state.nodes.retain(|node| ended.seen.contains(&node.listing));
        state.listings = ended.seen;
        Ok(())
    }

    async fn page(&self, offset: u64) -> Result<Page> {
        let request = self.http.get(self.url.clone()).query(&[("type", "http")]);
        let response = request.query(&[("limit", PAGE_ENTRIES), ("offset", offset)]).send().await;
        let response = response.map_err(|error| anyhow!(http::describe(&error)))?;
        let status = response.status();
        ensure!(status.is_success(), "it answered {status} for {ROUTE}");
        let body = http::read_body(response, MAX_PAGE_BYTES).await?;
        serde_json::from_slice(&body).map_err(|_| anyhow!("its {ROUTE} is not a bazaar's list"))
    }
}

/// Any payer can put any URL in a bazaar, a free node's too.
pub(super) async fn confirm(
    url: &BaseUrl,
    fetcher: &Fetcher,
) -> Result<OwnRegistration, Unconfirmed> {
    let file = fetcher.ask(url.clone()).await?;
    if file.takes_payment() {
        Ok(file)
    } else {
        Err(Unconfirmed::denied("it says that it sells nothing"))
    }
}

/// The node whose route an entry is. Not every bazaar keeps tags, and older nodes send none.
fn node_of(entry: &Value) -> Option<BaseUrl> {
    let tags = entry.get("tags").and_then(Value::as_array);
    let is_tagged = tags.is_some_and(|tags| tags.iter().any(|tag| tag == "vin"));
    let descriptions = ["/description", "/accepts/0/description"].into_iter();
    let mut descriptions = descriptions.filter_map(|place| entry.pointer(place)?.as_str());
    if !is_tagged && !descriptions.any(|text| text.contains("with a signed receipt")) {
        return None;
    }
    let resource = entry.get("resource")?.as_str().filter(|it| it.len() <= MAX_URL_BYTES)?;
    let mut routes = Dialect::ALL.map(Dialect::route).into_iter().chain(["/v1/generate"]);
    routes.find_map(|route| resource.strip_suffix(route))?.parse().ok()
}
