//! `audit`, `proof` and `--nodes`, given a URL.

use std::convert::Infallible;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use axum::Router;
use axum::body::{Body, Bytes};
use axum::http::{HeaderMap, StatusCode, Uri};
use axum::response::{Html, IntoResponse, Redirect, Response};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use vin_tests::binaries::Ran;
use vin_tests::eventually;
use vin_tests::node::http;
use vin_tests::served::Served;
use vin_tests::swarm::{Orchestrator, Round, Swarm, dead_port, key};

/// A web server. `reply` is given the last part of the path.
fn server(reply: impl Fn(&str) -> Response + Clone + Send + Sync + 'static) -> Served {
    let handler = async move |uri: Uri| reply(uri.path().rsplit('/').next().unwrap());
    Served::start(Router::new().fallback(handler))
}

fn file(folder: &Path, name: &str) -> Response {
    std::fs::read(folder.join(name)).map_err(|_| StatusCode::NOT_FOUND).into_response()
}

/// A round's folder, in which one file's reply is another.
fn publish(round: &Round, odd: &'static str, reply: fn() -> Response) -> Served {
    let dir = round.dir.clone();
    server(move |name| if name == odd { reply() } else { file(&dir, name) })
}

fn run(arguments: &[&str]) -> Ran {
    let (user, scratch) = (Orchestrator::fresh(), tempfile::tempdir().unwrap());
    let ran =
        Ran::of(user.command(arguments[0]).args(&arguments[1..]).env("TMPDIR", scratch.path()));
    assert_eq!(scratch.path().read_dir().unwrap().count(), 0, "a download was left behind");
    ran
}

#[track_caller]
fn assert_unreadable(ran: Ran, cause: &str) {
    assert_eq!(ran.code, Some(2), "{ran:?}");
    assert!(ran.stderr.contains(cause), "{ran:?}");
    assert_eq!(ran.stdout, "");
}

fn one_round(swarm: &Swarm) -> Round {
    Orchestrator::fresh().round(&swarm.urls(&["honest", "echo"]), &["--tasks", "1"])
}

fn nodes_tested(list: &str) -> Value {
    run(&["round", "--json", "--tasks", "1", "--nodes", list]).ok().json()["nodes_tested"].take()
}

#[tokio::test]
async fn every_url_of_a_served_round_is_taken() {
    let (swarm, orchestrator) = (Swarm::start(), Orchestrator::fresh());
    let round = orchestrator.round(&swarm.urls(&["honest", "echo"]), &["--tasks", "1"]);
    orchestrator.write("nodes.txt", swarm.url("honest"));
    let serving = orchestrator.serve(&["--nodes", "nodes.txt", "--every", "1h"]);
    let by_id = format!("/v1/rounds/{}", round.score["round_id"].as_str().unwrap());
    let (on_disk, node) = (orchestrator.audit(&round.dir, &[]).json(), key("honest").public());
    for route in [
        "",
        "/score.json",
        "/v1/rounds",
        "/v1/rounds/latest/",
        &by_id,
        &format!("{by_id}/report.html"),
    ] {
        let url = format!("{}{route}", serving.url);
        assert_eq!(run(&["audit", &url, "--json"]).ok().json(), on_disk, "{route}");
        assert_eq!(run(&["proof", &url, &node.to_string()]).ok().json()["score"], round.score);
        assert_eq!(nodes_tested(&url), 2, "{route}");
    }
    let stranger = key("stranger").public().to_string();
    assert_eq!(run(&["audit", &serving.url, "--orchestrator-key", &stranger]).code, Some(1));
    let gone = format!("{}/v1/rounds/gone", serving.url);
    assert_unreadable(run(&["audit", &gone]), &format!("no round at {gone}/"));
}

#[test]
fn a_static_folder_needs_no_report_and_may_redirect() {
    let round = one_round(&Swarm::start());
    for missing in
        [|| StatusCode::NOT_FOUND.into_response(), || StatusCode::FORBIDDEN.into_response()]
    {
        let folder = publish(&round, "report.html", missing);
        let url = folder.url();
        let mirror =
            server(move |name| Redirect::temporary(&format!("{url}/{name}")).into_response());
        let verdict = run(&["audit", &format!("{}/a/b", mirror.url()), "--json"]).ok().json();
        assert_eq!(verdict["checks"]["report"], "not_checked");
    }
}

#[test]
fn a_page_that_a_server_sends_for_any_missing_file_is_no_report() {
    let round = one_round(&Swarm::start());
    let dir = round.dir.clone();
    let site = server(move |name| match file(&dir, name) {
        found if found.status().is_success() => found,
        _ => Html("<h1>Welcome</h1>").into_response(),
    });
    let report = || run(&["audit", &site.url(), "--json"]).json()["checks"]["report"].take();
    assert_eq!(report(), "pass");
    std::fs::write(round.dir.join("report.html"), "<h1>Changed</h1>").unwrap();
    assert_eq!(report(), "fail");
    std::fs::remove_file(round.dir.join("report.html")).unwrap();
    assert_eq!(report(), "not_checked");
}

