//! Uptime, the nodes' pages, and the logs and metrics that name nodes.

use std::fs::File;
use std::process::{Command, Stdio};
use std::sync::{Arc, Mutex};

use axum::Router;
use axum::body::Bytes;
use axum::http::{Method, StatusCode, Uri};
use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};
use vin_tests::binaries::{Ran, checkout};
use vin_tests::eventually;
use vin_tests::node::{Answer, http};
use vin_tests::served::Served;
use vin_tests::swarm::{Orchestrator, Serving, Swarm, dead_port, key};

const DOWN: &str = "";

/// One URL, behind which is the swarm's node of any name, or none.
struct Changing {
    name: Arc<Mutex<&'static str>>,
    url: String,
    _served: Served,
}

impl Changing {
    fn before(swarm: &Swarm) -> Self {
        let (name, root) = (Arc::new(Mutex::new(DOWN)), swarm.url(""));
        let current = Arc::clone(&name);
        let forward = async move |method: Method, uri: Uri, body: Bytes| {
            let name = *current.lock().unwrap();
            if name == DOWN {
                return (StatusCode::BAD_GATEWAY, String::new());
            }
            let request = http().request(method, format!("{root}{name}{uri}")).body(body);
            let answer = Answer::to(request.header("content-type", "application/json")).await;
            (StatusCode::from_u16(answer.status).unwrap(), answer.text)
        };
        let served = Served::start(Router::new().fallback(forward));
        Self { name, url: served.url(), _served: served }
    }

    fn becomes(&self, name: &'static str) {
        *self.name.lock().unwrap() = name;
    }
}

/// Runs a round, and gives its log.
fn round(orchestrator: &Orchestrator, urls: &[&str], flags: &[&str]) -> String {
    Ran::of(orchestrator.command("round").args(urls).args(["--tasks", "1"]).args(flags)).ok().stderr
}

/// Serves the rounds so far, and runs none.
async fn serve(orchestrator: &Orchestrator, urls: &[&str]) -> Serving {
    orchestrator.write("nodes.txt", urls.join("\n"));
    orchestrator.serve(&["--nodes", "nodes.txt", "--every", "1h"])
}

async fn history(serving: &Serving, node: impl ToString) -> Value {
    let request = http().get(format!("{}/v1/history", serving.url));
    Answer::to(request.query(&[("node", node.to_string())])).await.json
}

/// Oldest first.
fn states(history: &Value) -> Vec<&str> {
    let rounds = history["rounds"].as_array().unwrap().iter().rev();
    rounds.map(|round| round["state"].as_str().unwrap()).collect()
}

async fn has_metric(serving: &Serving, line: &str) -> bool {
    serving.get("/metrics").await.text.lines().any(|found| found == line)
}

#[tokio::test]
async fn a_keys_history_shows_the_outages_of_its_url_and_not_of_a_claimant() {
    let (swarm, orchestrator) = (Swarm::start(), Orchestrator::fresh());
    let (node, claimant) = (Changing::before(&swarm), swarm.url("rude~honest"));
    for number in 0..12 {
        node.becomes(if number % 11 == 0 { "honest" } else { DOWN });
        round(&orchestrator, &[&claimant, &node.url], &[]);
    }
    round(&orchestrator, &[&claimant], &[]);
    node.becomes("greedy~honest");
    round(&orchestrator, &[&claimant, &node.url], &[]);

    let serving = serve(&orchestrator, &[&node.url]).await;
    let by_key = history(&serving, key("honest").public()).await;
    assert_eq!(states(&by_key), [&["up"][..], &["down"; 10], &["up", "untested"]].concat());
    let tally = json!({"up": 2, "down": 10, "untested": 1, "share": 0.1666});
    assert_eq!(by_key["uptime"], json!({"day": tally, "week": tally}));
    assert_eq!(by_key, history(&serving, &node.url).await);
    assert_eq!(history(&serving, &claimant).await["uptime"]["week"]["down"], 14);
    let unknown = json!({"url": null, "uptime": null, "key_changes": [], "rounds": []});
    assert_eq!(history(&serving, key("unknown").public()).await, unknown);
}

