//! A list of nodes, as people write it.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::path::Path;
use std::str::FromStr;

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use vin_cli_support::input::parse_json;
use vin_cli_support::unknown_keys::check_keys;
use vin_core::NodeKey;
use vin_support::files::{display_name, read_text};
use vin_support::text::{excerpt, near_miss};

use crate::BaseUrl;

/// The file of a round's folder that lists its nodes.
const RESULTS: &str = "nodes.json";

/// The members of an entry, which are also the columns of a table.
const MEMBERS: [&str; 5] = ["url", "node_pubkey", "key", "node_key", "pubkey"];

/// A node's URL, and its key if the list pins one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Listed {
    /// Where it is.
    pub url: BaseUrl,
    /// What it must sign with.
    #[serde(
        default,
        alias = "key",
        alias = "node_key",
        alias = "pubkey",
        skip_serializing_if = "Option::is_none"
    )]
    pub node_pubkey: Option<NodeKey>,
}

impl FromStr for Listed {
    type Err = anyhow::Error;

    /// `URL`, or `URL KEY` with blanks, a comma or a semicolon between them.
    fn from_str(text: &str) -> Result<Self> {
        let mut fields = fields(text);
        let url = BaseUrl::typed(fields.next().unwrap_or_default())?;
        let key = |key: &str| {
            key.parse().map_err(|error| anyhow!("{:?} after the URL: {error}", excerpt(key, 60)))
        };
        let node_pubkey = fields.next().map(key).transpose()?;
        ensure!(
            fields.next().is_none(),
            "write one URL and at most one key; a comment starts with #"
        );
        Ok(Self { url, node_pubkey })
    }
}

/// The fields of a line, without quotes and up to a comment.
fn fields(line: &str) -> impl Iterator<Item = &str> {
    let fields =
        line.split(|c: char| c.is_whitespace() || matches!(c, ',' | ';' | '\u{feff}' | '\u{200b}'));
    let fields =
        fields.map(|field| field.trim_matches(['"', '\''])).filter(|field| !field.is_empty());
    fields.take_while(|field| !field.starts_with('#'))
}

/// The nodes in a file, or in a round's folder.
pub fn read_list(path: &Path) -> Result<Vec<Listed>> {
    let file = if path.is_dir() { path.join(RESULTS) } else { path.to_owned() };
    parse_list(&file, &read_text(&file)?)
}

/// The given nodes and then the listed ones, each URL once. Fails if a URL has two keys.
pub fn merged(given: &[Listed], listed: Vec<Listed>) -> Result<Vec<Listed>> {
    let (mut nodes, mut places) = (Vec::<Listed>::new(), HashMap::new());
    for node in given.iter().cloned().chain(listed) {
        match places.entry(node.url.clone()) {
            Entry::Vacant(place) => {
                place.insert(nodes.len());
                nodes.push(node);
            }
            Entry::Occupied(place) => {
                if let Some((first, key)) = nodes.get_mut(*place.get()).zip(node.node_pubkey) {
                    ensure!(
                        *first.node_pubkey.get_or_insert(key) == key,
                        "{} is listed with two keys",
                        node.url
                    );
                }
            }
        }
    }
    Ok(nodes)
}

/// As [`read_list`], for text that has been read from `path`.
pub fn parse_list(path: &Path, text: &str) -> Result<Vec<Listed>> {
    let name = display_name(path);
    if text.trim_start().starts_with(['[', '{']) {
        let Ok(Value::Array(items)) = parse_json(path, text)? else {
            bail!(
                "{name}: a list in JSON is an array of URLs, or of objects with one url and one node_pubkey"
            );
        };
        let entries = items.into_iter().zip(1..);
        return entries
            .map(|(item, number)| entry(&item).with_context(|| format!("{name} entry {number}")))
            .collect();
    }
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let (stated, text) = stated_delimiter(&text);
    let blanked = |line: &str| line.replace(char::from(stated.unwrap_or(b' ')), " ");
    let lines = || text.lines().zip(1..).filter(|(line, _)| fields(line).next().is_some());
    let header = lines()
        .next()
        .filter(|(line, _)| fields(&blanked(line)).any(|field| field.eq_ignore_ascii_case("url")));
    let delimiter = header
        .and_then(|(line, _)| stated.or_else(|| line.bytes().find(|byte| b",;\t".contains(byte))));
    let entries = match delimiter {
        Some(delimiter) => table(text, delimiter).context(name.clone())?,
        None => lines()
            .skip(header.iter().len())
            .map(|(line, number)| (blanked(line), number))
            .collect(),
    };
    let entries = entries.iter().filter(|(entry, _)| fields(entry).next().is_some());
    entries
        .map(|(entry, number)| {
            Listed::from_str(entry).with_context(|| format!("{name} line {number}"))
        })
        .collect()
}

fn entry(item: &Value) -> Result<Listed> {
    if let Some(line) = item.as_str() {
        return line.parse();
    }
    check_keys(item, &MEMBERS)?;
    let mut listed = Listed::deserialize(item)?;
    // A round's result has a status, and names the very URL that was tested.
    if item.get("status").is_none()
        && let Some(typed) = item.get("url").and_then(Value::as_str)
    {
        listed.url = BaseUrl::typed(typed)?;
    }
    Ok(listed)
}

