//! Reading a registry through a provider with limits, and doubting what strangers put in it.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::{Value, json};
use tempfile::TempDir;
use vin_buyer::discovery::{Found, Guard};
use vin_tests::binaries::checkout;
use vin_tests::registry::SOURCE;

use crate::doubles::{Double, Provider, Site, WELL_KNOWN, file, key};
use crate::{assert_warns, flags, open, urls};

pub const CURSOR: &str = "discovery/registry-84532-8004a818bfb912233c491871b3d84c89a494bd9e-0.json";

struct World {
    provider: Double<Provider>,
    site: Double<Site>,
    state: TempDir,
}

impl World {
    fn new() -> Self {
        Self { provider: Provider::start(), site: Site::start(), state: TempDir::new().unwrap() }
    }

    /// Lists a node that confirms it, at `/ID`. Gives its URL.
    fn list(&self) -> String {
        let id = self.provider.state().agents.len() as u8;
        let url = self.site.host(&format!("/{id}"), key(id), id.into());
        self.provider.state().register(format!("{url}{WELL_KNOWN}"), key(id).as_bytes());
        url
    }

    /// As a new process would.
    async fn find(&self) -> Found {
        open(SOURCE, self.state.path(), Some(&self.provider.url())).unwrap().find().await
    }
}

#[tokio::test]
async fn every_block_is_read_in_ranges_that_the_provider_takes_and_only_once() {
    let (world, mut listed) = (World::new(), Vec::new());
    for block in [0, 499, 500, 17_321, 30_000] {
        world.provider.state().last_block = block;
        listed.push(world.list());
    }
    let found = world.find().await;
    assert_eq!(urls(&found), listed);
    assert_eq!(found.nodes[3].node_pubkey, Some(key(3)));
    assert_eq!(found.warnings, [""; 0]);
    let served = std::mem::take(&mut world.provider.state().served);
    assert!(served.array_windows().all(|[one, next]| one.1 + 1 == next.0), "{served:?}");
    assert!(served.len() < 100, "{served:?}");

    // This one shows up late, in a block that was replaced.
    world.provider.state().last_block = 29_990;
    listed.push(world.list());
    world.provider.state().last_block = 30_100;
    assert_eq!(urls(&world.find().await), listed);
    assert_eq!(world.provider.state().served, [(29_936, 30_100)]);
}

#[tokio::test]
async fn a_search_that_breaks_off_goes_on_from_its_cursor() {
    let world = World::new();
    let early = world.list();
    world.provider.state().last_block = 5_000;
    let late = world.list();
    world.provider.state().fails_from = Some(3_000);
    let found = world.find().await;
    assert_eq!(urls(&found), [&early]);
    assert_warns(&found, "answered eth_getLogs with error -32005");

    world.provider.state().fails_from = None;
    world.provider.state().served.clear();
    assert_eq!(urls(&world.find().await), [early, late]);
    assert_eq!(world.provider.state().served[0].0, 2_999);
}

#[tokio::test]
async fn an_endpoint_of_another_chain_changes_nothing() {
    let world = World::new();
    let url = world.list();
    world.find().await;
    world.provider.state().chain_id = 1;
    world.provider.state().agents[0].key.clear();
    let found = world.find().await;
    assert_eq!(urls(&found), [url]);
    assert_warns(&found, "serves eip155:1, not eip155:84532");
}

