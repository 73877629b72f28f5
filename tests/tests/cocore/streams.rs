//! Words that go out before their records are there, and how an answer is said to end.

use serde_json::{Value, json};
use vin_chat::Dialect;
use vin_tests::binaries::vin_verify;
use vin_tests::chat::{ask, body, every_form, last, verified, with};
use vin_tests::cocore::{Act, Cocore};
use vin_tests::facilitator::Step;
use vin_tests::node::request;

use crate::{Shop, pro_bono};

const CHAT: &str = "/v1/chat/completions";

async fn read_until(stream: &mut reqwest::Response, words: &str) -> String {
    let mut seen = Vec::new();
    while !String::from_utf8_lossy(&seen).contains(words) {
        seen.extend(stream.chunk().await.unwrap().expect(words));
    }
    String::from_utf8(seen).unwrap()
}

fn held(answer: &str) -> Act {
    Act::Hold(Box::new(Act::Answer(answer.to_owned())))
}

#[tokio::test]
async fn words_come_before_the_provider_has_ended_and_the_receipt_after() {
    let cocore = Cocore::start().await;
    let (node, shop) = (cocore.node().start(), Shop::open(cocore.node().flags(["--allow-credit"])));
    for dialect in Dialect::ALL {
        let asked = body(dialect, "Hi", true);
        let free = node.request(dialect.route()).json(&asked);
        for call in [free, shop.paying(dialect.route(), &asked).await] {
            cocore.next(held("<think>Hm, so.</think>\n Low tide"));
            let mut stream = call.send().await.unwrap();
            let start = read_until(&mut stream, "tide").await;
            assert!(!start.contains("x_vin"), "{start}");
            cocore.release();
            let bundle = verified(&(start + &stream.text().await.unwrap()));
            assert_eq!(bundle["output"]["clean_text"], " Low tide");
            assert_eq!(vin_verify(&bundle, &["--require", "provider_answer"])["valid"], true);
        }
    }
    assert_eq!(shop.facilitator.charges().len(), 3);
}

#[tokio::test]
async fn a_stream_whose_records_fail_ends_in_an_error_with_no_receipt_and_no_charge() {
    let cocore = Cocore::start().await;
    let shop = Shop::open(cocore.node().flags(["--allow-credit"]));
    let cases = [
        (Act::Garble(|stream| stream.replace("va ", "")), "output-commitment-mismatch"),
        (Act::Garble(|stream| stream.replace("receiptUri", "x")), "no receipt"),
        (Act::FailPartWay, "tokens-estimated"),
    ];
    for (dialect, (act, cause)) in Dialect::ALL.into_iter().zip(cases) {
        cocore.next(Act::Hold(Box::new(act)));
        let call = shop.paying(dialect.route(), &body(dialect, "Hi", true)).await;
        let mut stream = call.send().await.unwrap();
        read_until(&mut stream, "Bonjo").await;
        cocore.release();
        let end = stream.text().await.unwrap();
        assert!(last(&end)["error"].to_string().contains(cause), "{end}");
        assert!(!end.contains("x_vin"), "{end}");
    }
    assert_eq!(shop.facilitator.calls(Step::Settle), 0);
}

#[tokio::test]
async fn a_stream_that_is_still_written_at_the_deadline_is_not_signed_or_charged() {
    let cocore = Cocore::start().await;
    let shop = Shop::open(cocore.node().flags(["--allow-credit", "--backend-timeout", "2s"]));
    cocore.next(Act::Ramble);
    let reply = shop.pay(CHAT, &body(Dialect::Chat, "Hi", true)).await.text;
    assert!(reply.contains("no answer within"), "{reply}");
    assert!(!reply.contains("x_vin"), "{reply}");
    assert_eq!(shop.facilitator.calls(Step::Settle), 0);
}

#[tokio::test]
async fn a_buyer_who_hangs_up_gets_the_verified_answer_on_asking_again_and_pays_once() {
    let cocore = Cocore::start().await;
    let shop = Shop::open(cocore.node().flags(["--allow-credit"]));
    let call = shop.paying(CHAT, &body(Dialect::Chat, "Hi", true)).await;
    cocore.next(held("Low tide"));
    read_until(&mut call.try_clone().unwrap().send().await.unwrap(), "tide").await;
    assert_eq!(shop.facilitator.calls(Step::Settle), 0);
    cocore.release();
    let bundle = verified(&call.send().await.unwrap().text().await.unwrap());
    assert_eq!(vin_verify(&bundle, &["--require", "provider_answer"])["valid"], true);
    assert_eq!((shop.facilitator.charges().len(), cocore.calls().len()), (1, 1));
}

