//! Verified documents on the terminal: one in full, one in brief, or many with a line each.

use vin_cli_support::output::{GOOD, UNSURE};
use vin_cli_support::verdict::{conclusion_with, notes, row};
use vin_core::{Bundle, Check, Provenance, Verdict};
use vin_summary::{Fact, Link, Summary, signed_by};
use vin_support::text::excerpt;

/// Each different line once, with the files that it is about.
#[derive(Default)]
struct Remarks<'a>(Vec<(String, Vec<&'a str>)>);

impl<'a> Remarks<'a> {
    fn add(&mut self, file: &'a str, remarks: impl IntoIterator<Item = String>) {
        for remark in remarks {
            match self.0.iter_mut().find(|(known, _)| *known == remark) {
                Some((_, files)) => files.push(file),
                None => self.0.push((remark, vec![file])),
            }
        }
    }

    /// A line that is about all the files names none.
    fn lines(self, all: usize) -> impl Iterator<Item = String> {
        self.0.into_iter().map(move |(remark, files)| match files.len() == all {
            true => remark,
            false => format!("{remark} [{}]", excerpt(&files.join(", "), 200)),
        })
    }
}

/// The verdict, what was signed, the links that apply, and the notes. No hint repeats one of the
/// `given` flags.
pub(super) fn in_full(verdict: &Verdict, bundle: Option<&Bundle>, given: &[&str]) -> String {
    let summary = Summary::of(verdict, bundle);
    let width = summary.links.iter().map(|link| link.name.chars().count()).max().unwrap_or(0);
    let rows = summary.links.iter().map(|link| {
        let required = if link.is_missing { "REQUIRED: " } else { "" };
        let hint = hint(link, given).map(|hint| format!(": {hint}")).unwrap_or_default();
        row(link.state, &link.name, width, &format!("{required}{}{hint}", link.claim))
    });
    let folded = [
        ("they do not apply", &summary.not_applicable),
        ("no signature was verified", &summary.not_reached),
    ];
    let folded = folded.into_iter().filter(|(_, names)| !names.is_empty());
    let folded =
        folded.map(|(cause, names)| format!("not checked, as {cause}: {}", names.join(", ")));
    let mut facts = Vec::from_iter(summary.facts.iter().map(fact));
    let mut footnotes = Vec::from_iter(folded);
    // What a score or a proof says is in its notes.
    let noted = if bundle.is_some() { &mut footnotes } else { &mut facts };
    noted.extend(notes(verdict));
    let paragraphs = [vec![headline(verdict, &summary)], facts, rows.collect(), footnotes];
    let paragraphs = paragraphs.iter().filter(|lines| !lines.is_empty());
    Vec::from_iter(paragraphs.map(|lines| lines.join("\n"))).join("\n\n")
}

/// A valid verdict in a few lines, without the links that do not apply.
pub(super) fn in_brief(verdict: &Verdict, bundle: &Bundle) -> String {
    let summary = Summary::of(verdict, Some(bundle));
    let links = [
        format!("{GOOD}verified{GOOD:#}: {}", named(&summary, Check::Pass)),
        format!("{UNSURE}not checked{UNSURE:#}: {}", named(&summary, Check::NotChecked)),
    ];
    let lines = links.into_iter().chain(signed_by(verdict)).chain(notes(verdict));
    Vec::from_iter(lines).join("\n")
}

/// Each file's verdict and unchecked links, then each different hint and note once.
pub(super) fn of_many(
    files: &[String],
    documents: &[(Verdict, Option<Bundle>)],
    given: &[&str],
) -> String {
    let mut lines = Vec::new();
    let (mut signers, mut remarks) = (Remarks::default(), Remarks::default());
    for (file, (verdict, bundle)) in files.iter().zip(documents) {
        let summary = Summary::of(verdict, bundle.as_ref());
        lines.push(format!("{}: {}", excerpt(file, 200), headline(verdict, &summary)));
        let unchecked = named(&summary, Check::NotChecked);
        lines.extend(
            (!unchecked.is_empty())
                .then(|| format!("  {UNSURE}not checked{UNSURE:#}: {unchecked}")),
        );
        signers.add(file, signed_by(verdict));
        remarks.add(file, summary.links.iter().filter_map(|link| advice(link, given)));
        remarks.add(file, notes(verdict));
    }
    lines.push(String::new());
    lines.extend(signers.lines(files.len()));
    lines.extend(remarks.lines(files.len()));
    let valid = documents.iter().filter(|(verdict, _)| verdict.is_valid()).count();
    lines.push(format!("{valid} of {} files are valid", files.len()));
    lines.join("\n")
}

/// The model that the node signed for, as a sentence.
pub(super) fn stated_model(stated: &Provenance) -> String {
    format!("the node says that it ran the model \"{}\"", excerpt(&stated.model, 200))
}

/// What the node signed about a text that may not be whole.
pub(super) fn stated_cuts(stated: &Provenance) -> impl Iterator<Item = &'static str> {
    let is_unknown = stated.finish_reason.as_deref() == Some(vin_chat::Finish::Unknown.as_str());
    let cut = stated.truncated.then_some("the text was cut short by max_tokens or max_chars");
    let unsure = is_unknown.then_some("the node cannot tell whether the text is whole");
    cut.into_iter().chain(unsure)
}

fn headline(verdict: &Verdict, summary: &Summary) -> String {
    let unchecked = summary.links.iter().filter(|link| link.state == Check::NotChecked);
    conclusion_with(verdict, unchecked.count() + summary.not_reached.len())
}

fn named(summary: &Summary, state: Check) -> String {
    let links = summary.links.iter().filter(|link| link.state == state);
    Vec::from_iter(links.map(|link| link.name.as_str())).join(", ")
}

fn has_its_flag(link: &Link, given: &[&str]) -> bool {
    link.flag.is_some_and(|flag| given.contains(&flag))
}

fn hint<'a>(link: &'a Link, given: &[&str]) -> Option<&'a str> {
    if has_its_flag(link, given) { Some("see the note") } else { link.hint.as_deref() }
}

/// A link's hint as a line of its own. A flag that was given has a note instead.
fn advice(link: &Link, given: &[&str]) -> Option<String> {
    let (name, hint) = (&link.name, link.hint.as_ref()?);
    match link.flag {
        _ if has_its_flag(link, given) => None,
        Some(_) => Some(format!("to check {name}: {hint}")),
        None => Some(format!("{name} is not checked: {hint}")),
    }
}

fn fact(Fact { name, value, basis }: &Fact) -> String {
    format!("{name:<6}  {value} ({basis})")
}
