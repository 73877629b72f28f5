//! An encrypted purchase is finished once, and never in the clear, whatever became of its first try.

use serde_json::{Value, json};
use vin_client::{Error, Scheme};
use vin_tests::binaries::checkout;
use vin_tests::facilitator::market::Layout;

use crate::shop::{ANSWER, Shop, assert_says};

/// The node gets each payment, and the buyer an error that no retry is made for.
fn lose_paid_replies(shop: &Shop) {
    shop.tap.change_replies(|call, reply| {
        if call.is_paid() {
            reply.forge(500, &json!({"error": "generation_failed"}));
        }
    });
}

#[tokio::test]
async fn a_stored_reply_is_encrypted_anew_after_a_restart() {
    let in_cvm = |flags| Shop::in_cvm("app", Layout::Single, flags);
    for mut shop in [in_cvm(&[]), in_cvm(&["--tee-key", "fresh"])] {
        for (earlier, scheme) in [Scheme::Exact, Scheme::BatchSettlement].into_iter().enumerate() {
            let (client, order) = (shop.careful_client(scheme), shop.order());
            lose_paid_replies(&shop);
            // A voucher would be dropped if that error were believed.
            assert!(matches!(client.generate(order.clone()).await, Err(Error::Unfinished(_))));
            shop.market.nodes[0].restart().unwrap();
            shop.tap.change_replies(|_, _| {});

            let bundle = client.generate(order).await.unwrap().finish().unwrap();
            assert_eq!(bundle.output.clean_text, ANSWER);
            assert_eq!(shop.market.upstream.calls(), earlier + 1);
        }
        assert!(shop.tap.orders().iter().any(|(_, reply)| reply.status == 422));
        shop.assert_no_word_was_seen();
    }
}

#[test]
fn resume_encrypts_without_being_told_and_does_not_trust_a_new_key_unchecked() {
    let mut shop = Shop::attested();
    let requiring = "--trust trust.toml --require attestation";
    for is_restarted in [false, true] {
        lose_paid_replies(&shop);
        assert_eq!(shop.generate(requiring).code, Some(3));
        shop.tap.change_replies(|_, _| {});
        let mut resume = vec!["resume"];
        if is_restarted {
            shop.market.nodes[0].restart().unwrap();
            assert_says(shop.vin(&resume).stderr, "--trust FILE");
            resume.extend(["--trust", "trust.toml"]);
        }
        assert_says(shop.vin(&resume).ok().stdout, ANSWER);
    }
    assert_eq!(shop.market.tally(), (2, 2));
    shop.assert_no_word_was_seen();
}

#[test]
fn outside_a_cvm_the_key_outlives_a_restart() {
    let mut shop = Shop::unattested();
    lose_paid_replies(&shop);
    assert_eq!(shop.generate("--encrypt").code, Some(3));
    shop.market.nodes[0].restart().unwrap();
    shop.tap.change_replies(|_, _| {});
    assert_says(shop.generate("").ok().stdout, ANSWER);
    assert!(shop.tap.orders().iter().all(|(_, reply)| reply.status != 422));
    assert_eq!(shop.market.tally(), (1, 1));
    shop.assert_no_word_was_seen();
}

#[test]
fn an_unfinished_payment_is_not_encrypted_to_another_node_that_takes_over_the_url() {
    let (shop, other) = (Shop::unattested(), Shop::unattested());
    lose_paid_replies(&shop);
    assert_eq!(shop.generate("--encrypt").code, Some(3));
    shop.tap.change_replies(|_, _| {});
    let usurper = other.node_url();
    shop.tap.change_calls(move |call| call.node.clone_from(&usurper));
    assert_says(shop.vin(&["resume"]).stderr, "the node that was paid no longer answers there");
    assert_eq!(other.market.tally(), (0, 0));

    shop.tap.change_calls(|_| {});
    assert_says(shop.vin(&["resume"]).ok().stdout, ANSWER);
}

#[test]
fn an_enclave_with_a_new_key_delivers_an_encrypted_purchase_once_it_is_verified() {
    let mut shop = Shop::in_cvm("app", Layout::Single, &["--tee-key", "fresh"]);
    lose_paid_replies(&shop);
    assert_eq!(shop.generate("--encrypt").code, Some(3));
    shop.tap.change_replies(|_, _| {});
    shop.market.nodes[0].restart().unwrap();
    assert_says(shop.vin(&["resume"]).stderr, "add --trust FILE --require attestation");
    let verified = ["resume", "--trust", "trust.toml", "--require", "attestation"];
    assert_says(shop.vin(&verified).ok().stdout, ANSWER);
    assert_eq!(shop.market.tally(), (1, 1));
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn replicas_open_each_others_calls_and_hand_out_each_others_replies() {
    let (attested, plain) =
        (Shop::in_cvm("app", Layout::Replicas, &[]), Shop::outside_cvm(Layout::Replicas, &[]));
    let buyers = [
        (&attested, attested.careful_client(Scheme::Exact)),
        (&plain, plain.client(Scheme::Exact).with_encryption()),
    ];
    for (shop, client) in buyers {
        let replicas: Vec<_> = shop.market.nodes.iter().map(|node| node.url.clone()).collect();
        let mut in_turn = replicas.into_iter().cycle();
        shop.tap.change_calls(move |call| call.node = in_turn.next().unwrap());
        let mut is_first = true;
        shop.tap.change_replies(move |call, reply| {
            if call.is_paid() && std::mem::take(&mut is_first) {
                reply.forge(502, &Value::Null);
            }
        });
        let generation = client.generate(shop.order()).await.unwrap();
        assert_eq!(generation.bundle().output.clean_text, ANSWER);
        let statuses: Vec<_> = shop.tap.orders().iter().map(|(_, reply)| reply.status).collect();
        assert_eq!(statuses, [402, 200, 200]);
        assert_eq!(shop.market.tally(), (1, 1));
        shop.assert_no_word_was_seen();
    }
}

#[test]
fn a_stored_payment_to_a_verified_enclave_opens_and_is_not_sent_in_the_clear() {
    let shop = Shop::attested();
    let fixture = checkout().join("tests/fixtures/0.1/pending-v1").read_dir().unwrap().next();
    let fixture = fixture.unwrap().unwrap();
    let mut stored: Value =
        serde_json::from_slice(&std::fs::read(fixture.path()).unwrap()).unwrap();
    assert_eq!(stored["schema"], "vin.pending.v1");
    stored["node"] = shop.tap.url.clone().into();
    let folder = shop.home.path().join("state/pending");
    std::fs::create_dir_all(&folder).unwrap();
    std::fs::write(folder.join(fixture.file_name()), stored.to_string()).unwrap();

    assert_eq!(shop.vin(&["pending", "--json"]).json()[0]["request"], stored["request"]);
    assert_says(shop.vin(&["resume"]).stderr, "needs an attested node");
    shop.assert_no_word_was_seen();
}