#[tokio::test]
async fn a_listing_counts_only_if_the_node_confirms_it() {
    let world = World::new();
    let own = world.list();
    let (site, uri) = (&world.site, |url: &str| format!("{url}{WELL_KNOWN}"));
    let register =
        |uri: String, number| world.provider.state().register(uri, key(number).as_bytes());
    register(uri(&own), 0);
    register(uri(&site.host("/rekeyed", key(9), 2)), 2);
    register(uri(&site.host("/copy", key(0), 3)), 0);
    site.edit("/copy", |copy| *copy = file(&own, key(0), 3));
    register(uri(&site.host("/retired", key(4), 4)), 4);
    site.edit("/retired", |file| file["active"] = json!(false));
    register(uri(&site.host("/elsewhere", key(5), 5)), 5);
    site.edit("/elsewhere", |file| {
        file["registrations"][0]["agentRegistry"] = json!("eip155:1:0x1")
    });

    let found = world.find().await;
    assert_eq!(urls(&found), [&own]);
    assert_warns(&found, &format!("agent 1: {own} does not name it"));
    assert_warns(&found, "/rekeyed has another key");
    assert_warns(&found, &format!("agent 3: {own} does not name it"));
    assert_warns(&found, "/retired says that it is not active");
    assert_warns(&found, "/elsewhere does not name it");
}

#[tokio::test]
async fn inline_hosted_and_older_files_lead_to_their_node() {
    let World { provider, site, .. } = &World::new();
    let nodes = [0, 1, 2, 3].map(|id| site.host(&format!("/{id}"), key(id), id.into()));
    let pointer = |id: usize| json!({"endpoints": [{"name": "VIN", "endpoint": nodes[id]}]});
    let encoded = BASE64_STANDARD.encode(pointer(0).to_string());
    provider.state().register(format!("data:application/json;base64,{encoded}"), key(0).as_bytes());
    provider.state().register(format!("data:application/json,{}", pointer(1)), key(1).as_bytes());
    site.state().files.insert("/hosted.json".to_owned(), pointer(2));
    provider.state().register(format!("{}/hosted.json", site.url()), key(2).as_bytes());
    // As agent0-sdk writes both the file and the key.
    site.edit("/3", |file| {
        file["services"] = pointer(3)["endpoints"].take();
        file["metadata"] = json!({"vin.node_pubkey": key(3)});
    });
    provider.state().register(format!("{}{WELL_KNOWN}", nodes[3]), key(3).to_string());

    let state = TempDir::new().unwrap();
    let found = open(SOURCE, state.path(), Some(&provider.url())).unwrap().find().await;
    assert_eq!(urls(&found), nodes, "{found:#?}");
}

#[tokio::test]
async fn a_bad_listing_is_named_and_harms_no_other() {
    let world = World::new();
    let site = world.site.url();
    world.site.state().files.insert("/huge".to_owned(), json!(" ".repeat(300_000)));
    let hostile = json!({"services": [{"name": "VIN", "endpoint": "\u{1b}[2J\u{202e}"}]});
    world.site.state().files.insert("/hostile".to_owned(), hostile);
    let cases = [
        (String::new(), "no valid URI"),
        ("ipfs://bafy".to_owned(), "its URI is ipfs:"),
        ("data:;base64,!".to_owned(), "data: URI is broken"),
        ("data:,text".to_owned(), "not JSON"),
        ("data:,[]".to_owned(), "no VIN service"),
        (format!("data:,{}", "1".repeat(300_000)), "data: URI is larger"),
        (format!("{site}/huge"), "the reply is larger"),
        (format!("{site}/missing"), "answered 404"),
        (format!("{site}/{}", "a".repeat(600)), "URL is longer"),
        (format!("{site}/hostile"), "has no scheme"),
    ];
    for (uri, _) in &cases {
        world.provider.state().register(uri, key(0).as_bytes());
    }
    for _ in 0..30 {
        world.provider.state().register("", "short");
    }
    let good = world.list();

    let found = world.find().await;
    assert_eq!(urls(&found), [good]);
    for (warning, (_, cause)) in found.warnings.iter().zip(&cases) {
        assert!(warning.contains(cause), "{warning}");
        assert!(!warning.contains(['\u{1b}', '\u{202e}']), "{warning:?}");
    }
    assert_warns(&found, "agent 10: its key is not an Ed25519 key");
    assert_eq!(found.warnings[20..], ["and 20 more listings were left out"]);
}

