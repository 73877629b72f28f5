//! What `vin generate` makes of a slip, before it pays.

use serde_json::{Value, json};

use crate::node::{Node, Step, TEXT};
use crate::shell::{Run, Shell};

/// Sends a request under the generic policy, with these members added or replaced.
fn send(node: &Node, members: Value) -> Run {
    let mut request = json!({"policy_id": "G0_GENERIC_V1", "inputs": {"prompt": "Hi"}});
    request.as_object_mut().unwrap().extend(members.as_object().unwrap().clone());
    let shell = Shell::new();
    shell.write("r.json", request.to_string());
    shell.generate(node, "--request r.json")
}

fn warnings(run: &Run) -> Vec<&str> {
    let before_paying = run.err.split("paying").next().unwrap();
    before_paying.lines().filter_map(|line| line.strip_prefix("warning: ")).collect()
}

fn listing(price: Option<u32>, policies: Value) -> std::sync::Arc<Node> {
    let node = Node::start(price, &[]);
    node.policies.lock().unwrap().clone_from(policies.as_array().unwrap());
    node
}

#[test]
fn inputs_that_the_policy_does_not_use_are_named_before_paying() {
    let node = Node::start(Some(1_000), &[]);
    let inputs =
        json!({"prompt": "Sum up:", "text": "Tides.", "system": ["Brief"], "topic": "Sum up:"});
    assert_eq!(
        warnings(&send(&node, json!({"inputs": inputs})).expect(0, TEXT)),
        [
            "the policy G0_GENERIC_V1 does not use \"inputs.text\"",
            "the policy G0_GENERIC_V1 does not use \"inputs.system\"",
            "the policy G0_GENERIC_V1 does not use \"inputs.topic\" beside the other inputs",
        ]
    );
}

#[test]
fn a_request_that_is_used_whole_gets_no_warning() {
    let node = Node::start(Some(1_000), &[]);
    for members in [
        json!({"inputs": {"city": "Oslo", "days": 3}}),
        json!({"inputs": {"prompt": null, "topic": "tides"}}),
        json!({"constraints": {"max_chars": 9}, "llm": {"provider": "p", "params": {"top_k": 1}}}),
    ] {
        assert_eq!(warnings(&send(&node, members).expect(0, TEXT)), [""; 0]);
    }
}

#[test]
fn inputs_of_a_nodes_own_policy_are_held_to_its_listing() {
    let own = json!({"policy_id": "OWN_V1", "inputs": {"properties": {"article": {}}}});
    let node = listing(Some(1_000), json!([own]));
    let run = send(&node, json!({"policy_id": "OWN_V1", "inputs": {"article": "a", "mood": "b"}}));
    assert_eq!(warnings(&run.expect(0, TEXT)), ["the policy OWN_V1 does not list \"inputs.mood\""]);
}

#[test]
fn a_null_or_blank_prompt_is_not_sent() {
    let node = Node::start(Some(1_000), &[]);
    for members in [
        json!({"inputs": {"prompt": null}}),
        json!({"inputs": {"prompt": null, "system": "Be brief."}}),
        json!({"inputs": {"messages": null}}),
        json!({"inputs": {"prompt": " "}, "constraints": {"language": "en"}}),
        json!({"inputs": {"topic": ""}, "policy_id": "P0_COMPOSE_POST_V1"}),
        json!({"inputs": {"challenge": []}, "policy_id": "P1_CHALLENGE_RESP_V1"}),
    ] {
        send(&node, members).expect(2, "the prompt is empty");
    }
    assert_eq!(node.calls().len(), 0);
}

#[test]
fn a_misspelt_key_is_named_and_not_paid_for() {
    let (paid, free) = (Node::start(Some(1_000), &[]), Node::start(None, &[]));
    for (members, meant) in [
        (json!({"constraints": {"maxChars": 9}}), "max_chars"),
        (json!({"constraints": {"style-tags": ["dry"]}}), "style_tags"),
        (json!({"llm": {"params": {"temprature": 0}}}), "temperature"),
        (json!({"llm": {"modelId": "m"}}), "model_id"),
        (json!({"inputs": {"Prompt": "Hi"}}), "prompt"),
        (json!({"LLM": {}}), "llm"),
    ] {
        let hint = format!("did you mean {meant:?}?");
        send(&paid, members.clone()).expect(2, "not paying").expect(2, &hint);
        send(&free, members).expect(0, &hint);
    }
    assert_eq!(paid.authorizations(), 0);
    send(&paid, json!({"inputs": {}, "policy_id": null, "policyId": "P"}))
        .expect(2, "\"policy_id\"?");
}

#[test]
fn a_key_beside_its_place_is_pointed_there() {
    let run = send(&Node::start(Some(1_000), &[]), json!({"constraints": {"temperature": 0}}));
    run.expect(0, "did you mean \"llm.params.temperature\"?");
}

#[test]
fn a_prompt_goes_under_a_policy_that_the_node_lists() {
    let protocols =
        json!([{"policy_id": "P0_COMPOSE_POST_V1"}, {"policy_id": "P1_CHALLENGE_RESP_V1"}]);
    for price in [None, Some(1_000)] {
        let (node, shell) = (listing(price, protocols.clone()), Shell::new());
        shell.generate(&node, "--prompt hi --max-chars 90").expect(0, "using P1_CHALLENGE_RESP_V1");
        let request = &shell.read("bundle.json")["request"];
        assert_eq!(request["action_type"], "challenge_response");
        assert_eq!(request["inputs"], json!({"prompt": "hi"}));
        assert_eq!(request["constraints"], json!({"max_chars": 90}));
        assert_eq!(node.authorizations(), usize::from(price.is_some()));
    }
    let (node, shell) = (listing(None, protocols), Shell::new());
    shell.generate(&node, "--prompt hi --policy G0_GENERIC_V1").expect(2, "policy_not_supported");
    let node = listing(Some(1_000), json!([{"policy_id": "OWN_V1"}]));
    shell.generate(&node, "--prompt hi").expect(2, "--policy one of OWN_V1");
}

#[test]
fn the_url_that_an_openai_client_gets_names_the_node() {
    let (node, shell) = (Node::start(None, &[]), Shell::new());
    shell.run(&format!("generate {}/v1 --prompt hi", node.url)).expect(0, TEXT);
}

#[test]
fn printed_json_escapes_what_could_steer_a_terminal() {
    let node = Node::start(Some(1_000), &[Step::Refuse(500, "generation_failed")]);
    let (shell, prompt) = (Shell::new(), "a\u{9b}2J\u{202e}");
    let words = format!("--prompt {prompt} --out -");
    shell.generate(&node, &words).expect(3, "vin resume");
    shell.run("pending --json").expect(0, r"a\u009b2J\u202e");
    let printed = shell.generate(&node, &words).expect(0, r"a\u009b2J\u202e").out;
    let bundle: Value = serde_json::from_str(&printed).unwrap();
    assert_eq!(bundle["request"]["inputs"]["prompt"], prompt);
}

#[test]
fn a_payers_key_is_read_from_a_file_with_its_quotes() {
    let (node, shell) = (Node::start(Some(1_000), &[]), Shell::new());
    shell.write("key", format!("\u{feff}\"{}\"\r\n", crate::node::PAYER_KEY));
    let mut command = shell.vin(&format!("generate {} --prompt hi", node.url));
    Run::of(command.env_remove("VIN_PAYER_KEY").env("VIN_PAYER_KEY_FILE", "key")).expect(0, "paid");
}
