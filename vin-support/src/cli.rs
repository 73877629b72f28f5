//! Command lines where every flag is also an environment variable and a key of `--config FILE`.
//!
//! A flag wins over a variable, and a variable over the file.

use std::any::TypeId;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::builder::BoolishValueParser;
use clap::error::ErrorKind;
use clap::{Arg, ArgAction, ArgMatches, Command, CommandFactory, FromArgMatches};
pub use clap_complete::Shell;

use crate::files::{ReadError, read_text};
use crate::text::{line_at, suggestion};

/// Parses the process's arguments, or exits with a message. `--data-dir` is also `PREFIX_DATA_DIR`.
///
/// If the command has a `--config` flag, the TOML file that it names supplies defaults. A flag that repeats needs a
/// `value_delimiter` to take several values from one variable.
pub fn parse<T: CommandFactory + FromArgMatches>(prefix: &str) -> T {
    try_parse(prefix, std::env::args_os().collect()).unwrap_or_else(|error| error.exit())
}

/// The flags that [`parse`] would take, with the file as it is now, for a command that reads these `tables` of the
/// file itself. It does not exit.
pub fn read<T: CommandFactory>(prefix: &str, tables: &[&str]) -> Result<ArgMatches, clap::Error> {
    matches(T::command(), prefix, tables, std::env::args_os().collect())
}

fn try_parse<T: CommandFactory + FromArgMatches>(
    prefix: &str,
    words: Vec<OsString>,
) -> Result<T, clap::Error> {
    T::from_arg_matches(&matches(T::command(), prefix, &[], words)?)
}

fn matches(
    command: Command,
    prefix: &str,
    tables: &[&str],
    words: Vec<OsString>,
) -> Result<ArgMatches, clap::Error> {
    let mut command = map_flags(command, &|flag| with_variable(flag, prefix));
    if let Some(path) =
        config_path(prefix, &words).filter(|_| flag_named(&command, "config").is_some())
    {
        command = with_config(command, prefix, tables, &path)
            .map_err(|error| clap::Error::raw(ErrorKind::Io, format!("{error}\n")))?;
    }
    command.try_get_matches_from(words)
}

/// Prints a completion script for the command.
pub fn print_completions<T: CommandFactory>(shell: Shell) {
    let mut command = T::command();
    let name = command.get_name().to_owned();
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, &name, &mut script);
    // For bash, clap_complete 4.6 spells a hyphen in the name in two ways, and then completes nothing after a subcommand.
    let script = String::from_utf8_lossy(&script)
        .replace(&name.replace('-', "__subcmd__"), &name.replace('-', "__"));
    let _closed_pipe = std::io::Write::write_all(&mut std::io::stdout(), script.as_bytes());
}

/// Parses `90`, `90s`, `500ms`, `5m`, `24h` or `7d`. A bare number is seconds.
pub fn duration(text: &str) -> Result<Duration, String> {
    let units =
        [("ms", 1), ("s", 1_000), ("m", 60_000), ("h", 3_600_000), ("d", 86_400_000), ("", 1_000)];
    units
        .iter()
        .find_map(|(unit, millis)| {
            Some(u64::from(text.trim().strip_suffix(unit)?.parse::<u32>().ok()?) * millis)
        })
        .map(Duration::from_millis)
        .ok_or_else(|| "write a whole number of seconds, or 500ms, 90s, 5m, 24h, 7d".to_owned())
}

