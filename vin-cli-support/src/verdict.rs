//! A verdict as a person reads it.

use std::process::ExitCode;

use vin_core::{Check, Verdict, reason};
use vin_summary::{claim, signed_by};
use vin_support::text::excerpt;

use crate::output::{self, BAD, GOOD, UNSURE};

/// Prints a verdict on standard output, and gives the exit code: 0 if it is valid, else 1.
///
/// `claims` adds or replaces the few words beside a link. They may hold a peer's text.
pub fn print(verdict: &Verdict, json: bool, claims: &[(&str, &str)]) -> anyhow::Result<ExitCode> {
    if json { output::json(verdict) } else { output::line(&render(verdict, claims)) }?;
    Ok(exit_code(verdict.is_valid()))
}

/// 0 for valid, 1 for invalid.
pub fn exit_code(valid: bool) -> ExitCode {
    ExitCode::from(u8::from(!valid))
}

/// A verdict as lines for [`output::line`] or [`output::remark`]: the links, the signer, the notes, the conclusion.
pub fn render(verdict: &Verdict, claims: &[(&str, &str)]) -> String {
    let width = verdict.checks().map(|(name, _)| name.chars().count()).max().unwrap_or(0).min(40);
    let mut lines: Vec<String> = verdict
        .checks()
        .map(|(name, check)| row(check, name, width, claim(name, claims)))
        .collect();
    lines.push(String::new());
    lines.extend(signed_by(verdict));
    lines.extend(notes(verdict));
    lines.push(conclusion(verdict));
    lines.join("\n")
}

/// A verdict's notes, a line each.
pub fn notes(verdict: &Verdict) -> impl Iterator<Item = String> {
    verdict.notes().iter().map(|note| format!("note: {}", excerpt(note, 600)))
}

/// One link as a line, with its name padded to `width`.
pub fn row(check: Check, name: &str, width: usize, words: &str) -> String {
    let (style, state) = match check {
        Check::Pass => (GOOD, "pass"),
        Check::Fail => (BAD, "FAIL"),
        Check::NotChecked => (UNSURE, "not checked"),
    };
    let line = format!(
        "  {style}{state:<11}{style:#}  {:<width$}  {}",
        excerpt(name, 80),
        excerpt(words, 600)
    );
    line.trim_end().to_owned()
}

/// How much was checked, or what broke and how.
pub fn conclusion(verdict: &Verdict) -> String {
    let unchecked = verdict.checks().filter(|(_, check)| *check == Check::NotChecked);
    conclusion_with(verdict, unchecked.count())
}

/// As [`conclusion`], for a caller who counts only the unchecked links that apply.
pub fn conclusion_with(verdict: &Verdict, unchecked: usize) -> String {
    let Some(failure) = verdict.failure() else {
        let passed = verdict.checks().filter(|(_, check)| *check == Check::Pass).count();
        return match verdict.is_valid() {
            true => format!("{GOOD}valid{GOOD:#}: {passed} passed, {unchecked} not checked"),
            false => format!("{BAD}INVALID{BAD:#}: nothing could be checked"),
        };
    };
    let (code, detail) = (excerpt(&failure.reason, 80), excerpt(&failure.detail, 600));
    let hint = match failure.reason == reason::EXPIRED {
        true => "\nto judge an archived file as of when it was signed, add --at issued",
        false => "",
    };
    format!("{BAD}INVALID{BAD:#} ({code}): {detail}{hint}")
}