#[tokio::test]
async fn outages_outlast_the_rounds_that_are_kept_and_a_change_of_key() {
    let (swarm, orchestrator) = (Swarm::start(), Orchestrator::fresh());
    let node = Changing::before(&swarm);
    let [old, new] = ["honest-old", "honest-new"].map(|name| key(name).public());
    let logs = ["honest-old", DOWN, DOWN, DOWN, "honest-new"].map(|name| {
        node.becomes(name);
        round(&orchestrator, &[&node.url], &["--keep", "2"])
    });
    let url = &node.url;
    assert_eq!(logs.each_ref().map(|log| log.lines().count()), [0, 1, 0, 0, 2], "{logs:?}");
    assert!(logs[1].contains(&format!("node went down url={url} key={old} cause=")), "{logs:?}");
    assert!(logs[4].contains(&format!("node came back url={url}")));
    assert!(logs[4].contains(&format!("changed its key url={url} key={new} previous_key={old}")));

    let serving = serve(&orchestrator, &[url]).await;
    let [of_old, of_new] = [history(&serving, old).await, history(&serving, new).await];
    assert_eq!([states(&of_old), states(&of_new)], [["down", "down"], ["down", "up"]]);
    assert_eq!(of_new["uptime"]["week"]["share"], 0.4);
    assert_eq!(of_old["uptime"]["week"]["share"], 0.2);
    assert_eq!(of_new["key_changes"][0]["from"], old.to_string());
    let at = &of_new["key_changes"][0]["at"];
    let changed = format!("posw_node_key_changed_timestamp_seconds{{url=\"{url}\"}} {at}");
    eventually("the change is in the metrics", async || has_metric(&serving, &changed).await).await;
}

#[test]
fn a_pinned_node_that_signs_with_another_key_is_named() {
    let (swarm, orchestrator) = (Swarm::start(), Orchestrator::fresh());
    let node = Changing::before(&swarm);
    let [old, new] = ["honest-old", "honest-new"].map(|name| key(name).public());
    let [_, log] = ["honest-old", "honest-new"].map(|name| {
        node.becomes(name);
        round(&orchestrator, &[&format!("{},{old}", node.url)], &[])
    });
    assert!(log.contains(&format!("key={new} previous_key={old}")), "{log}");
    assert!(log.contains("cause=relayed"), "{log}");
}

#[tokio::test]
async fn serve_names_a_node_that_went_down_once_across_a_kill_and_drops_it_with_the_list() {
    let (swarm, orchestrator) = (Swarm::start(), Orchestrator::fresh());
    let (node, log) = (Changing::before(&swarm), orchestrator.home().join("log"));
    let start = |name| {
        node.becomes(name);
        let log = File::options().create(true).append(true).open(&log).unwrap();
        orchestrator.serve_logging_to(log, &["--nodes", "nodes.txt", "--every", "200ms"])
    };
    let series = format!("posw_node_up{{url=\"{}\"}}", node.url);
    orchestrator.write("nodes.txt", &node.url);
    for (name, value) in [("honest", 1), (DOWN, 0), (DOWN, 0)] {
        let serving = start(name);
        let ended = async || serving.get("/metrics").await.text.contains("\"completed\"");
        eventually("a round has ended", ended).await;
        assert!(has_metric(&serving, &format!("{series} {value}")).await);
        assert!(has_metric(&serving, &format!("posw_nodes_down {}", 1 - value)).await);
    }
    assert_eq!(std::fs::read_to_string(&log).unwrap().matches("node went down").count(), 1);

    let serving = start(DOWN);
    let is_shown = async || serving.get("/metrics").await.text.contains(&series);
    eventually("it is in the metrics", is_shown).await;
    orchestrator.write("nodes.txt", swarm.url("honest"));
    eventually("it has left them", async || !is_shown().await).await;
}

#[tokio::test]
async fn many_outages_make_few_lines_and_series_and_several_pages() {
    let (swarm, orchestrator, (dead, _socket)) =
        (Swarm::start(), Orchestrator::fresh(), dead_port());
    let dead = (0..700).map(|number| format!("{dead}/{number}"));
    let urls: Vec<_> = [swarm.url("honest")].into_iter().chain(dead).collect();
    orchestrator.write("nodes.txt", urls.join("\n"));
    let log = orchestrator.home().join("log");
    let flags = ["--nodes", "nodes.txt", "--every", "1h"];
    let serving = orchestrator.serve_logging_to(File::create(&log).unwrap(), &flags);
    eventually("a round has ended", async || has_metric(&serving, "posw_nodes_down 700").await)
        .await;

    let metrics = serving.get("/metrics").await.text;
    let series: Vec<_> = metrics.lines().filter(|line| line.starts_with("posw_node_up")).collect();
    assert_eq!(series.len(), 500);
    assert!(series.iter().all(|line| line.ends_with(" 0")));
    let log = std::fs::read_to_string(log).unwrap();
    assert_eq!(log.matches("node is down url=").count(), 50);
    assert!(log.contains("node is down: 650 more"));

    for (page, rows) in [(1, 300), (3, 101), (4, 0), (usize::MAX, 0)] {
        let text = serving.get(&format!("/nodes?page={page}")).await.text;
        assert_eq!(text.matches("href=\"nodes?node=").count(), rows);
        assert_eq!(text.contains("honest"), page == 1);
    }
    assert_eq!(serving.get("/nodes?page=0").await.refusal(), (400, "invalid_request"));
}