/// Why the file of `--config` cannot be used. `place` is its name and a line's number.
#[derive(Debug, thiserror::Error)]
enum ConfigError {
    #[error(transparent)]
    Read(#[from] ReadError),
    #[error("{place}: {}", error.message())]
    Syntax { place: String, error: Box<toml::de::Error> },
    #[error("{place}: unknown key {key:?}{advice}")]
    UnknownKey { place: String, key: String, advice: String },
    #[error("{place}: {key}: {error}")]
    Value { place: String, key: String, error: ValueError },
}

/// Why a flag does not take a value from the file.
#[derive(Debug, thiserror::Error)]
enum ValueError {
    #[error("write the decimal in quotes, \"{0}\", to keep it exact")]
    Decimal(Box<toml::Value>),
    #[error("expected one string, number or boolean")]
    NotScalar,
    #[error("{}", without_framing(.0))]
    Refused(clap::Error),
}

/// clap's message, without its prefix and the name of the stand-in flag that `flag_values` tries.
fn without_framing(error: &clap::Error) -> String {
    error.to_string().trim_start_matches("error: ").trim().replace(" for '[value]'", "")
}

fn map_flags(command: Command, change: &dyn Fn(Arg) -> Arg) -> Command {
    command
        .mut_args(|arg| if arg.get_long().is_some() { change(arg) } else { arg })
        .mut_subcommands(|subcommand| map_flags(subcommand, change))
}

fn flags(command: &Command) -> Vec<&Arg> {
    let own = command.get_arguments().filter(|arg| arg.get_long().is_some());
    own.chain(command.get_subcommands().flat_map(flags)).collect()
}

fn flag_named<'a>(command: &'a Command, name: &str) -> Option<&'a Arg> {
    flags(command).into_iter().find(|flag| flag.get_long() == Some(name))
}

fn variable(prefix: &str, flag: &str) -> String {
    format!("{prefix}_{}", flag.to_uppercase().replace('-', "_"))
}

fn with_variable(flag: Arg, prefix: &str) -> Arg {
    let name = variable(prefix, flag.get_long().unwrap_or_default());
    // Compose files and shells pass an unset variable as an empty one.
    if std::env::var_os(&name).is_some_and(|value| value.is_empty()) {
        return flag;
    }
    let flag = flag.env(name).hide_env_values(true);
    if matches!(flag.get_action(), ArgAction::SetTrue) {
        flag.value_parser(BoolishValueParser::new())
    } else {
        flag
    }
}

fn config_path(prefix: &str, words: &[OsString]) -> Option<PathBuf> {
    let apart = words.iter().skip_while(|word| *word != "--config").nth(1).map(PathBuf::from);
    let joined = || {
        words.iter().find_map(|word| word.to_str()?.strip_prefix("--config=")).map(PathBuf::from)
    };
    let variable = || {
        std::env::var_os(format!("{prefix}_CONFIG"))
            .filter(|path| !path.is_empty())
            .map(PathBuf::from)
    };
    apart.or_else(joined).or_else(variable)
}

fn with_config(
    mut command: Command,
    prefix: &str,
    tables: &[&str],
    path: &Path,
) -> Result<Command, ConfigError> {
    let text = read_text(path)?;
    let place =
        |offset: usize| format!("{} line {}", path.display(), line_at(text.as_bytes(), offset));
    let table: std::collections::BTreeMap<toml::Spanned<String>, toml::Value> =
        toml::from_str(&text).map_err(|error| {
            let place = place(error.span().map_or(0, |span| span.start));
            ConfigError::Syntax { place, error: Box::new(error) }
        })?;
    for (key, value) in
        table.into_iter().filter(|(key, _)| !tables.contains(&key.get_ref().as_str()))
    {
        let (place, key) = (place(key.span().start), key.into_inner());
        let name = key.replace('_', "-");
        let Some(flag) = flag_named(&command, &name).filter(|_| name != "config") else {
            let known = flags(&command).into_iter().filter_map(Arg::get_long);
            let is_secret =
                ["-api-key", "payer-key", "-token", "-password", "-passphrase", "-secret"]
                    .iter()
                    .any(|end| name.ends_with(end));
            let advice = match is_secret {
                true => {
                    format!("; a secret goes in a variable, such as {}", variable(prefix, &name))
                }
                false => suggestion(&name, known),
            };
            return Err(ConfigError::UnknownKey { place, key, advice });
        };
        let values =
            flag_values(flag, value).map_err(|error| ConfigError::Value { place, key, error })?;
        let is_path = flag.get_value_parser().type_id() == TypeId::of::<PathBuf>();
        let values: Vec<OsString> = values
            .into_iter()
            .map(|word| if is_path { beside(path, &word).into() } else { word.into() })
            .collect();
        command = map_flags(command, &|flag| {
            if flag.get_long() == Some(&name) {
                flag.required(false).default_values(values.clone())
            } else {
                flag
            }
        });
    }
    Ok(command)
}

/// A path in a configuration file means the same from any working folder, and no shell has expanded its `~`.
///
/// A URL, which some flags take in place of a path, stays as it is.
pub fn beside(config: &Path, written: &str) -> PathBuf {
    if is_url(written) {
        return written.into();
    }
    match written.strip_prefix("~/").zip(std::env::home_dir()) {
        Some((rest, home)) => home.join(rest),
        None => config.parent().unwrap_or(config).join(written),
    }
}

