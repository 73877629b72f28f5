//! Rounds and node lists that others publish, on `serve` or on any web server.

mod download;
mod fetch;
mod remote;

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use vin_support::text::excerpt;

pub(crate) use self::download::Download;
use self::fetch::{FetchError, Fetcher};
pub(crate) use self::remote::Remote;
use crate::folder::RESULTS;

const LIST_TIME: Duration = Duration::from_secs(60);

/// The list at a URL, or else the results of the round there. `parse` takes a name for its messages, and the text.
pub(crate) async fn node_list<T>(
    remote: &Remote,
    parse: impl Fn(&Path, &str) -> Result<Vec<T>>,
) -> Result<Vec<T>> {
    let fetcher = Fetcher::within(LIST_TIME)?;
    let read = async |file: &Remote| {
        let bytes = async { fetcher.open(file).await?.text().await }.await;
        let bytes = bytes.with_context(|| format!("cannot get {file}"))?;
        let text =
            vin_support::files::decode(&bytes).map_err(|cause| anyhow!("{file}: {cause}"))?;
        // The cause may quote the server's text, and goes into a log.
        let list = parse(Path::new(&file.to_string()), &text);
        list.map_err(|error| anyhow!(excerpt(&format!("{error:#}"), 600)))
    };
    let results = remote.round_folder().file(RESULTS);
    if remote.is_round_file() {
        return read(&results).await;
    }
    // A folder's own URL gives a listing, an error or nothing, as its server likes.
    match read(remote).await {
        Ok(list) if list.is_empty() => read(&results).await.or(Ok(list)),
        Ok(list) => Ok(list),
        Err(first) => match first.downcast_ref() {
            Some(FetchError::Transport(_)) => Err(first),
            Some(_) => {
                read(&results).await.map_err(|second| anyhow!("{first:#}; as a round: {second:#}"))
            }
            None => read(&results).await.or(Err(first)),
        },
    }
}
