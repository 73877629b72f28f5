//! What a party in between can read or change of an encrypted call.

use std::sync::{Arc, Mutex};

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use serde_json::{Value, json};
use tokio::sync::Notify;
use vin_chat::Dialect;
use vin_client::{Check, Client, Error, Order, Scheme};
use vin_tests::chat::body;
use vin_tests::facilitator::PAY_TO;
use vin_tests::metered::{SCHEMES, chat_request};
use vin_tests::upstream::{Act, Piece, Upstream};

use crate::shop::{ANSWER, PROMPT, Shop, assert_says};
use crate::wiretap::{Call, Reply, Wiretap, pass_on};

const THIEF: &str = "0x00000000000000000000000000000000000000Bd";

fn watching(client: Client) -> (Client, Arc<Mutex<String>>) {
    let shown = Arc::new(Mutex::new(String::new()));
    let text = shown.clone();
    (client.on_text(move |piece| text.lock().unwrap().push_str(piece)), shown)
}

/// Where each frame ends.
fn frame_ends(body: &[u8]) -> Vec<usize> {
    let after = |start: &usize| {
        let length = body.get(*start..)?.first_chunk()?;
        Some(start + 4 + u32::from_be_bytes(*length) as usize)
    };
    std::iter::successors(after(&0), after).collect()
}

/// A wiretap before a free node, orders for it, and what must live as long.
fn free_node() -> (Wiretap, impl Fn() -> Order, impl Sized) {
    let upstream = Upstream::start();
    let node = upstream.node().start();
    let tap = Wiretap::before(&node.url);
    let url = tap.url.clone();
    (
        tap,
        move || Order::from_json(url.parse().unwrap(), chat_request(PROMPT)).unwrap(),
        (node, upstream),
    )
}

#[tokio::test]
async fn a_paid_stream_from_a_verified_enclave_shows_a_wiretap_no_word() {
    let shop = Shop::attested();
    let (client, shown) = watching(shop.careful_client(Scheme::BatchSettlement));
    let generation = client.generate(shop.order()).await.unwrap();
    assert_eq!(*shown.lock().unwrap(), ANSWER);
    for check in ["attestation", "payment", "charge"] {
        assert_eq!(generation.verdict().check(check), Check::Pass, "{check}");
    }
    let (call, reply) = shop.tap.orders().pop().unwrap();
    assert!(call.is_paid());
    assert_eq!(reply.headers["content-type"], "text/event-stream");
    shop.assert_no_word_was_seen();

    // The same wiretap does read a call that is not encrypted.
    shop.client(Scheme::Exact).generate(shop.order()).await.unwrap().finish().unwrap();
    assert!(shop.tap.has_seen(PROMPT));
    assert!(shop.tap.has_seen(ANSWER));
}

#[tokio::test]
async fn every_scheme_pays_for_an_encrypted_call_with_or_without_an_enclave() {
    let (attested, plain) = (Shop::attested(), Shop::unattested());
    for scheme in SCHEMES {
        let buyers = [
            (&attested, attested.careful_client(scheme)),
            (&plain, plain.client(scheme).with_encryption()),
        ];
        for (shop, client) in buyers {
            let generation = client.generate(shop.order()).await.unwrap();
            assert_eq!(generation.settlement().unwrap().scheme, scheme);
            assert_eq!(generation.verdict().check("signer"), Check::NotChecked);
            assert_eq!(generation.finish().unwrap().output.clean_text, ANSWER);
            shop.assert_no_word_was_seen();
        }
    }
}

#[tokio::test]
async fn the_command_and_the_proxy_encrypt_when_they_require_attestation_or_are_asked_to() {
    for (shop, flags) in [
        (Shop::attested(), "--trust trust.toml --require attestation"),
        (Shop::unattested(), "--encrypt"),
    ] {
        assert_says(shop.generate(flags).ok().stdout, ANSWER);
        let flags =
            flags.replace("trust.toml", &shop.trust_path()) + " --pay-scheme batch-settlement";
        let proxy = shop.proxy(&Vec::from_iter(flags.split(' ')));
        for is_streamed in [false, true] {
            let answer = proxy.post(Dialect::Chat, &body(Dialect::Chat, PROMPT, is_streamed)).await;
            assert_says(answer.text, ANSWER);
        }
        assert_eq!(proxy.bundles(&[]).len(), 2);
        shop.assert_no_word_was_seen();
    }
}

#[tokio::test]
async fn encrypted_text_comes_while_it_is_written() {
    let (upstream, go_on) = (Upstream::start(), Arc::new(Notify::new()));
    let pieces = [
        Piece::text("Low"),
        Piece::Await(go_on.clone()),
        Piece::text(" tide."),
        Piece::end("stop"),
    ];
    upstream.always(Act::Stream(pieces.into()));
    let node = upstream.node().start();
    // The backend ends only once the buyer has seen its first word.
    let client = Client::new().unwrap().with_encryption().on_text(move |text| {
        if text == "Low" {
            go_on.notify_one();
        }
    });
    let order = Order::from_json(node.url.parse().unwrap(), chat_request(PROMPT)).unwrap();
    assert_eq!(client.generate(order).await.unwrap().bundle().output.clean_text, "Low tide.");
}

