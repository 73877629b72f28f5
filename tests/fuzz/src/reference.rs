//! A reference server's replies, as llama.cpp and vLLM give them.

use std::sync::{LazyLock, Mutex};
use std::time::Duration;

use serde_json::{Value, json};
use vin_chat::Dialect;
use vin_core::{Check, Nonce, Output, Usage};
use vin_policies::Policies;
use vin_reference::sampler::Fixed;
use vin_reference::{Claim, Reference};

use crate::loopback::{URL, answering};
use crate::{assert_printable, bytes};

/// A greedy answer and a seeded one.
static CLAIMS: LazyLock<[Claim; 2]> = LazyLock::new(|| {
    let sampler = Fixed::of_server(&json!({"default_generation_settings": {"params": {}}}));
    [0, 1].map(|temperature| {
        let turn = json!({"role": "user", "content": "Name a tide."});
        let body = json!({"model": "m", "messages": [turn], "temperature": temperature});
        let request = Dialect::Chat.translate(body, "id").unwrap().request;
        let mut stated = Claim::no_provenance();
        stated.usage = Some(Usage::new(2, 2));
        stated.details.extend(sampler.detail());
        sampler.complete(&mut stated.params, Nonce::from_bytes([1; 16]));
        let policies = Policies::built_in().unwrap();
        Claim::unsigned(request, &Output::plain("Neap."), stated, &policies).unwrap()
    })
});

/// The replies in their order: those while it is opened, and those for one answer.
pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let models = |owner| json!({"data": [{"id": "m", "owned_by": owner}]});
    let [prompt, line_break, answer] =
        [&[1, 2][..], &[3], &[3, 4, 5]].map(|tokens| json!({"tokens": tokens}));
    let step = |id| {
        let best = json!({"id": id, "logprob": -0.5, "bytes": [78]});
        let rival = json!({"id": 9, "logprob": -1.0, "bytes": [32, 83]});
        json!({"completion_probabilities": [{"top_logprobs": [best, rival]}]})
    };
    let llama = json!({
        "open": [models("llamacpp"), {"model_path": "m.gguf"}, line_break],
        "measure": [{"prompt": "p"}, prompt, {"content": "p"}, line_break, answer, step(4), step(5)],
    });
    let place =
        |id: &str| json!({id: {"logprob": -0.5, "decoded_token": "N"}, "9": {"logprob": -1.0}});
    let scored =
        json!({"choices": [{"prompt_logprobs": [null, place("2"), place("4"), place("5")]}]});
    let vllm = json!({
        "open": [models("vllm")],
        "measure": [prompt, {"prompt": "p"}, line_break, answer, scored],
    });
    [&llama, &vllm].map(bytes).into()
}

/// A reference's own failure never counts for or against a node, and its words are safe to print.
pub(crate) fn run(input: &[u8]) -> bool {
    // Opening loads the system's certificates, so it is not repeated for the same replies.
    static LAST: Mutex<Option<(Value, Reference)>> = Mutex::new(None);
    let Ok(script) = serde_json::from_slice::<Value>(input) else { return false };
    let replies = |part: &str| script[part].as_array().into_iter().flatten().map(bytes);
    let last = LAST.lock().unwrap().take().filter(|(opening, _)| *opening == script["open"]);
    let opened = last.map(|(_, reference)| Ok(reference)).unwrap_or_else(|| {
        let spec = URL.parse().unwrap();
        answering(replies("open"), Reference::open(&spec, Duration::from_secs(10)))
    });
    let Ok(reference) = opened.inspect_err(|error| assert_printable(&error.to_string())) else {
        return false;
    };
    let is_scored = CLAIMS.each_ref().map(|claim| {
        let measure = reference.measure(std::slice::from_ref(claim), || {});
        let measured = answering(replies("measure"), measure);
        let judgement = reference.judge(&measured);
        for finding in [&judgement.together, &judgement.each[0], &measured[0].usage] {
            assert_printable(&finding.detail);
            assert!(measured[0].failure().is_none() || finding.check == Check::NotChecked);
        }
        // A negative margin would cancel those of other answers, and NaN is over no limit.
        let sum = measured[0].margin_sum();
        assert!(sum.is_none_or(|sum| sum >= 0.0), "the margins add up to {sum:?}");
        sum.is_some()
    });
    if reference.outage().is_none() {
        *LAST.lock().unwrap() = Some((script["open"].clone(), reference));
    }
    is_scored.contains(&true)
}