#[tokio::test]
async fn an_interrupted_download_leaves_nothing_behind() {
    let (round, scratch) = (one_round(&Swarm::start()), tempfile::tempdir().unwrap());
    let stalled = || {
        Body::from_stream(futures::stream::pending::<Result<Bytes, Infallible>>()).into_response()
    };
    let (folder, user) = (publish(&round, "evidence.jsonl", stalled), Orchestrator::fresh());
    let mut command = user.command("audit");
    let mut audit = command.arg(folder.url()).env("TMPDIR", scratch.path()).spawn().unwrap();
    let copies = || scratch.path().read_dir().unwrap().map(|entry| entry.unwrap().path());
    let has_begun = async || copies().any(|copy| copy.join("evidence.jsonl").exists());
    eventually("the evidence is being downloaded", has_begun).await;
    kill_process(Pid::from_child(&audit), Signal::INT).unwrap();
    assert_eq!(audit.wait().unwrap().code(), Some(130));
    assert_eq!(copies().count(), 0);
}

#[test]
fn a_changed_file_does_not_hold_and_nothing_is_endorsed() {
    let round = one_round(&Swarm::start());
    for name in ["nodes.json", "report.html", "evidence.jsonl"] {
        let folder = publish(&round, name, || "[]".into_response());
        assert_eq!(run(&["audit", &folder.url()]).code, Some(1), "{name}");
        let endorsing = run(&["endorse", &folder.url(), "--record", "did:web:a.example"]);
        assert!(endorsing.stderr.contains("nothing was endorsed"), "{endorsing:?}");
    }
}

