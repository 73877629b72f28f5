//! How rounds are counted in `uptime.json`.

use std::path::Path;

use serde_json::json;
use vin_core::{Digest, NodeKey};

use super::changes::Change;
use super::hours::HOUR_MS;
use super::*;
use crate::folder::RESULTS;

const A: &str = "https://a.example";
const B: &str = "https://b.example";
/// 2026-12-25 00:30 UTC.
const START_MS: u64 = 1_798_158_600_000;
const FIVE_MINUTES: u64 = 300_000;

/// A data folder, and a clock that moves five minutes with each round.
struct Data {
    history: History,
    now_ms: u64,
    _folder: tempfile::TempDir,
}

impl Data {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let history = History { root: folder.path().join("rounds"), keep: 1 };
        Self { history, now_ms: START_MS, _folder: folder }
    }

    fn file(&self) -> UptimeFile<'_> {
        UptimeFile::beside(&self.history)
    }

    fn folder_at(&self, at_ms: u64) -> Folder {
        let start = jiff::Timestamp::from_millisecond(at_ms as i64).unwrap();
        Folder(self.history.root.join(format!("{}-0000", start.strftime("%Y%m%dT%H%M%S%3fZ"))))
    }

    /// A round that is kept, and that nobody has counted.
    fn keep(&mut self, results: &[NodeResult]) -> Folder {
        self.now_ms += FIVE_MINUTES;
        let folder = self.folder_at(self.now_ms);
        std::fs::create_dir_all(&folder.0).unwrap();
        std::fs::write(folder.file(RESULTS), serde_json::to_vec(results).unwrap()).unwrap();
        folder
    }

    /// A round that is counted, and not kept.
    fn round(&mut self, results: &[NodeResult]) -> Changes {
        self.now_ms += FIVE_MINUTES;
        self.end(&self.folder_at(self.now_ms), results)
    }

    fn end(&self, folder: &Folder, results: &[NodeResult]) -> Changes {
        self.file().update(Some(Ended { folder, results }), self.now_ms).unwrap().changes
    }

    fn record(&self) -> Record {
        self.file().read(self.now_ms).unwrap()
    }

    fn url(&self, url: &str) -> Uptime {
        self.record().urls[url].hours.uptime(Hour::at(self.now_ms))
    }

    fn key(&self, name: &str) -> [u64; 3] {
        counts(self.record().of_key(key(name)).unwrap().1.uptime(Hour::at(self.now_ms)).week)
    }
}

fn counts(tally: Tally) -> [u64; 3] {
    [tally.up, tally.down, tally.untested]
}

fn key(name: &str) -> NodeKey {
    NodeKey::from_bytes(*Digest::of(name).as_bytes())
}

fn result(url: &str, members: Value) -> NodeResult {
    let mut result = json!({
        "url": url, "node_pubkey": null, "status": "tested", "rank": null, "sent": 5, "completed": 0,
        "receipts_valid": 0, "receipts_attested": 0, "answers_graded": 0, "answers_correct": 0, "passed": 0,
        "confidence": 0, "latency_p50_us": null, "failures": {}, "untested": {}, "price": null,
        "spent": "0", "at_risk": "0",
    });
    result.as_object_mut().unwrap().extend(members.as_object().unwrap().clone());
    serde_json::from_value(result).unwrap()
}

fn up(url: &str, name: &str) -> NodeResult {
    result(url, json!({"node_pubkey": key(name), "completed": 5, "receipts_valid": 5}))
}

fn down(url: &str) -> NodeResult {
    result(url, json!({"failures": {"unreachable": {"count": 5, "detail": ""}}}))
}

fn claims(url: &str, name: &str) -> NodeResult {
    result(url, json!({"claimed_pubkey": key(name), "completed": 5}))
}

fn untested(url: &str, name: &str, status: &str) -> NodeResult {
    result(url, json!({"claimed_pubkey": key(name), "status": status, "sent": 0}))
}

#[test]
fn a_key_has_the_outages_of_the_url_that_last_held_it() {
    let mut data = Data::new();
    data.round(&[up(A, "k"), down(B)]);
    data.round(&[down(A), down(B)]);
    data.round(&[down(A), up(B, "k")]);
    data.round(&[up(A, "other"), down(B)]);
    data.round(&[down(A)]);
    assert_eq!(data.key("k"), [2, 2, 0]);
    assert_eq!(counts(data.url(A).week), [2, 3, 0]);
    assert_eq!(counts(data.url(B).week), [1, 3, 0]);
}

#[test]
fn a_url_that_only_claims_a_key_neither_harms_nor_excuses_it() {
    let mut data = Data::new();
    data.round(&[claims(B, "k")]);
    assert!(data.record().of_key(key("k")).is_none());
    data.round(&[claims(B, "k"), up(A, "k")]);
    data.round(&[claims(B, "k")]);
    data.round(&[claims(B, "k"), untested(A, "k", "untested")]);
    assert_eq!(data.key("k"), [1, 0, 1]);
    data.round(&[untested(B, "k", "untested"), down(A)]);
    assert_eq!(data.key("k"), [1, 1, 1]);
}