#[tokio::test]
async fn processes_that_share_a_data_folder_count_each_round_once() {
    let (swarm, orchestrator) = (Swarm::start(), Orchestrator::fresh());
    let url = swarm.url("honest");
    round(&orchestrator, &[&url], &[]);
    let start = |_| orchestrator.command("round").arg(&url).stdout(Stdio::null()).spawn().unwrap();
    for mut process in [(); 6].map(start) {
        assert!(process.wait().unwrap().success());
    }
    round(&orchestrator, &[&url], &["--keep", "1"]);
    let history = history(&serve(&orchestrator, &[&url]).await, &url).await;
    assert_eq!(states(&history), ["up"]);
    assert_eq!(history["uptime"]["week"]["up"], 8);
}

#[tokio::test]
async fn a_record_that_cannot_be_used_fails_no_round_and_is_filled_later() {
    let (swarm, orchestrator) = (Swarm::start(), Orchestrator::fresh());
    let url = swarm.url("honest");
    for name in ["uptime.lock", "uptime.new", "uptime.json"] {
        let obstacle = orchestrator.home().join("data").join(name);
        std::fs::create_dir_all(&obstacle).unwrap();
        assert!(round(&orchestrator, &[&url], &[]).contains("uptime was not recorded"), "{name}");
        std::fs::remove_dir(obstacle).unwrap();
    }
    round(&orchestrator, &[&url], &["--keep", "1"]);
    let serving = serve(&orchestrator, &[&url]).await;
    assert_eq!(history(&serving, &url).await["uptime"]["day"]["up"], 4);
}

/// A week of rounds, made by renaming their folders, with a node that has outages and changes its key.
async fn a_week(swarm: &Swarm, node: &Changing) -> (Orchestrator, Serving) {
    let orchestrator = Orchestrator::fresh();
    let others = swarm.urls(&["honest-a", "hostile-<b>&c=+'", "rude", "greedy"]);
    let urls: Vec<_> = others.iter().chain([&node.url]).map(String::as_str).collect();
    let (data, now) = (orchestrator.home().join("data"), Timestamp::now());
    let past = [(150, "honest-old"), (90, DOWN), (3, "honest-new"), (3, "rude~honest-new")];
    for (number, (hours, name)) in past.into_iter().enumerate() {
        node.becomes(name);
        round(&orchestrator, &urls, &[]);
        let folders = data.join("rounds").read_dir().unwrap().map(|entry| entry.unwrap().path());
        let start = (now - SignedDuration::from_hours(hours)).strftime("%Y%m%dT%H%M%S");
        let name = format!("rounds/{start}00{number}Z-0000");
        std::fs::rename(folders.max().unwrap(), data.join(name)).unwrap();
    }
    std::fs::remove_file(data.join("uptime.json")).unwrap();
    node.becomes("honest-new");
    round(&orchestrator, &urls, &[]);
    let serving = serve(&orchestrator, &urls).await;
    (orchestrator, serving)
}

#[tokio::test]
async fn each_node_has_a_page_that_the_list_links_to() {
    let swarm = Swarm::start();
    let node = Changing::before(&swarm);
    let (_orchestrator, serving) = a_week(&swarm, &node).await;
    let list = serving.get("/nodes").await.text;
    let links = list.split("href=\"").filter(|rest| rest.starts_with("nodes?node="));
    let mut pages = Vec::new();
    for link in links.map(|rest| rest.split('"').next().unwrap()) {
        let page = serving.get(&format!("/{link}")).await;
        assert_eq!(page.status, 200, "{link}");
        assert!(!page.text.contains("<script"));
        pages.push(page.text);
    }
    assert_eq!(pages.iter().filter(|page| page.contains("&lt;script&gt;")).count(), 3);
    for text in ["66.66%", "60.00%", "Latest changes of key"] {
        assert!(pages[2].contains(text), "{text}");
    }
    assert_eq!(serving.get(&format!("/nodes?node={}", key("none").public())).await.status, 404);
    assert_eq!(serving.get("/nodes?node=%3Cb%3E").await.refusal(), (400, "invalid_request"));
    let from_report = serving.get("/v1/rounds/latest/nodes?node=a%26b").await;
    assert_eq!(from_report.headers["location"], "../../../nodes?node=a%26b");
}

/// With `VIN_SCREENSHOTS=DIR`, it also saves pictures there.
#[tokio::test]
#[ignore = "needs Chromium and the tools rig"]
async fn the_nodes_pages_fit_a_desktop_and_a_phone() {
    let swarm = Swarm::start();
    let node = Changing::before(&swarm);
    let (_orchestrator, serving) = a_week(&swarm, &node).await;
    let script = checkout().join("tests/rigs/tools/nodes.mjs");
    Ran::of(Command::new("node").arg(script).args([&serving.url, &node.url])).ok();
}
