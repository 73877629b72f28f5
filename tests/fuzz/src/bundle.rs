//! Bundles: as someone in between changes them, and as a node signs them for any request.

use std::sync::LazyLock;

use serde_json::{Value, json};
use vin_core::json::{canonical, parse};
use vin_core::{
    ActionRequest, Check, Digest, Nonce, Provenance, ReceiptDraft, SecretKey, clean_text, manifest,
};
use vin_policies::{COMPOSE_POST, GENERIC, Policies};
use vin_verify::{At, Verifier};

use crate::saved::shown;
use crate::{NOW, bytes, key, same};

pub(crate) static VERIFIER: LazyLock<Verifier> = LazyLock::new(|| Verifier::new().unwrap());
static POLICIES: LazyLock<Policies> = LazyLock::new(|| Policies::built_in().unwrap());
static GENUINE: LazyLock<[Value; 2]> = LazyLock::new(|| {
    let chat = json!({"messages": [{"role": "user", "content": "Name a tide."}]});
    [(COMPOSE_POST, json!({"topic": "tides", "more": [1, null, 0.5]})), (GENERIC, chat)].map(
        |(policy, inputs)| {
            let request =
                ActionRequest::new(policy, POLICIES.get(policy).unwrap().action_type(), inputs)
                    .and_then(|request| request.with("request_id", policy))
                    .and_then(|request| {
                        request
                            .with("constraints", json!({"max_chars": 280, "style_tags": ["dry"]}))
                    })
                    .and_then(|request| {
                        request.with(
                            "llm",
                            json!({"provider": "p", "model_id": "m", "params": {"seed": 1}}),
                        )
                    });
            issue(&request.unwrap(), "Neap, à l’aube.", "m", key()).unwrap()
        },
    )
});

/// What an honest node answers, if a policy admits the request.
fn issue(request: &ActionRequest, text: &str, model: &str, key: &SecretKey) -> Option<Value> {
    let policy = POLICIES.get(request.policy_id())?;
    let provenance =
        Provenance::new("local", model, policy.hash(), policy.admit(request).ok()?.prompt.hash());
    let nonce = Nonce::from_bytes([1; 16]);
    let output = manifest::attach(clean_text(text, 280), &nonce, key);
    let payment = json!({"amount": "1000", "payer": "0x01", "transaction": "0xab"});
    let draft = ReceiptDraft::new(request, &output, nonce).paid("x402", "0xab", &payment);
    let receipt = draft.attested("dstack", Digest::of("report"), "00").sign(key, NOW, NOW + 600);
    let proof = json!({"provenance": provenance.sign(&receipt, key), "payment": payment});
    Some(json!({"request": request, "output": output, "receipt": receipt, "proof_bundle": proof}))
}

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let [post, chat] = &*GENUINE;
    let mut stripped = post.clone();
    stripped["output"]["text"] = post["output"]["clean_text"].clone();
    let completion =
        json!({"choices": [{"message": {"content": chat["output"]["text"]}}], "x_vin": chat});
    [post, &stripped, &completion].map(bytes).into()
}

pub(crate) fn run(input: &[u8]) -> bool {
    let Ok(document) = parse(input) else { return false };
    let (verdict, bundle) =
        VERIFIER.verify_and_read(document.clone(), Some(key().public()), At::Unix(NOW));
    assert_eq!(verdict.is_valid(), verdict.checks().all(|(_, check)| check != Check::Fail));
    let content = shown(&verdict, bundle.as_ref());
    let Some(bundle) = bundle else { return false };

    // The text is the model's name too, so that a node signs any name.
    let text = &bundle.output.clean_text;
    if let Some(honest) = issue(&bundle.request, text, text, &SecretKey::from_seed(&[8; 32])) {
        let (verdict, honest) = VERIFIER.verify_and_read(honest, None, At::Unix(NOW));
        shown(&verdict, honest.as_ref());
        assert!(
            verdict.is_valid() && verdict.check("prompt") == Check::Pass,
            "an honest answer fails: {verdict:?}"
        );
    }
    let Some(content) = content else { return false };

    let found = json!(bundle);
    let seed = GENUINE
        .iter()
        .find(|seed| seed["receipt"]["sig"] == found["receipt"]["sig"])
        .expect("a forgery");
    let receipt =
        seed["receipt"].as_object().unwrap().iter().filter(|(name, _)| *name != "version");
    for (name, value) in receipt {
        match value.as_object() {
            Some(part) => {
                part.iter().for_each(|(key, value)| same(&found["receipt"][name][key], value))
            }
            None => same(&found["receipt"][name], value),
        }
    }
    for pointer in
        ["/request/inputs", "/request/constraints", "/request/llm/params", "/output/clean_text"]
    {
        same(found.pointer(pointer).unwrap(), seed.pointer(pointer).unwrap());
    }
    assert_eq!(seed["output"]["clean_text"], content.text);
    for proof in ["provenance", "payment"] {
        let intact =
            canonical(&found["proof_bundle"][proof]) == canonical(&seed["proof_bundle"][proof]);
        assert_eq!(verdict.check(proof) == Check::Pass, intact, "{proof}");
    }
    assert_eq!(
        manifest::strip(&bundle.output.text).trim_end_matches('\u{feff}'),
        bundle.output.clean_text
    );
    if let Some(shown) = document.pointer("/choices/0/message/content") {
        assert!(
            *shown == bundle.output.text || *shown == bundle.output.clean_text,
            "the completion shows {shown}"
        );
    }
    assert_eq!(verdict.check("attestation"), Check::NotChecked);
    true
}