#[test]
fn a_proxy_does_not_pass_its_outages_on_to_a_key() {
    let mut data = Data::new();
    data.round(&[down(B), up(A, "old")]);
    data.round(&[up(B, "old"), untested(A, "old", "duplicate")]);
    data.round(&[down(B), up(A, "old")]);
    assert_eq!(data.key("old"), [3, 0, 0]);
    data.round(&[up(B, "new"), untested("https://c.example", "new", "duplicate")]);
    assert_eq!(data.key("new"), [1, 0, 0]);
}

#[test]
fn a_node_does_not_shed_its_outages_with_its_key() {
    let mut data = Data::new();
    data.round(&[down(A)]);
    data.round(&[up(A, "first")]);
    assert_eq!(data.key("first"), [1, 1, 0]);
    data.round(&[down(A)]);
    data.round(&[up(A, "second")]);
    assert_eq!(data.key("second"), [2, 2, 0]);
    data.round(&[down(A)]);
    data.round(&[up(A, "first")]);
    assert_eq!(data.key("first"), [2, 4, 0]);

    for number in 0..9 {
        data.round(&[up(A, &number.to_string())]);
    }
    assert_eq!(data.record().keys.len(), 3);
    data.round(&[up(A, "first")]);
    assert_eq!(data.key("first"), [13, 3, 0]);
    assert_eq!(data.record().urls[A].key_changes.len(), 4);
}

#[test]
fn each_change_is_reported_once() {
    let relayed = json!({"relayed": {"count": 5, "detail": format!("signed by {}", key("4"))}});
    let pinned = |failures| result(A, json!({"node_pubkey": key("3"), "failures": failures}));
    let from = |name| Change::Key { from: key(name) };
    let mut data = Data::new();
    for (number, (result, expected)) in [
        (down(A), vec![Change::NeverUp]),
        (untested(A, "1", "untested"), vec![]),
        (down(A), vec![]),
        (up(A, "2"), vec![Change::Back { down_seconds: 900 }, from("1")]),
        (untested(A, "3", "untested"), vec![from("2")]),
        (up(A, "3"), vec![]),
        (pinned(relayed.clone()), vec![from("3"), Change::Down]),
        (pinned(json!({})), vec![]),
        (pinned(relayed), vec![]),
    ]
    .into_iter()
    .enumerate()
    {
        let expected: Vec<_> = expected.into_iter().map(|change| (A, change)).collect();
        assert_eq!(data.round(&[result]).named(), expected, "round {number}");
    }
}

#[test]
fn an_outage_counts_for_a_whole_day_and_a_whole_week_and_at_most_an_hour_more() {
    let mut data = Data::new();
    data.round(&[down(A)]);
    let outage_ms = data.now_ms;
    for (hours, day, week) in [(24, 1, 1), (25, 0, 1), (168, 0, 1), (169, 0, 0), (9_000, 0, 0)] {
        data.now_ms = outage_ms + hours * HOUR_MS - FIVE_MINUTES;
        data.round(&[up(A, "k")]);
        assert_eq!([data.url(A).day.down, data.url(A).week.down], [day, week], "{hours} h");
    }
    assert_eq!(counts(data.url(A).week), [1, 0, 0]);
}

#[test]
fn the_share_leaves_out_untested_rounds_and_is_never_rounded_up() {
    let (mut hours, now) = (Hours::default(), Hour::at(START_MS));
    hours.add(State::Untested, now, now);
    assert_eq!(hours.uptime(now).day.share, None);
    (0..60_000).for_each(|_| hours.add(State::Up, now, now));
    assert_eq!(hours.uptime(now).day.share, Some(1.0));
    hours.add(State::Down, now, now);
    assert_eq!(hours.uptime(now).day.share, Some(0.9999));
}

#[test]
fn a_clock_that_was_wrong_for_a_while_stops_nothing() {
    let mut data = Data::new();
    data.now_ms += 9_000 * HOUR_MS;
    data.round(&[up(A, "k")]);
    data.now_ms = START_MS;
    assert_eq!(data.round(&[down(A)]).named(), [(A, Change::Down)]);
    data.round(&[down(A), up(B, "k")]);
    data.round(&[down(A)]);
    assert_eq!(data.key("k"), [1, 1, 0]);
}