#[tokio::test]
async fn a_flood_of_listings_only_delays_a_node() {
    let world = World::new();
    let first = world.list();
    for _ in 0..600 {
        world.provider.state().register("", "junk");
    }
    let last = world.site.host("/last", key(1), 601);
    world.provider.state().register(format!("{last}{WELL_KNOWN}"), key(1).as_bytes());
    let found = world.find().await;
    assert_eq!(urls(&found), [&first]);
    assert_warns(&found, "102 listings wait for the next search");
    assert_eq!(urls(&world.find().await), [first, last]);
}

#[tokio::test]
async fn one_host_and_one_key_get_only_so_many_places() {
    let world = World::new();
    for id in 0..40 {
        let url = world.site.host(&format!("/{id}"), key(id.max(5)), id.into());
        world.provider.state().register(format!("{url}{WELL_KNOWN}"), key(id.max(5)).as_bytes());
    }
    let found = world.find().await;
    assert_eq!(found.nodes.len(), 30);
    assert_warns(&found, "/4 goes by a key that 4 other URLs go by");
    assert_warns(&found, "agent 32: its host has 32 nodes already");
}

#[tokio::test]
async fn a_silent_node_stays_for_a_day_and_a_withdrawn_one_goes_at_once() {
    let world = World::new();
    let [silent, _withdrawn] = [world.list(), world.list()];
    world.find().await;
    world.site.state().is_down = true;
    world.provider.state().agents[1].key.clear();
    assert_eq!(urls(&world.find().await), [silent]);

    let path = world.state.path().join(CURSOR);
    let mut kept: Value = serde_json::from_slice(&std::fs::read(&path).unwrap()).unwrap();
    kept["nodes"][0]["confirmed_at"] = json!(vin_support::now() - 86_401);
    std::fs::write(&path, kept.to_string()).unwrap();
    assert_eq!(world.find().await.nodes, []);
}

#[tokio::test]
async fn no_listing_leads_to_a_private_address() {
    let world = World::new();
    let url = world.list();
    world.find().await;
    let secure = url.replace("http:", "https:");
    for uri in [secure.replace("127.0.0.1", "localhost"), secure] {
        world.provider.state().register(uri, key(1).as_bytes());
    }
    world.provider.state().register(format!("data:,{}", file(&url, key(0), 3)), key(0).as_bytes());
    world.site.state().requests = 0;

    let rpc_url = world.provider.url();
    let guarded = flags(SOURCE).open(world.state.path(), Some(&rpc_url), Guard::new(false));
    let found = guarded.unwrap().find().await;
    assert_eq!(found.nodes, []);
    assert_eq!(world.site.state().requests, 0);
    assert_warns(&found, "is not https; for a server of your own, pass --allow-private-network");
    assert_warns(&found, "localhost has no public address");
    assert_warns(&found, "is not a public address");
}

#[tokio::test]
async fn a_stored_cursor_opens_and_a_later_one_is_refused() {
    let world = World::new();
    let stored = checkout().join("tests/fixtures/0.1").join(CURSOR);
    let (stored, path) =
        (std::fs::read_to_string(stored).unwrap(), world.state.path().join(CURSOR));
    let store = |text: &str| vin_support::files::replace(&path, text.as_bytes()).unwrap();
    store(&stored);
    // With its source out of use, the node in the file is passed on and not asked.
    world.provider.state().chain_id = 1;
    let found = world.find().await;
    assert_eq!(urls(&found), ["https://node.example/vin"]);
    assert_eq!(found.nodes[0].node_pubkey, Some(key(7)));
    assert_eq!(std::fs::read_to_string(&path).unwrap(), stored.trim_end());

    for (text, cause) in [(&stored.replace(".v0", ".v1")[..], "reads only"), ("{", "delete it")] {
        store(text);
        let error = open(SOURCE, world.state.path(), Some(&world.provider.url())).err().unwrap();
        assert!(format!("{error:#}").contains(cause), "{error:#}");
    }
}
