//! `vin proxy`, `vin nodes` and `vin spending`.

mod access;
mod answers;
mod chain;
mod choosing;
mod failing_over;
mod retrying;
mod scores;
mod spending;
mod stored;
mod watching;

use serde_json::{Value, json};
use vin_chat::Dialect;
use vin_tests::chat::{body, events, last, with};
use vin_tests::facilitator::FacilitatorDouble;
use vin_tests::metered::settlement;
use vin_tests::node::{Answer, Node};
use vin_tests::proxy::Proxy;
use vin_tests::upstream::Upstream;

/// For a node with the tariff of [`vin_tests::metered::FLAGS`].
const BY_VOUCHER: [&str; 4] = ["--pay-scheme", "batch-settlement", "--max-price", "0.02"];

fn start(urls: &[&str], flags: &[&str]) -> Proxy {
    Proxy::start(&[urls, flags].concat())
}

/// Payee number `n`.
fn payee(n: u8) -> String {
    format!("0x{}", hex::encode([n; 20]))
}

fn selling(upstream: &Upstream, double: &FacilitatorDouble, price: &str, payee: &str) -> Node {
    let flags = ["--facilitator-url", double.url(), "--price", price, "--pay-to", payee];
    upstream.node().flags(flags).flags(["--rpc-url", &double.rpc_url()]).start()
}

fn streamed(prompt: &str) -> Value {
    body(Dialect::Chat, prompt, true)
}

fn asking(prompt: &str, more: Value) -> Value {
    with(body(Dialect::Chat, prompt, false), more)
}

/// The key that signed a reply or a stream.
#[track_caller]
fn signer(answer: &Answer) -> String {
    let key = &last(&answer.text)["x_vin"]["receipt"]["node_pubkey"];
    key.as_str().unwrap_or_else(|| panic!("{}", answer.text)).to_owned()
}

/// The status and the code of an error in OpenAI's shape.
fn refusal(answer: &Answer) -> (u16, &str) {
    (answer.status, answer.json["error"]["code"].as_str().unwrap_or(&answer.text))
}

/// What a Chat Completions stream shows.
fn text(stream: &str) -> String {
    let piece = |event: &Value| event["choices"][0]["delta"]["content"].as_str().map(str::to_owned);
    events(stream).iter().filter_map(piece).collect()
}

/// Reads on until the stream so far holds these words.
async fn read_until(response: &mut reqwest::Response, stream: &mut String, words: &str) {
    while !stream.contains(words) {
        let chunk = response.chunk().await.unwrap().unwrap_or_else(|| panic!("it ended: {stream}"));
        stream.push_str(str::from_utf8(&chunk).unwrap());
    }
}

fn charged(bundles: &[Value]) -> u128 {
    bundles.iter().map(|bundle| settlement(bundle).transfer.amount.units()).sum()
}

/// The one token's report in `vin spending`.
fn spent(proxy: &Proxy, flags: &[&str]) -> Value {
    proxy.vin(&[&["spending", "--json"], flags].concat()).ok().json()[0].take()
}

fn sum(calls: u64, spent: u128, at_risk: u128) -> Value {
    json!({"calls": calls, "spent": spent.to_string(), "at_risk": at_risk.to_string()})
}

/// The entry of `vin nodes` for a URL.
#[track_caller]
fn entry<'a>(nodes: &'a [Value], url: &str) -> &'a Value {
    nodes.iter().find(|node| node["url"] == url).unwrap_or_else(|| panic!("{url}: {nodes:?}"))
}

#[track_caller]
fn assert_says(text: &Value, words: &str) {
    assert!(text.as_str().unwrap_or_default().contains(words), "{text}");
}

/// Changes the text of each reply of `/v1/generate`.
fn alter(answer: &mut Answer) {
    if answer.json.get("receipt").is_some() {
        answer.json["output"]["text"] = "Altered.".into();
        answer.json["output"]["clean_text"] = "Altered.".into();
    }
}