#[test]
fn a_missing_or_damaged_record_is_filled_from_the_rounds_that_are_kept() {
    let mut data = Data::new();
    data.keep(&[up(A, "k")]);
    data.keep(&[]).write(RESULTS, "[").unwrap();
    data.keep(&[down(A)]);
    let path = data.file().path;
    for damage in [None, Some(""), Some("{\"schema\":\"posw.uptime.v0\",\"urls\":7}")] {
        damage.inspect(|text| std::fs::write(&path, text).unwrap());
        assert_eq!(data.key("k"), [1, 1, 0]);
        assert_eq!(data.file().update(None, data.now_ms).unwrap().changes.named(), []);
        let aside = std::fs::read_to_string(path.with_extension("damaged")).ok();
        assert_eq!(aside.as_deref(), damage);
    }
    std::fs::remove_dir_all(&data.history.root).unwrap();
    assert_eq!(data.key("k"), [1, 1, 0]);
}

#[test]
fn a_round_whose_process_was_killed_is_counted_and_reported_by_the_next() {
    let mut data = Data::new();
    data.round(&[up(A, "k")]);
    data.keep(&[down(A)]);
    std::fs::write(data.file().path.with_extension("new"), "{\"schema\":\"pos").unwrap();
    assert_eq!(data.round(&[down(A)]).named(), [(A, Change::Down)]);
    assert_eq!(data.key("k"), [1, 2, 0]);
}

#[test]
fn rounds_that_end_at_once_are_each_counted_once() {
    let (mut data, results) = (Data::new(), [up(A, "k")]);
    let folders: Vec<_> = (0..16).map(|_| data.keep(&results)).collect();
    std::thread::scope(|threads| {
        for folder in &folders {
            threads.spawn(|| {
                std::fs::remove_dir_all(&folder.0).unwrap();
                data.end(folder, &results);
            });
        }
    });
    assert_eq!(data.key("k"), [16, 0, 0]);
}

#[test]
fn a_round_that_ends_late_is_counted_but_is_no_news() {
    let mut data = Data::new();
    data.round(&[up(A, "old")]);
    data.round(&[up(A, "new")]);
    let late = data.folder_at(data.now_ms - 1);
    assert_eq!(data.end(&late, &[down(A)]).named(), []);
    assert_eq!(data.key("new"), [2, 1, 0]);
    assert_eq!(data.record().urls[A].state, State::Up);
}

#[test]
fn a_record_of_a_later_version_is_left_alone() {
    let (mut data, later) = (Data::new(), r#"{"urls": [], "schema": "posw.uptime.v1"}"#);
    data.keep(&[up(A, "k")]);
    std::fs::write(data.file().path, later).unwrap();
    assert!(data.file().update(None, data.now_ms).is_none());
    assert!(data.file().read(data.now_ms).err().unwrap().to_string().contains("newer release"));
    assert_eq!(std::fs::read_to_string(data.file().path).unwrap(), later);
}

#[test]
fn a_node_takes_under_1100_bytes_however_long_it_runs() {
    let (mut record, results) = (Record::default(), [up(A, "k")]);
    let empty = serde_json::to_vec(&record).unwrap().len();
    for at_ms in (START_MS..).step_by(FIVE_MINUTES as usize).take(3 * 2_016) {
        record.count(&results, at_ms, Hour::at(at_ms), &mut Changes::default());
    }
    assert!(serde_json::to_vec(&record).unwrap().len() - empty < 1_100);
}

#[test]
fn a_list_that_keeps_changing_leaves_a_bounded_record_and_log() {
    let (mut record, mut changes) = (Record::default(), Changes::default());
    let url = |round, number| format!("https://{round}-{number}.example");
    for round in 0..5 {
        let node = |number| {
            let url = url(round, number);
            if number % 2 == 0 { up(&url, &url) } else { down(&url) }
        };
        let results: Vec<_> = (0..4_000).map(node).collect();
        record.count(&results, START_MS + round, Hour::at(START_MS), &mut changes);
    }
    assert_eq!(record.urls.len(), 14_000);
    assert!(record.keys.keys().all(|key| record.of_key(*key).is_some()));
    assert!((0..4_000).all(|number| record.urls.contains_key(&url(4, number))));
    assert_eq!(changes.named().len(), 50);
}

#[test]
fn the_first_version_still_opens() {
    let mut data = Data::new();
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/fixtures/0.1/uptime.json");
    std::fs::copy(fixture, data.file().path).unwrap();
    data.now_ms += 30 * HOUR_MS + 4 * FIVE_MINUTES;
    assert_eq!([data.url(A).day, data.url(A).week].map(counts), [[1, 1, 0], [2, 2, 0]]);
    assert_eq!(
        ["first", "second", "moving"].map(|it| data.key(it)),
        [[1, 3, 0], [2, 2, 0], [2, 1, 1]]
    );
    assert_eq!(data.record().keys[&key("moving")].url_at(START_MS), Some(B));
    let back = Change::Back { down_seconds: 300 };
    let changed = Change::Key { from: key("second") };
    assert_eq!(data.round(&[up(A, "third")]).named(), [(A, back), (A, changed)]);
}
