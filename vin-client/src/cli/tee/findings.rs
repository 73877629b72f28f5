//! A report's checks as `vin tee verify` prints them.

use std::process::ExitCode;

use serde_json::Value;
use vin_cli_support::output;
use vin_cli_support::verdict::{conclusion, exit_code, row};
use vin_core::{Check, Failure, Verdict, reason};
use vin_tee::{CheckResult, Status};

/// Unlike a bundle, a report is invalid while any check is not made. Such a check is still not shown as failed.
pub(super) struct Findings {
    rows: Vec<(&'static str, Check, String)>,
    /// The conclusion and the notes. Its own checks are not shown.
    summary: Verdict,
    /// In hex, if the report is valid and binds one.
    encryption_key: Option<String>,
}

impl Findings {
    /// `stated` is the measurement that the reply or receipt around the report claims.
    pub(super) fn new(result: &vin_tee::Verdict, stated: Option<&str>) -> Self {
        let misstated =
            result.measurement().zip(stated).is_some_and(|(verified, stated)| verified != stated);
        let as_row = |check: &CheckResult| match check.status {
            _ if misstated && check.name == CheckResult::COMPOSE_HASH => (
                check.name,
                Check::Fail,
                format!("it is {}, not the measurement stated beside it", check.detail),
            ),
            Status::Pass => (check.name, Check::Pass, check.detail.clone()),
            Status::Fail => (check.name, Check::Fail, check.detail.clone()),
            Status::NotChecked => (check.name, Check::NotChecked, check.detail.clone()),
        };
        let rows: Vec<_> = result.checks().iter().map(as_row).collect();
        let mut summary = Verdict::default();
        for state in [Check::Fail, Check::NotChecked, Check::Pass] {
            for (name, _, detail) in rows.iter().filter(|(_, check, _)| *check == state) {
                let detail = || format!("{name}: {detail}");
                summary.record(
                    *name,
                    Failure::unless(state == Check::Pass, reason::ATTESTATION_INVALID, detail),
                );
            }
        }
        let encryption_key = result.encryption_key().filter(|_| summary.is_valid());
        Self { rows, summary, encryption_key: encryption_key.map(hex::encode) }
    }

    pub(super) fn note(&mut self, note: String) {
        self.summary.note(note);
    }

    pub(super) fn print(&self, json: bool) -> anyhow::Result<ExitCode> {
        if json { output::json(&self.to_json()?) } else { output::line(&self.to_text()) }?;
        Ok(exit_code(self.summary.is_valid()))
    }

    fn to_json(&self) -> serde_json::Result<Value> {
        let mut json = serde_json::to_value(&self.summary)?;
        let checks =
            self.rows.iter().map(|(name, check, _)| (*name, serde_json::json!(check))).collect();
        let details = self.rows.iter().map(|(name, _, detail)| (*name, detail.as_str())).collect();
        if let Some(members) = json.as_object_mut() {
            members.extend([("checks".to_owned(), checks), ("details".to_owned(), details)]);
            members.insert("encryption_key".to_owned(), self.encryption_key.as_deref().into());
        }
        Ok(json)
    }

    fn to_text(&self) -> String {
        let width = self.rows.iter().map(|(name, ..)| name.len()).max().unwrap_or(0);
        let rows = self.rows.iter().map(|(name, check, detail)| row(*check, name, width, detail));
        let notes = self.summary.notes().iter().map(|note| format!("note: {note}"));
        rows.chain([String::new()])
            .chain(self.encryption_key.iter().map(|key| format!("encryption key: {key}")))
            .chain(notes)
            .chain([conclusion(&self.summary)])
            .collect::<Vec<_>>()
            .join("\n")
    }
}
