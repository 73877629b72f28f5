//! What co/core and a PDS can do wrong, and that the agent pays for none of it.

use std::time::Duration;

use serde_json::Value;
use vin_tests::binaries::vectors;
use vin_tests::cocore::{Act, Cocore, PdsFault};

use crate::Shop;

/// cocore issue 201.
#[tokio::test]
async fn an_answer_cut_short_is_not_charged_or_sent_again() {
    let cocore = Cocore::start().await;
    let shop = Shop::open(cocore.node());
    cocore.next(Act::Garble(|stream| stream.split_inclusive("\n\n").take(2).collect()));
    shop.fails("cut short").await;
    cocore.next(Act::Garble(|stream| stream.replace("va ", "")));
    shop.fails("output-commitment-mismatch").await;
    assert_eq!(cocore.calls().len(), 2);
}

#[tokio::test]
async fn a_long_silence_is_waited_out_up_to_the_operators_deadline() {
    let cocore = Cocore::start().await;
    cocore.next(Act::Silence(Duration::from_secs(2)));
    Shop::open(cocore.node()).sells().await;
    cocore.next(Act::Silence(Duration::from_secs(3600)));
    Shop::open(cocore.node().flags(["--backend-timeout", "1s"])).fails("no answer within").await;
}

/// cocore pull 24, where a 30 s idle timer killed healthy jobs.
#[tokio::test]
#[ignore = "needs 35 seconds"]
async fn a_provider_silent_for_over_half_a_minute_is_still_heard() {
    let cocore = Cocore::start().await;
    cocore.next(Act::Silence(Duration::from_secs(33)));
    Shop::open(cocore.node()).sells().await;
}

/// cocore pull 139.
#[tokio::test]
async fn a_tool_call_that_ends_in_stop_is_not_sold_as_text() {
    let cocore = Cocore::start().await;
    cocore.next(Act::Garble(|stream| {
        stream.replace(r#""delta":{}"#, r#""delta":{"tool_calls":[{"id":"1"}]}"#)
    }));
    Shop::open(cocore.node()).fails("tool call").await;
}

/// cocore pulls 145 and 147. The double's attestation is always in the older form.
#[tokio::test]
async fn records_stored_in_another_form_than_was_signed_still_sell() {
    let cocore = Cocore::start().await;
    let reply = Shop::open(cocore.node()).sells().await;
    let records = &reply["proof_bundle"]["cocore"]["records"];
    assert!(records["receipt"]["value"]["$type"].is_string());
    assert!(records["attestation"]["value"]["mdaCertChain"].is_null());
}

/// cocore issue 103, and the other ways in which a 200 is a failure.
#[tokio::test]
async fn a_200_that_is_really_a_failure_costs_the_agent_nothing() {
    let cocore = Cocore::start().await;
    let shop = Shop::open(cocore.node());
    shop.sells().await;
    let unsigned_refusal = |stream: String| {
        stream.replace("Bonjour,", "[cocore provider] busy").replace("receiptUri", "x")
    };
    let cases = [
        (Act::ReuseReceipt, "input-commitment-mismatch"),
        (Act::Garble(unsigned_refusal), "refusal or an engine error"),
        (
            Act::Answer("[cocore provider] engine error: out of memory".into()),
            "refusal or an engine error",
        ),
        (Act::FailPartWay, "tokens-estimated"),
        (Act::Garble(|stream| stream.replace("receiptUri", "x")), "no receipt"),
        (Act::Missign(|receipt| receipt["price"]["amount"] = 100_001.into()), "price-over-ceiling"),
        (Act::Substitute(|job| job["model"] = "smaller/model".into()), "another model"),
        (Act::Substitute(|job| job["max_tokens"] = 5.into()), "another max_tokens"),
        (Act::Answer(" ".into()), "answer is empty"),
        (Act::Refuse(502, "advisor_transport"), "advisor_transport"),
    ];
    for (sent, (act, cause)) in (2..).zip(cases) {
        cocore.next(act);
        shop.fails(cause).await;
        assert_eq!(cocore.calls().len(), sent, "{cause} was sent again");
    }
    cocore.next(Act::Refuse(503, "no_providers_connected"));
    shop.sells().await;
    cocore.next(Act::FailPartWay);
    Shop::open(cocore.node().flags(["--cocore-allow-estimated-tokens"])).sells().await;
}

#[tokio::test]
async fn a_pds_that_is_down_missing_the_record_or_sending_too_much_costs_the_agent_nothing() {
    let cocore = Cocore::start().await;
    let shop = Shop::open(cocore.node());
    let cases = [
        (PdsFault::Missing("attestation"), "could not read the attestation"),
        (PdsFault::Missing("receipt"), "could not read the receipt"),
        (PdsFault::Missing("job"), "could not read the job"),
        (PdsFault::Down, "502"),
        (PdsFault::Flood, "larger than"),
        (PdsFault::BadProof, "repo-proof-invalid"),
    ];
    for (fault, cause) in cases {
        cocore.set_pds_fault(Some(fault));
        shop.fails(cause).await;
    }
    let harmless = [
        PdsFault::Lag,
        PdsFault::Missing("provider"),
        PdsFault::Missing("paymentAuthorization"),
        PdsFault::PageForProof,
    ];
    for fault in harmless {
        cocore.set_pds_fault(Some(fault));
        shop.sells().await;
    }
    assert_eq!(
        cocore.calls().len(),
        cases.len() + harmless.len(),
        "reading again must not run the job again"
    );
    cocore.set_pds_fault(Some(PdsFault::HugeNumber));
    Shop::open(cocore.node()).fails("too odd for a bundle").await;
}

#[tokio::test]
async fn a_slow_pds_is_given_up_on() {
    let cocore = Cocore::start().await;
    cocore.set_pds_fault(Some(PdsFault::Hang));
    Shop::open(cocore.node().flags(["--pds-timeout", "500ms"])).fails("timed out").await;
}

#[tokio::test]
async fn a_did_document_cannot_lead_the_node_to_a_private_address() {
    let cocore = Cocore::start().await;
    Shop::open(cocore.guarded_node()).fails("--allow-private-network").await;
    assert_eq!(cocore.pds_reads(), [format!("/{}", cocore.provider())]);
}

#[tokio::test]
#[ignore = "needs the co/core vectors"]
async fn of_cocores_recorded_replies_only_the_signed_answers_are_sold() {
    let cases: Vec<Value> = serde_json::from_slice(
        &std::fs::read(vectors("cocore/generated/chat-responses.json")).unwrap(),
    )
    .unwrap();
    assert_eq!(cases.len(), 7);
    let cocore = Cocore::start().await;
    let shop = Shop::open(cocore.node());
    for (case, form) in cases.iter().flat_map(|case| [(case, "buffered"), (case, "streamed")]) {
        let (name, answer) = (case["name"].as_str().unwrap(), "Bonjour, ça va ?");
        let reasoning = (name == "reasoning").then(|| "Think.".to_owned());
        cocore.next(Act::Replay {
            reply: case[form].clone(),
            answer: answer.to_owned(),
            reasoning,
        });
        match name {
            "ok" | "reasoning" => assert_eq!(shop.sells().await["output"]["clean_text"], answer),
            "tool-call" => shop.fails("tool call").await,
            "no-receipt" => shop.fails("no receipt").await,
            "provider-refusal" => shop.fails("refusal").await,
            "unknown-model" => shop.fails("model_not_found").await,
            _ => shop.fails("advisor_transport").await,
        }
    }
}
