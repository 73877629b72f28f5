//! Reading a facilitator's bazaar.

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::doubles::{Bazaar, Site, key};
use crate::{assert_warns, open, urls};

#[tokio::test]
async fn nodes_are_picked_out_of_a_large_bazaar_which_then_rests() {
    let (site, state) = (Site::start(), TempDir::new().unwrap());
    let nodes = [0, 1, 2].map(|id| site.host(&format!("/{id}"), key(id), 0));
    let other = |number| {
        let resource = format!("{}/other-{number}/v1/chat/completions", site.url());
        json!({"resource": resource, "tags": ["llm"], "lastUpdated": "2026-12-01T00:00:00Z"})
    };
    let mut entries: Vec<Value> = (0..23_000).map(other).collect();
    entries[0] = Bazaar::entry(&nodes[0]);
    entries[1] = json!({"resource": format!("{}/v1/messages", nodes[0]), "tags": ["vin"]});
    entries[2] = json!({"resource": 7, "tags": "vin"});
    entries[3] = Value::Null;
    let description = "An OpenAI-compatible response with a signed receipt";
    entries[9_000] = json!({
        "resource": format!("{}/v1/responses", nodes[1]),
        "accepts": [{"description": description}], "lastUpdated": "2026-12-01T00:00:00Z",
    });
    entries[22_999] = Bazaar::entry(&nodes[2]);
    let bazaar = Bazaar::start(entries);

    for _ in 0..2 {
        let found = open(&bazaar.url(), state.path(), None).unwrap().find().await;
        assert_eq!(urls(&found), nodes);
        assert_eq!(found.warnings, [""; 0]);
        assert_eq!(bazaar.state().pages_served, 288);
    }
    assert_eq!(site.state().requests, 2 * nodes.len());
}

#[tokio::test]
async fn a_pass_that_breaks_off_goes_on_from_its_offset() {
    let (site, state) = (Site::start(), TempDir::new().unwrap());
    let nodes = [0, 1].map(|id| site.host(&format!("/{id}"), key(id), 0));
    let mut entries = vec![json!({}); 200];
    entries[0] = Bazaar::entry(&nodes[0]);
    entries[199] = Bazaar::entry(&nodes[1]);
    let bazaar = Bazaar::start(entries);
    bazaar.state().fails_from = Some(160);
    let find = async || open(&bazaar.url(), state.path(), None).unwrap().find().await;
    assert_eq!(urls(&find().await), [&nodes[0]]);
    bazaar.state().fails_from = None;
    assert_eq!(urls(&find().await), nodes);
    assert_eq!(bazaar.state().pages_served, 3);
}

#[tokio::test]
async fn a_bazaar_that_is_down_gives_its_last_nodes_and_keeps_its_secret() {
    let (site, state) = (Site::start(), TempDir::new().unwrap());
    let node = site.host("", key(0), 0);
    let bazaar = Bazaar::start(vec![Bazaar::entry(&node)]);
    let discovery = open(&format!("{}/?key=secret", bazaar.url()), state.path(), None).unwrap();
    discovery.find().await;
    bazaar.state().fails_from = Some(0);
    let found = discovery.find().await;
    assert_eq!(urls(&found), [node]);
    assert_warns(&found, "answered 503");
    assert!(!format!("{found:?}").contains("secret"));

    *bazaar.state() = Bazaar::default();
    assert_eq!(tokio::spawn(async move { discovery.find().await }).await.unwrap().nodes, []);
}

#[tokio::test]
async fn a_payer_cannot_list_a_free_node_or_another_name_for_a_node() {
    let (site, state) = (Site::start(), TempDir::new().unwrap());
    let nodes = ["/free", "/alias"].map(|prefix| site.host(prefix, key(0), 0));
    site.edit("/free", |file| file["x402Support"] = json!(false));
    site.edit("/alias", |file| file["services"][0]["endpoint"] = json!(site.url()));
    let bazaar = Bazaar::start(nodes.iter().map(|url| Bazaar::entry(url)).collect());
    let found = open(&bazaar.url(), state.path(), None).unwrap().find().await;
    assert_eq!(found.nodes, []);
    assert_warns(&found, "sells nothing");
    assert_warns(&found, "/alias says that it is at");
}