#[tokio::test]
async fn a_reply_that_is_cut_between_frames_or_inside_one_is_an_error() {
    let (tap, order, _running) = free_node();
    let whole = Client::new().unwrap().with_encryption();
    let live = whole.clone().on_text(|_| {});
    type Cut = fn(&[usize]) -> usize;
    let cases: [(&Client, Cut, &str); 5] = [
        (&live, |ends| ends[ends.len() - 2], "the stream ended without its receipt"),
        (&live, |_| 0, "the stream ended without its receipt"),
        (&live, |ends| ends[ends.len() - 1] - 1, "cut short"),
        (&whole, |_| 0, "cut short"),
        (&whole, |ends| ends[0] - 1, "cut short"),
    ];
    for (client, cut, words) in cases {
        tap.change_replies(move |call, reply| {
            if !call.body.is_empty() {
                reply.body.truncate(cut(&frame_ends(&reply.body)));
            }
        });
        assert_says(client.generate(order()).await.unwrap_err(), words);
    }
}

#[tokio::test]
async fn a_reply_that_is_not_the_nodes_own_is_not_believed() {
    let (tap, order, _running) = free_node();
    type Change = fn(&mut Reply);
    let changes: [(Change, &str); 5] = [
        (|reply| reply.forge(200, &json!({})), "is not encrypted"),
        (|reply| reply.forge(402, &json!({"x402Version": 2})), "is not encrypted"),
        (|reply| reply.status = 402.try_into().unwrap(), "status was altered"),
        (
            |reply| reply.body = [&reply.body[..9], b"words", &reply.body[14..]].concat().into(),
            "altered on the way",
        ),
        (
            |reply| reply.forge(500, &json!({"error": "generation_failed"})),
            "500 Internal Server Error: (said without",
        ),
    ];
    for (change, words) in changes {
        tap.change_replies(move |call, reply| {
            if !call.body.is_empty() {
                change(reply);
            }
        });
        let error = Client::new().unwrap().with_encryption().generate(order()).await.unwrap_err();
        assert_says(error, words);
    }
}

#[tokio::test]
async fn a_payee_that_is_rewritten_in_the_header_is_not_paid() {
    let shop = Shop::attested();
    shop.tap.change_replies(|_, reply| {
        let Some(offers) = reply.headers.get_mut("payment-required") else { return };
        let text = String::from_utf8(BASE64_STANDARD.decode(&offers).unwrap()).unwrap();
        assert!(text.contains(PAY_TO));
        *offers = BASE64_STANDARD.encode(text.replace(PAY_TO, THIEF)).parse().unwrap();
    });
    let generation = shop.careful_client(Scheme::Exact).generate(shop.order()).await.unwrap();
    assert_eq!(generation.settlement().unwrap().transfer.pay_to.to_string(), PAY_TO);
}

#[tokio::test]
async fn a_recorded_payment_does_not_fetch_the_stored_answer_in_the_clear() {
    let shop = Shop::attested();
    shop.careful_client(Scheme::Exact).generate(shop.order()).await.unwrap().finish().unwrap();
    let (recorded, first) = shop.tap.orders().pop().unwrap();
    let again = pass_on(recorded.clone()).await;
    assert_eq!(again.status, 200);
    assert_ne!(again.body, first.body);

    let mut headers = recorded.headers.clone();
    headers.remove(vin_ehbp::ENCAPSULATED_KEY);
    for body in [
        recorded.body.clone(),
        Bytes::new(),
        "{}".into(),
        chat_request("a guess").to_string().into(),
    ] {
        let reply = pass_on(Call { headers: headers.clone(), body, ..recorded.clone() }).await;
        assert!(reply.status.is_client_error());
        assert!(!String::from_utf8_lossy(&reply.body).contains(ANSWER));
    }
    assert_eq!(shop.market.tally(), (1, 1));
}

#[tokio::test]
async fn a_key_that_the_node_key_has_not_signed_gets_nothing() {
    let (shop, other) = (Shop::unattested(), Shop::unattested());
    let theirs = vin_ehbp::SecretKey::derive(&[6; 32]).public().to_config();
    type Change = Box<dyn Fn(&mut Reply) + Send>;
    let changes: [(Change, &str); 4] = [
        (Box::new(move |reply| reply.body = theirs.clone().into()), "is not signed by"),
        (Box::new(|reply| drop(reply.headers.remove(vin_ehbp::KEY_SIGNATURE))), "is not signed by"),
        (Box::new(|reply| reply.body.truncate(20)), "not one for X25519"),
        (Box::new(|reply| reply.forge(404, &Value::Null)), "gives no key"),
    ];
    for (change, words) in changes {
        shop.tap.change_replies(move |call, reply| {
            if call.route == vin_ehbp::KEYS_ROUTE {
                change(reply);
            }
        });
        let client = shop.client(Scheme::Exact).with_encryption();
        let error = client.generate(shop.order()).await.unwrap_err();
        assert!(matches!(error, Error::Unencrypted(_)), "{error:?}");
        assert_says(error, words);
    }

    // A node can claim any key at /health, but not sign with it.
    shop.tap.change_replies(|_, _| {});
    let claimed = other.node_url();
    shop.tap.change_calls(move |call| {
        if call.route == "/health" {
            call.node.clone_from(&claimed);
        }
    });
    let ran = shop.generate(&format!("--encrypt --node-key {}", other.market.nodes[0].key));
    assert_says(ran.stderr, "is not signed by");
    assert_eq!(shop.tap.orders().len(), 0);
}
