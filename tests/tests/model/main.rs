//! Which model ran: in bought bundles and in rounds, on a double of vLLM and on the real engines.

mod bundles;
mod embedded;
mod llama;
mod rounds;

use serde_json::{Value, json};
use vin_tests::binaries::{Ran, binary};
use vin_tests::node::Node;
use vin_tests::vllm::{cheaper, honest};

/// Chat completions of open-ended prompts, bought four at a time with these members in each body.
async fn buy(node: &Node, count: u8, members: Value) -> Vec<Value> {
    let one = async |number: u8| {
        let prompt = vin_reference::prompts::draw(
            *vin_core::Digest::of([number]).as_bytes().first_chunk().unwrap(),
        );
        let body = json!({"messages": [{"role": "user", "content": prompt}], "max_tokens": 64});
        let answer =
            node.post("/v1/chat/completions", &vin_tests::chat::with(body, members.clone())).await;
        assert_eq!(answer.status, 200, "{}", answer.text);
        answer.json
    };
    let mut bought = Vec::new();
    for numbers in Vec::from_iter(0..count).chunks(4) {
        bought.extend(futures::future::join_all(numbers.iter().copied().map(one)).await);
    }
    bought
}

fn greedy() -> Value {
    json!({"temperature": 0})
}

/// `vin verify` on each document as a file of its own.
fn verify(documents: &[Value], flags: &[&str]) -> Ran {
    let folder = tempfile::tempdir().unwrap();
    let mut command = binary("vin", folder.path());
    command.arg("verify").args(flags);
    for (number, document) in documents.iter().enumerate() {
        std::fs::write(folder.path().join(format!("{number}.json")), document.to_string()).unwrap();
        command.arg(format!("{number}.json"));
    }
    Ran::of(&mut command)
}

/// The verdicts against this reference.
#[track_caller]
fn verdicts(documents: &[Value], reference: &str) -> Vec<Value> {
    let ran = verify(documents, &["--json", "--reference", reference]);
    let verdicts = match ran.json() {
        Value::Array(many) => many,
        one => vec![one],
    };
    let is_valid = verdicts.iter().all(|verdict| verdict["valid"] == true);
    assert_eq!(ran.code, Some(i32::from(!is_valid)), "{ran:?}");
    verdicts
}

/// Asserts that a link has this state in every verdict, and that each says this somewhere.
#[track_caller]
fn assert_all(verdicts: &[Value], link: &str, state: &str, words: &str) {
    assert!(!verdicts.is_empty());
    for verdict in verdicts {
        assert_eq!(verdict["checks"][link], state, "{verdict}");
        assert!(verdict.to_string().contains(words), "{verdict}");
    }
}
