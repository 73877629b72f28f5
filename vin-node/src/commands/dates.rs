//! The ends of a period, as operators write them.

use vin_support::now;

const DAY: u64 = 86_400;

#[derive(Debug, thiserror::Error)]
pub(super) enum DateError {
    #[error("write a date as 2026-11-01, a time as 2026-11-01T08:00:00Z, or an age as 7d")]
    Unreadable,
    #[error("that is in the future")]
    Future,
}

/// The first second of a date, in Unix time.
pub(super) fn first_second(text: &str) -> Result<u64, DateError> {
    let text = text.trim();
    let date = format!("{text}{}", if is_day(text) { "T00:00:00Z" } else { "" });
    if let Ok(date) = date.parse::<jiff::Timestamp>() {
        return Ok(date.as_second().try_into().unwrap_or(0));
    }
    // A bare number could be a year, a date or a Unix time.
    let ago = vin_support::cli::duration(text).ok().filter(|_| text.ends_with(char::is_alphabetic));
    ago.map(|ago| now().saturating_sub(ago.as_secs())).ok_or(DateError::Unreadable)
}

/// The same, if it has come.
pub(super) fn past_second(text: &str) -> Result<u64, DateError> {
    Some(first_second(text)?).filter(|time| *time <= now()).ok_or(DateError::Future)
}

pub(super) fn last_second(text: &str) -> Result<u64, DateError> {
    Ok(first_second(text)? + if is_day(text.trim()) { DAY - 1 } else { 0 })
}

/// The UTC date of a Unix second.
pub(super) fn day_of(second: u64) -> String {
    let time = i64::try_from(second).ok().and_then(|it| jiff::Timestamp::from_second(it).ok());
    time.map(|time| time.strftime("%F").to_string()).unwrap_or_default()
}

fn is_day(text: &str) -> bool {
    text.len() == "2026-11-01".len() && text.contains('-')
}
