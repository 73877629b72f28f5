//! Nodes' URLs, and lists of them.

use serde_json::json;
use vin_buyer::BaseUrl;
use vin_buyer::discovery::parse_list;

use crate::{assert_printable, bytes, key};

/// It is http or https with no secret in it, and it prints as text that parses back to it.
#[track_caller]
pub(crate) fn assert_sound(url: &BaseUrl) {
    assert_printable(url.as_str());
    let route = url.route("/v1/policies");
    assert!(["http", "https"].contains(&route.scheme()), "{url}");
    assert_eq!((route.username(), route.password()), ("", None), "{url}");
    assert_eq!((route.query(), route.fragment()), (None, None), "{url}");
    assert_eq!(route.as_str(), format!("{url}/v1/policies"));
    assert_eq!(url.as_str().parse().as_ref(), Ok(url));
}

pub(crate) fn url_seeds() -> Vec<Vec<u8>> {
    let long = "http://[2001:0db8:0000:0000:0000:0000:0000:0001]:3402/a@b/v1/generate";
    ["https://a.example", long].map(Vec::from).into()
}

/// As a program writes it, and as a person does.
pub(crate) fn url(input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input);
    let [parsed, typed] = [text.parse(), BaseUrl::typed(&text)].map(|read| {
        read.inspect(assert_sound).inspect_err(|error| assert_printable(&error.to_string())).is_ok()
    });
    assert_eq!(parsed, typed);
    parsed
}

pub(crate) fn list_seeds() -> Vec<Vec<u8>> {
    let key = key().public();
    let entry = json!({"url": "https://b.example/v1", "node_pubkey": key});
    vec![
        format!("# Ours\nhttps://a.example\r\nhttps://b.example/v1 {key}").into(),
        format!("sep=;\nname;URL;key\n\"b\";https://b.example;{key}").into(),
        bytes(&json!(["https://a.example", entry])),
    ]
}

/// Each URL is sound, and a list that is saved as a round's result reads back the same.
pub(crate) fn list(input: &[u8]) -> bool {
    let read = |text: &str| parse_list("nodes".as_ref(), text);
    let nodes = read(&String::from_utf8_lossy(input));
    let Ok(nodes) = nodes.inspect_err(|error| assert_printable(&format!("{error:#}"))) else {
        return false;
    };
    nodes.iter().for_each(|node| assert_sound(&node.url));
    let mut saved = json!(nodes);
    saved.as_array_mut().unwrap().iter_mut().for_each(|node| node["status"] = "ok".into());
    assert_eq!(read(&saved.to_string()).unwrap(), nodes);
    nodes.iter().any(|node| node.node_pubkey.is_some())
}