#[test]
fn a_round_that_cannot_be_had_gets_no_verdict() {
    fn stream(
        chunks: impl Iterator<Item = std::io::Result<&'static str>> + Send + 'static,
    ) -> Response {
        Body::from_stream(futures::stream::iter(chunks)).into_response()
    }
    fn endless() -> Response {
        let chunk = Ok::<_, Infallible>(Bytes::from_static(&[b' '; 1 << 16]));
        Body::from_stream(futures::stream::repeat(chunk)).into_response()
    }
    let broken = || stream([Ok("{"), Err(std::io::ErrorKind::Other.into())].into_iter());
    let huge = || ([("content-length", "5000000000")], endless().into_body()).into_response();
    let round = one_round(&Swarm::start());
    let cases: [(_, fn() -> Response, _); 11] = [
        ("score.json", || Html("<!doctype html>").into_response(), "a web page"),
        ("score.json", || Redirect::temporary("score.json").into_response(), "too many times"),
        ("score.json", || r#"{"error": "not found"}"#.into_response(), "is no score"),
        ("score.json", || StatusCode::UNAUTHORIZED.into_response(), "401"),
        ("round.json", || "{".into_response(), "/rounds/round.json: "),
        ("nodes.json", endless, "larger than 64 MiB"),
        (
            "evidence.jsonl",
            || StatusCode::NOT_FOUND.into_response(),
            "evidence.jsonl: the server answered 404",
        ),
        ("evidence.jsonl", || Html("\n<html>").into_response(), "a web page"),
        ("evidence.jsonl", broken, "cannot get"),
        ("evidence.jsonl", huge, "larger than 4096 MiB"),
        ("report.html", || StatusCode::BAD_GATEWAY.into_response(), "502"),
    ];
    for (name, reply, cause) in cases {
        let folder = publish(&round, name, reply);
        assert_unreadable(run(&["audit", &format!("{}/rounds", folder.url())]), cause);
    }
    let (dead, _socket) = dead_port();
    assert_unreadable(run(&["audit", &dead]), "could not connect");
    assert_unreadable(run(&["round", "--nodes", &dead]), "could not connect");
}

#[test]
fn a_folder_that_is_replaced_during_the_download_is_downloaded_again() {
    /// Which round a reply comes from, by the request's number and the file's name.
    type Choice = dyn Fn(usize, &str) -> usize + Send + Sync;

    let swarm = Swarm::start();
    let rounds = [one_round(&swarm), one_round(&swarm)];
    let replaced = |which: Box<Choice>| {
        let dirs = rounds.each_ref().map(|round| round.dir.clone());
        let (requests, which) = (Arc::new(AtomicUsize::new(0)), Arc::new(which));
        server(move |name| file(&dirs[which(requests.fetch_add(1, SeqCst), name)], name))
    };
    for after in 1..5 {
        let folder = replaced(Box::new(move |request, _| usize::from(request >= after)));
        run(&["audit", &folder.url()]).ok();
    }
    let score_last =
        replaced(Box::new(|request, name| usize::from(request > 0 || name != "score.json")));
    let proof = run(&["proof", &score_last.url(), &swarm.url("echo")]).ok().json();
    assert_eq!(proof["score"], rounds[1].score);
    let scores = AtomicUsize::new(0);
    let restless = replaced(Box::new(move |_, name| match name {
        "score.json" => scores.fetch_add(1, SeqCst) % 2,
        _ => 1,
    }));
    assert_unreadable(run(&["audit", &restless.url()]), "was replaced during each");
}

#[test]
fn the_latest_round_is_audited_behind_a_prefix_though_another_ends_after_every_request() {
    let (swarm, orchestrator) = (Swarm::start(), Arc::new(Orchestrator::fresh()));
    let node = swarm.url("honest");
    orchestrator.round(&[&node], &["--tasks", "1"]);
    orchestrator.write("nodes.txt", &node);
    let serving = orchestrator.serve(&["--nodes", "nodes.txt", "--every", "1h"]);
    let origin = serving.url.clone();
    let forward = async move |uri: Uri| {
        let route = uri.path().strip_prefix("/posw").unwrap();
        let reply = http().get(format!("{origin}{route}")).send().await.unwrap();
        let lasting = [("content-location", reply.headers()["content-location"].clone())];
        let reply = (reply.status(), lasting, reply.bytes().await.unwrap());
        Ran::of(orchestrator.command("round").args([&node, "--tasks", "1"])).ok();
        reply
    };
    let proxy = Served::start(Router::new().fallback(forward));
    for route in ["", "/v1/rounds/latest"] {
        run(&["audit", &format!("{}/posw{route}", proxy.url())]).ok();
    }
}

#[test]
fn credentials_are_sent_and_never_printed() {
    let swarm = Swarm::start();
    let round = one_round(&swarm);
    let dir = round.dir.clone();
    let guarded = async move |uri: Uri, headers: HeaderMap| {
        let is_known = headers.get("authorization").is_some_and(|it| it == "Basic bWU6c2VjcmV0");
        if !is_known || uri.query() != Some("token=secret") {
            return StatusCode::UNAUTHORIZED.into_response();
        }
        file(&dir, uri.path().trim_start_matches('/'))
    };
    let (folder, (dead, _socket)) = (Served::start(Router::new().fallback(guarded)), dead_port());
    let broken = server(|_| "{".into_response());
    let at = |url: &str, path| format!("{}{path}?token=secret", url.replace("//", "//me:secret@"));
    for (url, code) in [
        (at(&folder.url(), "/"), 0),
        (at(&folder.url(), "/other"), 2),
        (at(&broken.url(), "/"), 2),
        (at(&dead, "/"), 2),
        (at(&dead, "x/"), 2),
        (at(&dead, "/").replace("http", "ftp"), 2),
    ] {
        for ran in [run(&["audit", &url]), run(&["round", "--tasks", "1", "--nodes", &url])] {
            assert_eq!(ran.code, Some(code), "{ran:?}");
            assert!(!format!("{ran:?}").contains("secret"), "{ran:?}");
        }
    }
}

#[test]
fn a_list_is_found_in_a_folder_whatever_its_index_is() {
    let swarm = Swarm::start();
    let round = one_round(&swarm);
    let indexes: [fn() -> Response; 4] = [
        || Html("<h1>Index of /</h1>").into_response(),
        || r#"[{"name": "nodes.json"}]"#.into_response(),
        || "".into_response(),
        || StatusCode::FORBIDDEN.into_response(),
    ];
    for index in indexes {
        assert_eq!(nodes_tested(&publish(&round, "", index).url()), 2);
    }
}

#[tokio::test]
async fn serve_reads_a_list_at_a_url_for_each_round_and_keeps_the_last_good_one() {
    let (swarm, orchestrator) = (Swarm::start(), Orchestrator::fresh());
    let list = Arc::new(Mutex::new(Ok(swarm.url("honest"))));
    let shared = Arc::clone(&list);
    let host = server(move |name| match name {
        "list.txt" => shared.lock().unwrap().clone().into_response(),
        _ => StatusCode::NOT_FOUND.into_response(),
    });
    let url = format!("{}/list.txt", host.url());
    orchestrator.write("etc/posw.toml", format!("nodes = '{url}'\nevery = '200ms'\ntasks = 1"));
    let serving = orchestrator.serve(&["--config", "etc/posw.toml"]);
    let score = async || serving.get("/score.json").await.json;
    eventually("a round has run", async || score().await["nodes_tested"] == 1).await;
    *list.lock().unwrap() = Ok(swarm.urls(&["honest", "echo"]).join("\n"));
    eventually("the list has grown", async || score().await["nodes_tested"] == 2).await;

    let errors = async || {
        let metrics = serving.get("/metrics").await.text;
        let count = metrics.lines().find_map(|it| it.strip_prefix("posw_node_list_errors_total "));
        count.unwrap().parse::<u64>().unwrap()
    };
    for (broken, cause) in [
        (Ok("# mine\nb.example".to_owned()), format!("{url} line 2")),
        (Ok(String::new()), format!("{url} lists no node")),
        (Err(StatusCode::SERVICE_UNAVAILABLE), format!("{url}: the server answered 503")),
    ] {
        *list.lock().unwrap() = broken;
        let (before, earlier) = (errors().await, score().await);
        eventually("rounds go on", async || errors().await > before + 2).await;
        assert_ne!(score().await, earlier);
        assert_eq!(score().await["nodes_tested"], 2);
        assert_unreadable(run(&["round", "--nodes", &url]), &cause);
    }
}