/// Takes off Excel's first line, `sep=;`. Its line end stays, so that lines keep their numbers.
fn stated_delimiter(text: &str) -> (Option<u8>, &str) {
    let (first, rest) = text.split_at(text.find('\n').unwrap_or(text.len()));
    match first.trim_matches(['"', ' ', '\u{feff}']).to_ascii_lowercase().as_bytes() {
        // A spreadsheet that saves the file again pads the line with delimiters.
        [b's', b'e', b'p', b'=', delimiter, ..] if delimiter.is_ascii() => (Some(*delimiter), rest),
        _ => (None, text),
    }
}

/// A spreadsheet's rows as `URL KEY`, with their line numbers. Other columns are the list's own notes.
fn table(text: &str, delimiter: u8) -> Result<Vec<(String, u64)>> {
    let mut reader = csv::ReaderBuilder::new();
    reader.delimiter(delimiter).comment(Some(b'#')).flexible(true).trim(csv::Trim::All);
    let mut reader = reader.from_reader(text.as_bytes());
    let names: Vec<_> = reader.headers()?.iter().map(str::to_lowercase).collect();
    let column = |word: &str| {
        let mut found = names
            .iter()
            .enumerate()
            .filter(|(_, name)| name.contains(word))
            .map(|(index, _)| index);
        let first = found.next();
        let is_meant =
            |name: &&String| near_miss(name, &MEMBERS).is_some_and(|it| it.contains(word));
        if let Some(name) = names.iter().find(is_meant).filter(|_| first.is_none()) {
            bail!("unknown column {:?}; did you mean {word:?}?", excerpt(name, 60));
        }
        ensure!(found.next().is_none(), "two columns have {word:?} in their names; rename one");
        Ok(first)
    };
    let columns = [column("url")?, column("key")?];
    let row = |record: csv::StringRecord| {
        let cells =
            columns.map(|index| index.and_then(|index| record.get(index)).unwrap_or_default());
        (cells.join(" "), record.position().map_or(0, csv::Position::line))
    };
    reader.records().map(|record| Ok(row(record?))).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: &str = "Hve07lyAptIMC8LDcFWwh2F1qK2IctjU6CHTxhhx1RE";

    fn read(text: &str) -> Result<Vec<Listed>, String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, text.replace("KEY", KEY)).unwrap();
        let list = read_list(file.path()).and_then(|listed| merged(&[], listed));
        list.map_err(|error| format!("{error:#}"))
    }

    #[test]
    fn text_csv_and_json_give_one_list() {
        let plain = read("https://a.example KEY\nhttps://b.example/vin").unwrap();
        assert_eq!((plain.len(), plain[0].node_pubkey), (2, KEY.parse().ok()));
        for text in [
            "\u{feff}# mine\r\nhttps://a.example/\tKEY # first\r\n\r\n https://b.example/vin \r\nhttps://a.example",
            "URL;Key\r\"https://a.example\";\"KEY\"\rhttps://b.example/vin;\r;",
            "Owner,Node key,URL\n\"Ann, of Acme\",KEY,https://a.example\n,,\nBob,,https://b.example/vin",
            "sep=,\r\nurl,key\r\nhttps://a.example,KEY\r\nhttps://b.example/vin,",
            "\u{feff}\"SEP=;\"\nOwner, or firm;URL;Key\nAnn;https://a.example;KEY\n;https://b.example/vin",
            "sep=|\nurl|key\nhttps://a.example|KEY\nhttps://b.example/vin|",
            "sep=\t\nhttps://a.example\tKEY\nhttps://b.example/vin",
            "\u{feff}sep=;\r\nhttps://a.example/v1;KEY\r\nhttps://b.example/vin/v1/;",
            r#"[{"url": "https://a.example/v1", "key": "KEY", "keeper": 1}, "https://b.example/vin/v1"]"#,
            "sep=|||\nhttps://a.example|KEY\nhttps://b.example/vin|",
            r#"[{"url": "https://a.example", "node_pubkey": "KEY", "sent": 5}, "https://b.example/vin"]"#,
        ] {
            assert_eq!(read(text).unwrap(), plain, "{text}");
        }
    }

    #[test]
    fn a_bad_entry_is_named() {
        assert!(
            read("\r\n\r\nb.example").unwrap_err().contains("line 3: \"b.example\" has no scheme")
        );
        assert!(read("https://a.example https://b.example").unwrap_err().contains("after the URL"));
        assert!(read("sep=,\nhttps://a.example\nb.example").unwrap_err().contains("line 3"));
        assert_eq!(read("# none"), Ok(Vec::new()));
        let two_keys = format!("https://a.example KEY\nhttps://a.example {}", "A".repeat(43));
        assert!(read(&two_keys).unwrap_err().contains("two keys"));
    }

    #[test]
    fn a_misspelt_key_does_not_leave_a_node_unpinned() {
        for (text, meant) in [
            (r#"[{"url": "https://a.example", "nodePubkey": "KEY"}]"#, "node_pubkey"),
            (r#"[{"url": "https://a.example", "Key": "KEY"}]"#, "key"),
            (r#"[{"URL": "https://a.example"}]"#, "url"),
            ("url,node_pubky\nhttps://a.example,KEY", "key"),
            ("url;kye\nhttps://a.example;KEY", "key"),
        ] {
            let error = read(text).unwrap_err();
            assert!(error.ends_with(&format!("did you mean {meant:?}?")), "{error}");
        }
    }

    #[test]
    fn a_rounds_results_name_the_urls_that_were_tested() {
        let listed = read(r#"[{"url": "https://a.example/v1", "status": "tested"}]"#).unwrap();
        assert_eq!(listed[0].url.as_str(), "https://a.example/v1");
    }
}
