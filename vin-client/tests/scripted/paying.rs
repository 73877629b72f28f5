//! The library's rules for money.

use std::time::Duration;

use serde_json::{Value, json};
use tempfile::TempDir;
use vin_client::transport::{Answer, Transport, TransportError};
use vin_client::{Amount, Check, Client, Error, Journal, JournalError, Order, Payer, Policy};
use vin_core::SecretKey;

use crate::node::{Node, PAYER_KEY, Step, TEXT};

const MINUTE: Duration = Duration::from_secs(60);

struct Buyer {
    client: Client,
    folder: TempDir,
}

impl Buyer {
    fn new() -> Self {
        let (folder, policy) =
            (tempfile::tempdir().unwrap(), Policy::usdc(Amount::from_units(10_000)));
        let client = Client::new().unwrap().with_payer(Payer::from_hex(PAYER_KEY).unwrap(), policy);
        Self { client: client.with_journal(Journal::at(folder.path())), folder }
    }

    fn pending(&self) -> Vec<String> {
        Journal::at(self.folder.path()).ids().unwrap()
    }

    fn edit_saved(&self, edit: impl FnOnce(&mut Value)) {
        let path = self.folder.path().join(format!("pending/{}.json", self.pending()[0]));
        let mut saved = serde_json::from_slice(&std::fs::read(&path).unwrap()).unwrap();
        edit(&mut saved);
        std::fs::write(path, saved.to_string()).unwrap();
    }

    async fn fails(&self, order: Order) -> Error {
        self.client.generate(order).await.unwrap_err()
    }
}

fn prompt(node: &Node) -> Order {
    Order::prompt(node.url.clone(), "Name a tide.").unwrap()
}

fn named(node: &Node) -> Order {
    Order::new(node.url.clone(), prompt(node).request().clone().with("request_id", "mine").unwrap())
}

#[tokio::test]
async fn a_purchase_stays_in_the_journal_until_its_bundle_is_saved() {
    let (node, buyer) = (Node::start(Some(1_000), &[]), Buyer::new());
    let generation =
        buyer.client.generate(prompt(&node).signed_by(node.key.public())).await.unwrap();
    assert_eq!(
        [generation.verdict().check("payment"), generation.verdict().check("signer")],
        [Check::Pass; 2]
    );
    assert_eq!(generation.settlement().unwrap().transfer.amount.units(), 1_000);
    let first = generation.bundle().clone();
    assert!(generation.save(buyer.folder.path()).is_err());

    let again = buyer.client.generate(prompt(&node)).await.unwrap();
    assert_eq!(again.save(&buyer.folder.path().join("bundle.json")).unwrap(), first);
    assert_eq!((node.nonces().len(), buyer.pending().len()), (1, 0));
}

#[tokio::test]
async fn every_retry_sends_the_same_short_lived_authorization() {
    let steps = [
        Step::Refuse(503, "settlement_pending"),
        Step::HangUp,
        Step::Refuse(429, "busy"),
        Step::Refuse(504, ""),
    ];
    let (node, buyer) = (Node::start(Some(1_000), &steps), Buyer::new());
    assert_eq!(
        buyer.client.generate(prompt(&node)).await.unwrap().finish().unwrap().output.text,
        TEXT
    );
    assert_eq!((node.nonces().len(), node.authorizations()), (5, 1));

    let signed = node.calls().pop().unwrap().payment.unwrap();
    let valid_before: u64 =
        signed["payload"]["authorization"]["validBefore"].as_str().unwrap().parse().unwrap();
    assert!(valid_before <= vin_support::now() + 600, "the node asked for a day");
}

#[tokio::test]
async fn nothing_is_signed_for_a_high_price() {
    let (dear, buyer) = (Node::start(Some(10_001), &[]), Buyer::new());
    assert!(matches!(buyer.fails(prompt(&dear)).await, Error::Offer(_)));
    assert_eq!((dear.authorizations(), buyer.pending().len()), (0, 0));
}

#[tokio::test]
async fn what_cannot_be_saved_is_not_sent() {
    let (node, buyer) = (Node::start(Some(1), &[]), Buyer::new());
    std::fs::write(buyer.folder.path().join("pending"), "in the way").unwrap();
    assert!(matches!(buyer.fails(prompt(&node)).await, Error::Journal(JournalError::Io { .. })));
    assert_eq!(node.authorizations(), 0);
}

#[tokio::test]
async fn a_refused_authorization_is_replaced_only_once_it_has_expired() {
    let refused = Step::Refuse(402, "insufficient_funds");
    let steps = [refused, refused, Step::Refuse(404, "no_route"), refused];
    let (node, buyer) = (Node::start(Some(1_000), &steps), Buyer::new());
    for _ in 0..2 {
        assert!(matches!(buyer.fails(prompt(&node)).await, Error::Unfinished(_)));
    }
    buyer.edit_saved(|saved| saved["payment"]["valid_before"] = json!(vin_support::now() - 61));
    assert!(
        matches!(buyer.fails(prompt(&node)).await, Error::Unfinished(_)),
        "a proxy's 404 settles nothing"
    );
    assert_eq!(node.authorizations(), 1);

    buyer.client.generate(prompt(&node)).await.unwrap().finish().unwrap();
    assert_eq!((node.authorizations(), buyer.pending().len()), (2, 0));
}

#[tokio::test]
async fn a_journal_from_a_newer_release_stops_a_second_payment() {
    let (node, buyer) =
        (Node::start(Some(1_000), &[Step::Refuse(500, "generation_failed")]), Buyer::new());
    buyer.fails(prompt(&node)).await;
    buyer.edit_saved(|saved| saved["schema"] = json!("vin.pending.v9"));
    assert!(buyer.fails(prompt(&node)).await.to_string().contains("needs a newer release"));
    assert_eq!(node.authorizations(), 1);
}

