//! A copy of one published round, though the server may move on to the next meanwhile.

use std::fs::File;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde_json::Value;
use vin_core::Digest;

use super::fetch::{FetchError, Fetcher, MAX_TEXT_BYTES};
use super::remote::Remote;
use crate::folder::{EVIDENCE, Folder, REPORT, SCORE};

const MAX_EVIDENCE_BYTES: u64 = 4 << 30;
const MAX_TIME: Duration = Duration::from_secs(30 * 60);
const NO_SUCH_FILE: &str = "no-such-report.html";
const ATTEMPTS: usize = 5;
/// A publisher replaces the score last, so it is given this long to do so.
const REPLACING_TIME: Duration = Duration::from_secs(1);

pub(crate) struct Download<'a> {
    pub(crate) round: Remote,
    /// Those that are needed beside the score.
    pub(crate) files: &'a [&'a str],
    pub(crate) into: Folder,
}

/// A score as it was served, and the folder to get its round's other files from.
struct Served {
    score: Vec<u8>,
    folder: Remote,
}

impl Download<'_> {
    /// Downloads the round, and gives what `inspect` makes of it.
    ///
    /// An error, or an outcome that is not final, may come from files of two rounds. It stands only if the server still
    /// has the same score afterwards. Otherwise the download starts again.
    pub(crate) async fn inspect<T>(
        &self,
        inspect: impl Fn(&Folder) -> Result<T>,
        is_final: impl Fn(&T) -> bool,
    ) -> Result<T> {
        let fetcher = Fetcher::within(MAX_TIME)?;
        for _ in 0..ATTEMPTS {
            let served = score_in(&fetcher, &self.round).await;
            let served = served.with_context(|| format!("no round at {}: {SCORE}", self.round))?;
            ensure!(
                served.looks_like_a_score(),
                "no round at {}: its {SCORE} is no score",
                self.round
            );
            let outcome = match self.save(&fetcher, &served).await {
                Ok(()) => inspect(&self.into).map_err(|error| self.at_its_url(&error)),
                Err(error) => Err(error),
            };
            if outcome.as_ref().is_ok_and(&is_final) {
                return outcome;
            }
            tokio::time::sleep(REPLACING_TIME).await;
            match score_in(&fetcher, &served.folder).await {
                Ok(again) if again.score == served.score => return outcome,
                Err(error) if !error.is_missing() => {
                    let doubt = || format!("cannot tell whether {} has moved on", self.round);
                    return outcome.and(Err(error).with_context(doubt));
                }
                _ => {}
            }
        }
        bail!(
            "the round at {} was replaced during each of {ATTEMPTS} downloads; give the URL of one that stays",
            self.round
        )
    }

    async fn save(&self, fetcher: &Fetcher, served: &Served) -> Result<()> {
        std::fs::write(self.into.file(SCORE), &served.score).map_err(FetchError::Disk)?;
        for name in self.files {
            let saved = match *name {
                REPORT => self.save_report(fetcher, served).await,
                name => self.save_data(fetcher, served, name).await,
            };
            saved.with_context(|| format!("cannot get {}", served.folder.file(name)))?;
        }
        Ok(())
    }

    async fn save_data(
        &self,
        fetcher: &Fetcher,
        served: &Served,
        name: &str,
    ) -> Result<(), FetchError> {
        let limit = if name == EVIDENCE { MAX_EVIDENCE_BYTES } else { MAX_TEXT_BYTES };
        let fetched = fetcher.open(&served.folder.file(name)).await?;
        fetched.copy_data(File::create(self.into.file(name))?, limit).await
    }

    /// The report may be missing, and some servers say so with the page that they send for any unknown name.
    async fn save_report(&self, fetcher: &Fetcher, served: &Served) -> Result<(), FetchError> {
        let page = async |name| fetcher.open(&served.folder.file(name)).await?.page().await;
        let is_a_report = async |report: &Vec<u8>| {
            served.signs_report(report) || page(NO_SUCH_FILE).await.ok().as_ref() != Some(report)
        };
        let path = self.into.file(REPORT);
        match page(REPORT).await {
            Ok(report) if is_a_report(&report).await => std::fs::write(path, report)?,
            Err(error) if !error.is_missing() => return Err(error),
            // An earlier attempt may have saved one.
            _ if path.exists() => std::fs::remove_file(path)?,
            _ => {}
        }
        Ok(())
    }

    /// The user has never heard of the temporary folder.
    fn at_its_url(&self, error: &anyhow::Error) -> anyhow::Error {
        let copy = format!("{}/", self.into.0.display());
        anyhow!(format!("{error:#}").replace(&copy, &self.round.to_string()))
    }
}

impl Served {
    /// Some servers answer any path with 200 and an error in JSON. A score that is only damaged is the audit's to judge.
    fn looks_like_a_score(&self) -> bool {
        self.json().is_none_or(|json| ["schema", "sig"].iter().any(|name| json.get(name).is_some()))
    }

    fn signs_report(&self, report: &[u8]) -> bool {
        self.json().is_some_and(|json| json.get("report_hash") == Some(&Digest::of(report).into()))
    }

    fn json(&self) -> Option<Value> {
        serde_json::from_slice(&self.score).ok()
    }
}

async fn score_in(fetcher: &Fetcher, folder: &Remote) -> Result<Served, FetchError> {
    let fetched = fetcher.open(&folder.file(SCORE)).await?;
    let lasting = fetched.lasting.as_ref().filter(|file| file.is_round_file());
    let folder = lasting.map_or_else(|| folder.clone(), Remote::round_folder);
    Ok(Served { score: fetched.text().await?, folder })
}
