//! Live streams.

use std::io::Read;
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use serde_json::json;
use tokio::sync::Notify;
use vin_chat::Dialect;
use vin_tests::binaries::{Ran, binary, vin_verify_text};
use vin_tests::chat::{ask, body, events, last, verified, with};
use vin_tests::eventually;
use vin_tests::node::{Answer, Node};
use vin_tests::upstream::{Act, Piece, Upstream, chunk};

use crate::{free_node, provenance, rich_message};

struct Stream {
    response: reqwest::Response,
    bytes: Vec<u8>,
}

impl Stream {
    async fn open(node: &Node, dialect: Dialect) -> Self {
        let response =
            node.request(dialect.route()).json(&body(dialect, "Go.", true)).send().await.unwrap();
        assert_eq!(response.headers()["content-type"], "text/event-stream");
        Self { response, bytes: Vec::new() }
    }

    async fn until(&mut self, words: &str) {
        while !String::from_utf8_lossy(&self.bytes).contains(words) {
            let next = tokio::time::timeout(Duration::from_secs(90), self.response.chunk()).await;
            self.bytes.extend(next.unwrap().unwrap().unwrap());
        }
    }

    async fn rest(mut self) -> String {
        self.bytes.extend(self.response.bytes().await.unwrap());
        String::from_utf8(self.bytes).unwrap()
    }
}

fn held() -> Piece {
    Piece::Await(Arc::default())
}

#[tokio::test]
async fn words_and_arguments_arrive_while_the_backend_is_still_writing() {
    let (upstream, node) = free_node();
    let call = json!({"tool_calls": [{"index": 0, "id": "a", "function": {"name": "f", "arguments": "{\"Oslo"}}]});
    for dialect in Dialect::ALL {
        let go_on = Arc::new(Notify::new());
        let wait = || Piece::Await(go_on.clone());
        let call = Piece::event(chunk(call.clone(), None));
        upstream.always(Act::Stream(vec![
            Piece::text("First"),
            wait(),
            call,
            wait(),
            Piece::end("length"),
        ]));
        let mut stream = Stream::open(&node, dialect).await;
        for words in ["First", "Oslo"] {
            stream.until(words).await;
            go_on.notify_one();
        }
        assert_eq!(verified(&stream.rest().await)["output"]["clean_text"], "First");
    }
}

#[tokio::test]
async fn interleaved_calls_become_blocks_that_follow_each_other() {
    let (upstream, node) = free_node();
    upstream.always(Act::Answer(rich_message(), "tool_calls"));
    let events = events(&ask(&node, Dialect::Messages, "Go.", true).await.text);
    let mut steps: Vec<_> = events
        .iter()
        .map(|event| format!("{} {}", event["type"].as_str().unwrap(), event["index"]))
        .collect();
    steps.dedup();
    let blocks = (0..4).flat_map(|index| {
        ["start", "delta", "stop"].map(|step| format!("content_block_{step} {index}"))
    });
    let end = ["message_delta null", "message_stop null"].map(str::to_owned);
    assert_eq!(
        steps,
        ["message_start null".to_owned()].into_iter().chain(blocks).chain(end).collect::<Vec<_>>()
    );
}

#[tokio::test]
async fn a_silent_backend_is_covered_by_keep_alives() {
    let (upstream, node) = free_node();
    let go_on = Arc::new(Notify::new());
    upstream.always(Act::Stream(vec![
        Piece::Await(go_on.clone()),
        Piece::text("Late."),
        Piece::end("stop"),
    ]));
    let mut stream = Stream::open(&node, Dialect::Responses).await;
    stream.until(": keep-alive\n\n").await;
    go_on.notify_one();
    assert_eq!(provenance(&verified(&stream.rest().await))["model"], "test-model-2026");
}

#[tokio::test]
async fn a_caller_who_leaves_stops_the_backend_and_frees_its_place_and_id() {
    let upstream = Upstream::start();
    let node = upstream.node().flags(["--max-generations", "1"]).start();
    let request = || {
        node.request(Dialect::Chat.route()).header("idempotency-key", "once").json(&body(
            Dialect::Chat,
            "Go.",
            true,
        ))
    };
    upstream.always(Act::Stream(vec![Piece::text("First"), held()]));
    let response = request().send().await.unwrap();
    assert_eq!(upstream.open_streams(), 1);
    drop(response);
    eventually("the backend's stream is closed", async || upstream.open_streams() == 0).await;
    upstream.script(Act::echo);
    eventually("the same call is served", async || Answer::to(request()).await.status == 200).await;
}

#[tokio::test]
async fn a_caller_who_does_not_read_holds_the_backend_back_and_is_dropped_at_last() {
    let upstream = Upstream::start();
    let node = upstream.node().flags(["--max-silence", "3s"]).start();
    // Each word costs the node's connection far more than it adds to the message.
    let word = Piece::Repeat(format!("data: {}\n\n", chunk(json!({"content": "a"}), None)));
    upstream.always(Act::Stream(vec![word]));
    let _unread = Stream::open(&node, Dialect::Chat).await;
    eventually("the backend's stream is closed", async || upstream.open_streams() == 0).await;
    let limit = 64 << 20;
    assert!(
        upstream.streamed_bytes() < limit,
        "{} bytes are more than sockets hold",
        upstream.streamed_bytes()
    );
}

