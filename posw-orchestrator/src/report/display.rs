//! Shares, times and dates as a person reads them.

pub(crate) fn percent(share: f64) -> String {
    format!("{:.1}%", share * 100.0)
}

pub(crate) fn duration(micros: u64) -> String {
    match micros as f64 / 1e3 {
        millis @ ..10.0 => format!("{millis:.1} ms"),
        millis @ ..1e3 => format!("{millis:.0} ms"),
        millis => format!("{:.1} s", millis / 1e3),
    }
}

pub(super) fn date(unix: u64) -> String {
    let time = unix.try_into().ok().and_then(|unix| jiff::Timestamp::from_second(unix).ok());
    time.map_or_else(|| unix.to_string(), |time| time.strftime("%Y-%m-%d %H:%M UTC").to_string())
}