#[tokio::test]
async fn reasoning_is_streamed_and_signed_only_as_a_verifier_will_read_it() {
    let cocore = Cocore::start().await;
    let node = cocore.node().start();
    let replay = |answer: &str, is_reasoning_first: bool| {
        let mut deltas = [json!({"content": answer}), json!({"reasoning_content": "Hm."})];
        deltas.rotate_left(is_reasoning_first.into());
        let frames = deltas.map(|delta| json!({"choices": [{"delta": delta}]}));
        let end =
            json!({"choices": [{"finish_reason": "stop"}], "x_cocore": {"receiptUri": "at://"}});
        let [first, second] = frames;
        let body = format!("data: {first}\n\ndata: {second}\n\ndata: {end}\n\ndata: [DONE]\n\n");
        let reply =
            json!({"status": 200, "headers": {"content-type": "text/event-stream"}, "body": body});
        Act::Replay { reply, answer: answer.to_owned(), reasoning: Some("Hm.".to_owned()) }
    };
    let tagged = "<think>So.</think>Low tide";
    for dialect in Dialect::ALL {
        for (answer, is_reasoning_first) in [(tagged, true), ("Low tide", false)] {
            cocore.next(replay(answer, is_reasoning_first));
            let bundle = verified(&ask(&node, dialect, "Hi", true).await.text);
            assert_eq!(bundle["output"]["clean_text"], answer);
        }
        cocore.next(replay(tagged, false));
        let reply = ask(&node, dialect, "Hi", true).await.text;
        assert!(last(&reply)["error"].to_string().contains("did not come in the order"), "{reply}");
    }
}

#[tokio::test]
async fn a_providers_notice_is_never_streamed() {
    let cocore = Cocore::start().await;
    let node = cocore.node().start();
    for dialect in Dialect::ALL {
        cocore.next(Act::Answer(" [cocore provider] engine error: secret".into()));
        let answer = ask(&node, dialect, "Hi", true).await;
        assert!(answer.text.contains("refusal or an engine error"), "{}", answer.text);
        assert!(!answer.text.contains("[cocore"));
        assert!(!answer.text.contains("secret"));
    }
    for lookalike in ["[cocore ", "[cocore is a network]"] {
        cocore.next(Act::Answer(lookalike.into()));
        let bundle = verified(&ask(&node, Dialect::Chat, "Hi", true).await.text);
        assert_eq!(bundle["output"]["clean_text"], lookalike);
    }
}

/// What each dialect's reply, or its stream, says of the end.
fn finish(dialect: Dialect, reply: &str) -> Value {
    let places: &[&str] = match dialect {
        Dialect::Chat => &["/choices/0/finish_reason"],
        Dialect::Responses => &["/status", "/response/status"],
        _ => &["/stop_reason", "/delta/stop_reason"],
    };
    let stated = |event: &Value| places.iter().find_map(|place| event.pointer(place).cloned());
    vin_tests::chat::events(reply).iter().rev().find_map(stated).unwrap()
}

#[tokio::test]
async fn stop_is_reported_only_where_a_cut_would_show() {
    let cocore = Cocore::start().await;
    let node = cocore.node().flags(["--cocore-allow-estimated-tokens"]).start();
    let cases = [
        (pro_bono(), "unknown", [json!("unknown"), json!("incomplete"), Value::Null]),
        (
            Act::Missign(|receipt| receipt["tokens"]["out"] = 0.into()),
            "unknown",
            [json!("unknown"), json!("incomplete"), Value::Null],
        ),
        (Act::FailPartWay, "unknown", [json!("unknown"), json!("incomplete"), Value::Null]),
        (Act::Answer("Hi".into()), "stop", [json!("stop"), json!("completed"), json!("end_turn")]),
    ];
    for (act, signed, [chat, responses, messages]) in cases {
        for (dialect, is_streamed) in every_form() {
            cocore.next(act.clone());
            let reply = ask(&node, dialect, "Hi", is_streamed).await.text;
            assert_eq!(verified(&reply)["proof_bundle"]["provenance"]["finish_reason"], signed);
            let shown = match dialect {
                Dialect::Chat => &chat,
                Dialect::Responses => &responses,
                _ => &messages,
            };
            assert_eq!(finish(dialect, &reply), *shown, "{reply}");
        }
        cocore.next(act);
        let bundle = node.bundle(&request("Hi")).await;
        assert_eq!(bundle["proof_bundle"]["provenance"]["finish_reason"], signed);
    }
    let limited = with(body(Dialect::Chat, "Hi", false), json!({"max_tokens": 3}));
    assert_eq!(finish(Dialect::Chat, &node.post(CHAT, &limited).await.text), "length");
    cocore.next(Act::Missign(|receipt| receipt["params"]["maxTokens"] = 3.into()));
    assert_eq!(finish(Dialect::Chat, &ask(&node, Dialect::Chat, "Hi", false).await.text), "length");

    cocore.next(pro_bono());
    let mut reply = ask(&node, Dialect::Chat, "Hi", false).await.json;
    reply["choices"][0]["finish_reason"] = "stop".into();
    assert_eq!(vin_verify(&reply, &[])["valid"], false);
}