#[tokio::test]
async fn a_rejected_reply_is_handed_over_and_a_retry_does_not_pay_again() {
    for (step, reason) in [
        (Step::EditText, "output_hash_mismatch"),
        (Step::NameOtherNonce, "payment_mismatch"),
        (Step::NameOtherAmount, "payment_mismatch"),
        (Step::NameNoPayment, "payment_mismatch"),
    ] {
        let (node, buyer) = (Node::start(Some(1_000), &[step]), Buyer::new());
        let Error::Rejected(rejected) = buyer.fails(prompt(&node)).await else {
            panic!("{step:?}")
        };
        assert_eq!(rejected.verdict.failure().unwrap().reason, reason);
        assert_eq!(rejected.bundle.receipt.node_key(), node.key.public());

        buyer.client.resume(&rejected.pending.unwrap()).await.unwrap().finish().unwrap();
        assert_eq!(node.authorizations(), 1);
    }
}

#[tokio::test]
async fn a_page_in_place_of_the_reply_leaves_the_purchase_open() {
    let (node, buyer) = (Node::start(Some(1_000), &[Step::Page]), Buyer::new());
    assert!(
        matches!(buyer.fails(prompt(&node)).await, Error::Unfinished(open) if matches!(open.cause, Error::Malformed(_)))
    );
    buyer.client.generate(prompt(&node)).await.unwrap().finish().unwrap();
    assert_eq!(node.authorizations(), 1);
}

#[tokio::test]
async fn a_reply_bought_earlier_is_delivered_and_says_so() {
    let steps = [Step::NameOtherNonce, Step::Refuse(500, "oops"), Step::Expired];
    let (node, buyer) = (Node::start(Some(1_000), &steps), Buyer::new());
    let earlier = buyer.client.generate(named(&node)).await.unwrap();
    assert!(earlier.verdict().notes().concat().contains("an earlier authorization"));
    earlier.finish().unwrap();
    buyer.fails(prompt(&node)).await;
    buyer.edit_saved(|saved| saved["payment"]["signed_at"] = json!(vin_support::now() - 7_200));
    let late = buyer.client.generate(prompt(&node)).await.unwrap();
    assert_eq!(late.verdict().check("time"), Check::NotChecked);
    assert!(late.verdict().notes().concat().contains("has expired"));
}

#[tokio::test]
async fn a_receipt_that_is_older_than_its_payment_is_rejected_expired_or_not() {
    for step in [Step::Expired, Step::Backdated] {
        let (node, buyer) = (Node::start(Some(1_000), &[step]), Buyer::new());
        let Error::Rejected(rejected) = buyer.fails(prompt(&node)).await else {
            panic!("{step:?}")
        };
        assert_eq!(rejected.verdict.check("time"), Check::Fail);
        assert!(rejected.to_string().contains("before you signed its payment"), "{rejected}");
    }
}

#[tokio::test]
async fn a_node_with_another_key_does_not_get_the_prompt() {
    for price in [None, Some(1)] {
        let (node, buyer) = (Node::start(price, &[]), Buyer::new());
        let order = prompt(&node).signed_by(SecretKey::generate().unwrap().public());
        assert!(matches!(buyer.fails(order).await, Error::WrongNode { .. }));
        assert_eq!(node.calls().len(), 0);
    }
}

#[tokio::test]
async fn live_runs_do_not_take_each_others_purchases() {
    let (node, buyer) = (Node::start(Some(1_000), &[]), Buyer::new());
    let first = buyer.client.generate(prompt(&node)).await.unwrap();
    let second = buyer.client.generate(prompt(&node)).await.unwrap();
    assert_ne!(first.bundle().request, second.bundle().request);

    let _held = buyer.client.generate(named(&node)).await.unwrap();
    assert!(matches!(buyer.fails(named(&node)).await, Error::Journal(JournalError::Busy(_))));
    assert_eq!(node.authorizations(), 3);
}

#[tokio::test]
async fn an_order_can_be_spawned() {
    let (node, buyer) = (Node::start(None, &[Step::Refuse(429, "rate_limited")]), Buyer::new());
    let (client, order) = (buyer.client.clone(), prompt(&node));
    let generation =
        tokio::spawn(async move { client.generate(order).await }).await.unwrap().unwrap();
    assert_eq!((generation.settlement(), node.calls().len()), (None, 2));
    assert!(!buyer.folder.path().join("pending").exists(), "a free call needs no journal");
}

#[tokio::test]
async fn transport_failures_are_told_apart() {
    let call = async |steps: &[Step], limit, timeout| {
        let (node, transport) =
            (Node::start(None, steps), Transport::new().unwrap().max_reply_bytes(limit));
        transport
            .generate(
                &node.url,
                prompt(&node).request().as_json().to_string().into(),
                None,
                timeout,
            )
            .await
    };
    assert_eq!(
        call(&[Step::Hang], 999, Duration::from_millis(200)).await.unwrap_err(),
        TransportError::TimedOut
    );
    assert_eq!(call(&[], 99, MINUTE).await.unwrap_err(), TransportError::TooLarge(99));
    assert!(matches!(call(&[Step::HangUp], 999, MINUTE).await, Err(TransportError::Broken(_))));
    let redirect = call(&[Step::Refuse(307, "moved")], 999, MINUTE).await;
    assert!(matches!(redirect, Ok(Answer::Refused(refusal)) if refusal.status == 307));

    // Bound and not listening, so the port is dead and stays ours.
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let dead = format!("http://{}", socket.local_addr().unwrap()).parse().unwrap();
    assert!(matches!(
        Transport::new().unwrap().health(&dead, MINUTE).await,
        Err(TransportError::Unreachable(_))
    ));
}