/// Whether a text starts with a scheme and `://`.
pub fn is_url(text: &str) -> bool {
    let scheme = text.trim_start().split_once("://").map_or("", |(scheme, _)| scheme);
    !scheme.is_empty() && scheme.chars().all(|c| c.is_ascii_alphanumeric() || c == '+')
}

/// A TOML value as the words that the flag would take, checked here so that an error can name the line.
fn flag_values(flag: &Arg, value: toml::Value) -> Result<Vec<String>, ValueError> {
    let values = match value {
        toml::Value::Array(items) if matches!(flag.get_action(), ArgAction::Append) => items,
        one => vec![one],
    };
    let probe =
        Arg::new("value").allow_hyphen_values(true).value_parser(flag.get_value_parser().clone());
    let probe = Command::new("config").no_binary_name(true).disable_help_flag(true).arg(probe);
    let word = |value: toml::Value| {
        let word = match value {
            toml::Value::String(text) => text,
            toml::Value::Integer(_) | toml::Value::Boolean(_) => value.to_string(),
            toml::Value::Float(_) => return Err(ValueError::Decimal(Box::new(value))),
            _ => return Err(ValueError::NotScalar),
        };
        probe.clone().try_get_matches_from([&word]).map_err(ValueError::Refused)?;
        Ok(word)
    };
    values.into_iter().map(word).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(clap::Parser, Debug, PartialEq)]
    struct Options {
        #[arg(long)]
        config: Option<PathBuf>,
        #[arg(long, default_value_t = 1)]
        rate_limit: u32,
        #[arg(long)]
        model: Vec<String>,
        #[arg(long)]
        free: bool,
        #[arg(long)]
        data_dir: Option<PathBuf>,
    }

    fn with_file(text: &str, extra: &[&str]) -> Result<Options, clap::Error> {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("node.toml");
        std::fs::write(&path, text).unwrap();
        let words =
            ["x", "--config", path.to_str().unwrap()].into_iter().chain(extra.iter().copied());
        try_parse("SUPPORT_TEST", words.map(OsString::from).collect())
    }

    #[test]
    fn a_flag_wins_over_the_file() {
        let text = "\u{feff}# note\r\nrate_limit = 5 \r\nmodel = ['a', 'b']\r\nfree = true\r\n";
        let options = with_file(text, &[]).unwrap();
        assert_eq!(
            (options.rate_limit, options.model, options.free),
            (5, vec!["a".into(), "b".into()], true)
        );
        assert_eq!(with_file(text, &["--rate-limit", "9"]).unwrap().rate_limit, 9);
    }

    #[test]
    fn a_bad_key_or_value_names_its_line() {
        let unknown = with_file("free = true\nrate-limt = 5", &[]).unwrap_err().to_string();
        assert!(
            unknown.contains(
                "node.toml line 2: unknown key \"rate-limt\"; did you mean \"rate-limit\"?"
            )
        );
        assert!(
            with_file("\n\nrate-limit = 'many'", &[])
                .unwrap_err()
                .to_string()
                .contains("line 3: rate-limit: invalid value")
        );
    }

    #[test]
    fn a_relative_path_starts_at_the_file() {
        let options = with_file("data-dir = 'data'", &[]).unwrap();
        assert_eq!(options.data_dir, options.config.map(|config| config.with_file_name("data")));
        assert_eq!(with_file("data-dir = '/data'", &[]).unwrap().data_dir, Some("/data".into()));
    }

    #[test]
    fn a_secret_in_the_file_is_sent_to_its_variable() {
        let error = with_file("backend_api_key = 'sk-1'", &[]).unwrap_err().to_string();
        assert!(error.contains("SUPPORT_TEST_BACKEND_API_KEY"));
        assert!(!error.contains("sk-1"));
    }

    #[test]
    fn durations_take_a_unit_or_mean_seconds() {
        let millis = |text| duration(text).map(|duration| duration.as_millis());
        assert_eq!([millis("2"), millis("2ms"), millis("2m")], [Ok(2_000), Ok(2), Ok(120_000)]);
        assert!(duration("soon").is_err());
    }
}
