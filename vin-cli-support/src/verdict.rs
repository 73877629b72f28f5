//! A verdict as a person reads it.

use std::process::ExitCode;

use serde::{Deserialize, Serialize};
use vin_core::{Bundle, Check, Provenance, Verdict, reason};
use vin_support::text::excerpt;
use vin_verify::CLAIMS;

use crate::output::{self, BAD, GOOD, UNSURE};

/// Prints a verdict on standard output, and gives the exit code: 0 if it is valid, else 1.
///
/// `claims` adds or replaces the few words beside a link. They may hold a peer's text.
pub fn print(verdict: &Verdict, json: bool, claims: &[(&str, &str)]) -> anyhow::Result<ExitCode> {
    if json { output::json(verdict) } else { output::line(&render(verdict, claims)) }?;
    Ok(exit_code(verdict.is_valid()))
}

/// As [`print`], for several files: a JSON array in which each verdict has its `file`, or a line for
/// each, then each different note once.
pub fn print_many(verdicts: &[(String, Verdict)], json: bool) -> anyhow::Result<ExitCode> {
    #[derive(Serialize)]
    struct Named<'a> {
        file: &'a str,
        #[serde(flatten)]
        verdict: &'a Verdict,
    }

    let valid = verdicts.iter().filter(|(_, verdict)| verdict.is_valid()).count();
    if json {
        output::json(&Vec::from_iter(
            verdicts.iter().map(|(file, verdict)| Named { file, verdict }),
        ))?;
        return Ok(exit_code(valid == verdicts.len()));
    }
    let mut lines = Vec::new();
    let mut notes = Vec::<(String, Vec<&str>)>::new();
    for (file, verdict) in verdicts {
        let links = ["model", "usage"].map(|link| row(verdict.check(link), link, 0, ""));
        lines.push(format!(
            "{}: {}\n{}",
            excerpt(file, 200),
            conclusion(verdict),
            links.join("  ")
        ));
        // Counts that hold differ from file to file, and say nothing more.
        let is_news = |note: &String| {
            !(note.starts_with("note: usage:") && verdict.check("usage") == Check::Pass)
        };
        for note in remarks(verdict).filter(is_news) {
            match notes.iter_mut().find(|(known, _)| *known == note) {
                Some((_, files)) => files.push(file),
                None => notes.push((note, vec![file])),
            }
        }
    }
    let with_its_files = |(note, files): (String, Vec<&str>)| match files.len() == verdicts.len() {
        true => note,
        false => format!("{note} [{}]", excerpt(&files.join(", "), 200)),
    };
    let notes: Vec<_> = notes.into_iter().map(with_its_files).collect();
    let total = format!("{valid} of {} files are valid", verdicts.len());
    output::line(&format!("{}\n\n{}\n{total}", lines.join("\n"), notes.join("\n")))?;
    Ok(exit_code(valid == verdicts.len()))
}

/// 0 for valid, 1 for invalid.
pub fn exit_code(valid: bool) -> ExitCode {
    ExitCode::from(u8::from(!valid))
}

/// A verdict as lines for [`output::line`] or [`output::remark`]: the links, the signer, the notes, the conclusion.
pub fn render(verdict: &Verdict, claims: &[(&str, &str)]) -> String {
    let width = verdict.checks().map(|(name, _)| name.chars().count()).max().unwrap_or(0).min(40);
    let claim = |name| {
        claims.iter().chain(CLAIMS).find(|(known, _)| *known == name).map_or("", |(_, claim)| claim)
    };
    let mut lines: Vec<String> =
        verdict.checks().map(|(name, check)| row(check, name, width, claim(name))).collect();
    lines.push(String::new());
    lines.extend(remarks(verdict));
    lines.push(conclusion(verdict));
    lines.join("\n")
}

/// A valid verdict without its table.
pub fn summary(verdict: &Verdict) -> String {
    let named = |state| {
        let names: Vec<&str> =
            verdict.checks().filter(|(_, check)| *check == state).map(|(name, _)| name).collect();
        names.join(", ")
    };
    let (passed, unchecked) = (named(Check::Pass), named(Check::NotChecked));
    let links = [
        format!("{GOOD}verified{GOOD:#}: {passed}"),
        format!("{UNSURE}not checked{UNSURE:#}: {unchecked}"),
    ];
    links.into_iter().chain(remarks(verdict)).collect::<Vec<_>>().join("\n")
}

/// What the node signed about how the text was made. Nothing, unless that signature holds.
pub fn provenance(bundle: &Bundle, verdict: &Verdict) -> Vec<String> {
    let signed = bundle.proof("provenance").filter(|_| verdict.check("provenance") == Check::Pass);
    let Some(stated) = signed.and_then(|object| Provenance::deserialize(object).ok()) else {
        return Vec::new();
    };
    let mut lines =
        vec![format!("the node says that it ran the model \"{}\"", excerpt(&stated.model, 200))];
    lines.extend(
        stated.truncated.then(|| "the text was cut short by max_tokens or max_chars".to_owned()),
    );
    if stated.finish_reason.as_deref() == Some(vin_chat::Finish::Unknown.as_str()) {
        lines.push("the node cannot tell whether the text is whole".to_owned());
    }
    lines
}

fn remarks(verdict: &Verdict) -> impl Iterator<Item = String> {
    let signer = verdict.signer().map(|key| match verdict.check("signer") {
        Check::Pass => format!("signed by {key}, as expected"),
        Check::Fail => format!("signed by {key}"),
        Check::NotChecked => {
            format!("signed by {key}; anyone can sign, so compare it with the key you expect")
        }
    });
    signer
        .into_iter()
        .chain(verdict.notes().iter().map(|note| format!("note: {}", excerpt(note, 600))))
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

/// The last line: how much was checked, or what broke and how.
pub fn conclusion(verdict: &Verdict) -> String {
    let named =
        |state| verdict.checks().filter(move |(_, check)| *check == state).map(|(name, _)| name);
    let Some(failure) = verdict.failure() else {
        let (passed, unchecked) = (named(Check::Pass).count(), named(Check::NotChecked).count());
        return match verdict.is_valid() {
            true => format!("{GOOD}valid{GOOD:#}: {passed} passed, {unchecked} not checked"),
            false => format!("{BAD}INVALID{BAD:#}: nothing could be checked"),
        };
    };
    let (code, detail) = (excerpt(&failure.reason, 80), excerpt(&failure.detail, 600));
    let expired = failure.reason == reason::EXPIRED && !detail.contains("--at issued");
    let hint = if expired {
        "\nto judge an archived file as of when it was signed, add --at issued"
    } else {
        ""
    };
    format!("{BAD}INVALID{BAD:#} ({code}): {detail}{hint}")
}
