//! The list of nodes and each node's page. Like the report, they have no script and nothing to fetch.

use std::num::NonZeroUsize;

use anyhow::Result;
use minijinja::value::Serde;
use minijinja::{Environment, UndefinedBehavior};
use serde_json::{Value, json};

use super::node_history::{Entry, NodeHistory, Recorded};
use crate::folder::NodeSelector;
use crate::report::duration;
use crate::uptime::{Hour, Record, State, Tally, Uptime, UrlRecord};

/// The most rows in a table.
const ROWS: usize = 300;

/// The ending of a name is what turns on escaping.
const TEMPLATES: [(&str, &str); 5] = [
    ("report.css", include_str!("../../report/report.css")),
    ("pages.css", include_str!("pages.css")),
    ("page.html", include_str!("page.html")),
    ("list.html", include_str!("list.html")),
    ("node.html", include_str!("node.html")),
];

struct Row<'a> {
    url: &'a str,
    record: &'a UrlRecord,
    uptime: Uptime,
}

/// One page of the URLs that were listed within a week, best first, unless the list is shorter.
pub(super) fn list(record: &Record, number: NonZeroUsize, now_ms: u64) -> Result<Option<String>> {
    let now = Hour::at(now_ms);
    let rows =
        record.urls.iter().map(|(url, it)| Row { url, record: it, uptime: it.hours.uptime(now) });
    let mut rows: Vec<_> = rows.filter(|row| !row.uptime.week.is_empty()).collect();
    let merit = |row: &Row| (row.uptime.week.share, row.uptime.week.up);
    rows.sort_by(|one, other| {
        merit(other).partial_cmp(&merit(one)).unwrap_or(std::cmp::Ordering::Equal)
    });

    let (number, pages) = (number.get(), rows.len().div_ceil(ROWS).max(1));
    if number > pages {
        return Ok(None);
    }
    let latest_ms = rows.iter().map(|row| row.record.listed_ms).max();
    let is_listed = |row: &Row| Some(row.record.listed_ms) == latest_ms;
    let count =
        |state| rows.iter().filter(|row| is_listed(row) && row.record.state == state).count();
    let shown = rows.iter().skip((number - 1) * ROWS).take(ROWS).map(|row| {
        json!({
            "url": row.url,
            "link": link(row.url),
            "key": row.record.key,
            "key_changed": row.record.key_changes.last().map(|change| date(change.at_ms)),
            "day": tally(row.uptime.day),
            "week": tally(row.uptime.week),
            "state": row.record.state,
            "since": since(row.record),
            "last_listed": (!is_listed(row)).then(|| date(row.record.listed_ms)),
        })
    });
    let page = json!({
        "rows": shown.collect::<Value>(),
        "latest": latest_ms.map(date),
        "up": count(State::Up),
        "down": count(State::Down),
        "untested": count(State::Untested),
        "number": number,
        "pages": pages,
    });
    render("list.html", &page).map(Some)
}

pub(super) fn node(history: &NodeHistory) -> Result<String> {
    let name = history.node.to_string();
    let page = json!({
        "name": name,
        "is_key": matches!(history.node, NodeSelector::Key(_)),
        "known": history.is_known(),
        "json": format!("v1/history?{}", query(&name)),
        "recorded": history.recorded.as_ref().map(|it| recorded(it, history.now)),
        "rounds": history.rounds.iter().take(ROWS).map(round).collect::<Value>(),
        "left_out": history.rounds.len().saturating_sub(ROWS),
    });
    render("node.html", &page)
}

fn recorded(Recorded { url, of_url, hours }: &Recorded, now: Hour) -> Value {
    let Uptime { day, week } = hours.uptime(now);
    let bar = |(start_ms, hour): (u64, Tally)| {
        let class = match hour.share {
            None => "untested",
            Some(_) if hour.down == 0 => "up",
            Some(_) if hour.up == 0 => "down",
            Some(_) => "mixed",
        };
        json!({"class": class, "start": date(start_ms), "up": hour.up, "down": hour.down})
    };
    let changes = of_url.key_changes.iter().rev();
    let changes = changes.map(|it| json!({"at": date(it.at_ms), "from": it.from, "to": it.to}));
    json!({
        "url": url,
        "link": link(url),
        "key": of_url.key,
        "state": of_url.state,
        "since": since(of_url),
        "last_listed": date(of_url.listed_ms),
        "day": tally(day),
        "week": tally(week),
        "url_week": tally(of_url.hours.uptime(now).week),
        "hours": hours.each(now).map(bar).collect::<Value>(),
        "key_changes": changes.collect::<Value>(),
    })
}

fn round(Entry { id, started_ms, state, result, .. }: &Entry) -> Value {
    let reasons = result.failures.iter().chain(&result.untested).map(|(cause, reason)| {
        json!({
            "code": cause,
            "failed": result.failures.contains_key(cause),
            "meaning": cause.meaning(),
            "count": reason.count,
            "detail": reason.detail,
        })
    });
    json!({
        "id": id,
        "started": date(*started_ms),
        "state": state,
        "node": result,
        "latency": result.latency_p50_us.map(duration),
        "reasons": reasons.collect::<Value>(),
    })
}

/// When the run that its last round belongs to began.
fn since(record: &UrlRecord) -> Option<String> {
    record.run.filter(|run| run.state == record.state).map(|run| date(run.since_ms))
}

fn tally(Tally { up, down, untested, share }: Tally) -> Value {
    let percent = share.map(|share| format!("{:.2}%", share * 100.0));
    json!({"up": up, "tested": up + down, "untested": untested, "percent": percent})
}

fn link(node: &str) -> String {
    format!("nodes?{}", query(node))
}

fn query(node: &str) -> String {
    url::form_urlencoded::Serializer::new(String::new()).append_pair("node", node).finish()
}

fn date(unix_ms: u64) -> String {
    let time = unix_ms.try_into().ok().and_then(|ms| jiff::Timestamp::from_millisecond(ms).ok());
    time.map(|time| time.strftime("%Y-%m-%d %H:%M UTC").to_string()).unwrap_or_default()
}

fn render(name: &str, page: &Value) -> Result<String> {
    let mut templates = Environment::new();
    templates.set_undefined_behavior(UndefinedBehavior::SemiStrict);
    for (name, source) in TEMPLATES {
        templates.add_template(name, source)?;
    }
    Ok(templates.get_template(name)?.render(Serde(page))?)
}