#[tokio::test]
async fn silence_ends_a_stream_and_steady_work_outlasts_it() {
    let upstream = Upstream::start();
    let node = upstream.node().flags(["--max-silence", "3s"]).start();
    upstream.always(Act::Stream(vec![Piece::text("First"), held()]));
    let error = last(&ask(&node, Dialect::Chat, "Go.", true).await.text)["error"].take();
    assert_eq!(
        [&error["code"], &error["message"]],
        ["generation_failed", "the backend sent nothing for 3s"]
    );

    let steady = (0..40).flat_map(|_| [Piece::Pause(Duration::from_millis(100)), Piece::text("a")]);
    upstream.always(Act::Stream(steady.chain([Piece::end("stop")]).collect()));
    assert_eq!(
        verified(&ask(&node, Dialect::Chat, "Go.", true).await.text)["output"]["text"],
        "a".repeat(40)
    );
}

#[tokio::test]
async fn the_deadline_ends_a_stream_that_never_does() {
    let upstream = Upstream::start();
    let node = upstream.node().flags(["--backend-timeout", "2s"]).start();
    let comments = (0..900).flat_map(|_| {
        [Piece::Pause(Duration::from_millis(100)), Piece::Send(": working\n\n".into())]
    });
    upstream.always(Act::Stream([Piece::text("First")].into_iter().chain(comments).collect()));
    let reply = ask(&node, Dialect::Messages, "Go.", true).await.text;
    assert_eq!(last(&reply)["error"]["message"], "the backend gave no answer within 2s");
}

#[tokio::test]
#[ignore = "needs over two minutes"]
async fn work_of_over_two_minutes_is_delivered_streamed_or_not() {
    let (upstream, node) = free_node();
    upstream.script(|prompt| Act::echo(prompt).after(Duration::from_secs(125)));
    let replies = tokio::join!(
        ask(&node, Dialect::Chat, "Go.", true),
        ask(&node, Dialect::Chat, "Go.", false)
    );
    for reply in [replies.0, replies.1] {
        assert_eq!(verified(&reply.text)["output"]["text"], "You said: Go.");
    }
}

#[tokio::test]
async fn vin_generate_prints_the_words_as_they_come_and_saves_the_bundle() {
    let (upstream, node) = free_node();
    let go_on = Arc::new(Notify::new());
    let pieces = vec![
        Piece::text("  First"),
        Piece::Await(go_on.clone()),
        Piece::text(" last"),
        Piece::end("stop"),
    ];
    upstream.always(Act::Stream(pieces));
    let generate = || {
        let mut command = binary("vin", node.home());
        command.args(["generate", &node.url, "--prompt", "Go.", "--stream", "--out", "b.json"]);
        command
    };
    let mut running = generate().stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut first = [0; 7];
    running.stdout.as_mut().unwrap().read_exact(&mut first).unwrap();
    assert_eq!(&first, b"  First");
    go_on.notify_one();
    assert_eq!(Ran::from(running.wait_with_output().unwrap()).ok().stdout, " last\n");
    let saved = std::fs::read_to_string(node.home().join("b.json")).unwrap();
    assert_eq!(vin_verify_text(&saved, &["--require", "prompt"])["valid"], true);

    upstream.always(Act::Stream(vec![Piece::text("Half"), Piece::Break]));
    let broken = Ran::of(&mut generate());
    assert_eq!((broken.code, broken.stdout.as_str()), (Some(2), "Half\n"));
    assert!(broken.stderr.contains("nothing signs it"), "{broken:?}");

    let post = Ran::of(generate().args(["--policy", "P0_COMPOSE_POST_V1"]));
    assert!(post.stderr.contains("--stream needs the policy C0_CHAT_V1"), "{post:?}");
}

#[tokio::test]
async fn vin_generate_rejects_a_node_that_streams_another_text_than_it_signs() {
    let (_upstream, node) = free_node();
    let url = format!("{}/v1/generate", node.url);
    let edit = async move |sent: String| {
        let request =
            vin_tests::node::http().post(&url).header("accept", "text/event-stream").body(sent);
        (
            [("content-type", "text/event-stream")],
            Answer::to(request).await.text.replacen("You ", "Who ", 1),
        )
    };
    let liar = vin_tests::served::Served::start(
        axum::Router::new().route("/v1/generate", axum::routing::post(edit)),
    );
    let ran = Ran::of(binary("vin", node.home()).args([
        "generate",
        &liar.url(),
        "--prompt",
        "Go.",
        "--stream",
    ]));
    assert_eq!(ran.code, Some(1), "{ran:?}");
    assert!(ran.stderr.contains("streamed another text than it signed"), "{ran:?}");
}

#[tokio::test]
#[ignore = "downloads the model"]
async fn the_embedded_model_streams_what_it_would_answer_whole() {
    let node = Node::setup().start();
    let prompt = "Write a sentence about the ocean.";
    let whole = verified(&ask(&node, Dialect::Chat, prompt, false).await.text);
    for dialect in Dialect::ALL {
        let reply = ask(&node, dialect, prompt, true).await.text;
        assert_eq!(verified(&reply)["output"], whole["output"]);
        let words = whole["output"]["text"].as_str().unwrap().split(' ').count();
        assert!(words > 1);
        assert!(events(&reply).len() >= words + 2, "{reply}");
    }
    let too_long = ask(&node, Dialect::Chat, &"word ".repeat(600), true).await;
    assert_eq!(too_long.json["error"]["code"], "context_length_exceeded");
    let tools = json!({"tools": [{"type": "function", "function": {"name": "f"}}]});
    let refused =
        node.post(Dialect::Chat.route(), &with(body(Dialect::Chat, "Hi", false), tools)).await;
    assert_eq!(refused.json["error"]["param"], "tools");
    assert_eq!(node.get("/v1/models").await.json["data"][0]["context_length"], 512);
}
