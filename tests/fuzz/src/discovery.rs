//! What strangers list: a bazaar's pages, and a node's registration file.
//!
//! Only the loopback server is ever asked. `Discovery::find` and `Fetcher::follow` would call the
//! URLs in an input, so these targets link to vin-buyer's source and stay below them.

#[allow(dead_code)]
mod bazaar;
#[allow(dead_code)]
mod guard;
#[allow(dead_code)]
mod registration;
#[allow(dead_code)]
mod state;

use std::sync::LazyLock;
use std::time::Duration;

use serde_json::{Value, json};
use tokio::time::Instant;

use self::bazaar::Bazaar;
use self::guard::Guard;
use self::registration::Fetcher;
use self::state::{Listing, SourceState};
use crate::loopback::{URL, answering};
use crate::nodes::assert_sound;
use crate::{NOW, assert_printable, bytes, key};

pub(crate) fn bazaar_seeds() -> Vec<Vec<u8>> {
    let tagged = json!({"resource": "https://a.example/v1/generate", "tags": ["vin"]});
    let described = json!({
        "resource": "https://b.example:3402/b/v1/chat/completions",
        "accepts": [{"description": "A text with a signed receipt"}],
    });
    vec![bytes(&json!({"items": [tagged, described], "pagination": {"total": 2}}))]
}

/// An entry gives one sound URL at most, and what is saved of the listings reads back the same.
pub(crate) fn bazaar(input: &[u8]) -> bool {
    static BAZAAR: LazyLock<Bazaar> = LazyLock::new(|| Bazaar::at(&URL).unwrap());
    let mut state = SourceState::load("".as_ref(), String::new()).unwrap();
    let read = BAZAAR.read(&mut state, Instant::now() + Duration::from_secs(60), NOW);
    if let Err(error) = answering([input.to_vec(), bytes(&json!({"items": []}))], read) {
        assert_printable(&format!("{error:#}"));
        return false;
    }
    for listing in &state.listings {
        let Listing::Url(url) = listing else { panic!("a bazaar lists {listing}") };
        assert_sound(url);
    }
    let saved: SourceState = serde_json::from_value(json!(state)).unwrap();
    assert!(saved.listings == state.listings, "the saved listings differ");
    !state.listings.is_empty()
}

/// The port differs in each process, so an input has `HERE` for the URL and `SIG` for its signature.
pub(crate) fn file_seeds() -> Vec<Vec<u8>> {
    let key = key().public();
    let signed =
        json!({"name": "VIN", "endpoint": "HERE", "node_pubkey": key, "endpoint_sig": "SIG"});
    let older = json!({
        "endpoints": [{"name": "VIN", "endpoint": "HERE"}],
        "metadata": {vin_x402::Registry::NODE_KEY: key},
    });
    [&json!({"services": [signed], "active": true, "x402Support": true}), &older].map(bytes).into()
}

/// A file counts only for the node that serves it, and as signed only with that key's signature.
pub(crate) fn file(input: &[u8]) -> bool {
    static FETCHER: LazyLock<Fetcher> = LazyLock::new(|| Fetcher::new(Guard::new(true)).unwrap());
    let signature = key().sign_endpoint(&URL).to_string();
    let file = String::from_utf8_lossy(input).replace("HERE", &URL).replace("SIG", &signature);
    let own = answering([file.clone().into()], FETCHER.ask(URL.parse().unwrap()));
    let Ok(own) = own.inspect_err(|error| assert_printable(&error.to_string())) else {
        return false;
    };
    let file: Value = serde_json::from_str(&file).unwrap();
    assert_ne!(file["active"], false);
    let text = file.to_string();
    assert!(text.contains(URL.rsplit(':').next().unwrap()), "it names another node");
    if own.is_signed {
        assert_eq!(own.key, key().public());
        assert!(text.contains(&json!(*URL).to_string()), "another URL passes as signed");
        assert!(text.contains(&signature), "a forgery");
    }
    true
}
