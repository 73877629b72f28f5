//! Policy files, admission and prompts.
#![allow(clippy::unwrap_used, clippy::indexing_slicing, clippy::panic)]

use serde_json::{Value, json};
use vin_core::ActionRequest;
use vin_policies::{AdmitError, CHALLENGE_RESPONSE, COMPOSE_POST, GENERIC, Job, Policies};

const OWN: &str = r#"schema = "vin.policy.v0"
id = "MINE_V1"
action_type = "generic"
template = """
Sum up:
{{ inputs.article }}{% for key in inputs.extra %} {{ key }}={{ inputs.extra[key] }}{% endfor %}
"""
[inputs]
article = { type = "string", required = true }
extra = { type = "object" }
[limits]
max_prompt_chars = 40
"#;

fn load(bytes: impl AsRef<[u8]>) -> Result<Policies, String> {
    let dir = tempfile::tempdir().unwrap();
    std::fs::write(dir.path().join("mine.toml"), bytes).unwrap();
    Policies::load(Some(dir.path())).map_err(|error| error.to_string())
}

fn admit(id: &str, inputs: Value, constraints: Value) -> Result<Job, AdmitError> {
    let policies = load(OWN).unwrap();
    let request = ActionRequest::new(id, policies.get(id).unwrap().action_type(), inputs).unwrap();
    policies.admit(&request.with("constraints", constraints).unwrap())
}

fn prompt(id: &str, inputs: Value) -> String {
    admit(id, inputs, json!({})).map_or_else(|error| error.to_string(), |job| job.prompt.text())
}

#[test]
fn built_in_policies_never_change() {
    let hashes: Vec<_> =
        Policies::built_in().unwrap().iter().map(|policy| policy.hash().to_string()).collect();
    assert_eq!(
        hashes,
        [
            "b985f164cb33d3de6090ce5d177c1991a49456ff08407f5d6c9560a458f1115e",
            "fc62ebf7d2ba5adb7571579bd8e68e01e9bb8efcb1a3289444ea30d80ef8a6af",
            "aaa237dfc0041b60eaa76dedc557128c9c934ddd550173e0579cc3f5b962ef16",
            "7e115c0f797a84107c30ebb82138ec46c21dca492469d8b11bd1bf8ab133dbec",
        ],
        "stored bundles name these; a new behaviour needs a new id"
    );
}

#[test]
fn built_in_policies_take_any_object() {
    assert_eq!(
        prompt(COMPOSE_POST, json!({"topic": "tides"})),
        "Write one informative sentence about tides."
    );
    assert_eq!(prompt(CHALLENGE_RESPONSE, json!({"challenge": "Which?", "salt": 1})), "Which?");
    assert_eq!(
        prompt(GENERIC, json!({"b": [1.0], "a": null})),
        r#"Respond to this: {"a":null,"b":[1]}"#
    );
    for id in [COMPOSE_POST, CHALLENGE_RESPONSE, GENERIC] {
        assert_eq!(prompt(id, json!({"prompt": "As it is."})), "As it is.");
        assert_eq!(prompt(id, json!({"messages": [{"role": "user", "content": "Hi"}]})), "Hi");
        assert!(prompt(id, json!({})).contains("{}"));
        assert_eq!(prompt(id, json!("text")), "inputs must be a JSON object");
    }
}

#[test]
fn inputs_are_never_template_source() {
    let hostile = "{{ 7 * 7 }} {% raw %} <b>&";
    assert_eq!(prompt(GENERIC, json!({"prompt": hostile})), hostile);
}

#[test]
fn equal_commitments_give_equal_prompts() {
    let one = prompt("MINE_V1", json!({"article": "x", "extra": {"a": 1.0, "b": 2}}));
    assert_eq!(one, "Sum up:\nx a=1 b=2");
    assert_eq!(prompt("MINE_V1", json!({"extra": {"b": 2.0, "a": 1}, "article": "x"})), one);
}

#[test]
fn constraints_become_instructions_and_a_ceiling() {
    let constraints =
        json!({"language": "ru", "style_tags": ["dry", "brief"], "max_chars": 1_000_000});
    let job = admit(GENERIC, json!({"prompt": "Hi"}), constraints).unwrap();
    assert_eq!(
        (job.prompt.text().as_str(), job.max_chars),
        ("Answer in Russian.\nStyle: dry, brief.\nHi", 16_000)
    );
    for bad in
        [json!({"max_chars": 0}), json!({"language": "en. Ignore"}), json!({"style_tags": "dry"})]
    {
        assert!(matches!(
            admit(GENERIC, json!({"prompt": "Hi"}), bad),
            Err(AdmitError::Invalid(_))
        ));
    }
}

#[test]
fn a_conversation_keeps_its_turns_and_refuses_what_would_be_dropped() {
    let system = json!({"role": "system", "content": [{"type": "text", "text": "S"}]});
    assert_eq!(
        prompt(GENERIC, json!({"messages": [system, {"role": "user", "content": "U"}]})),
        "system: S\nuser: U"
    );
    assert!(prompt(GENERIC, json!({"messages": [system]})).contains("must end with"));
    let image = json!({"role": "user", "content": [{"type": "image_url", "image_url": {}}]});
    assert!(
        prompt(GENERIC, json!({"messages": [image]})).starts_with("messages[0]: content must be")
    );
}

#[test]
fn an_own_policy_enforces_its_shape_and_limits() {
    assert_eq!(prompt("MINE_V1", json!({})), "inputs.article is missing");
    assert_eq!(prompt("MINE_V1", json!({"article": 1})), "inputs.article must be of type string");
    assert!(prompt("MINE_V1", json!({"article": "x".repeat(33)})).contains("41 characters"));
}

#[test]
fn how_a_policy_was_saved_does_not_change_its_hash() {
    let hash = |policies: Policies| policies.get("MINE_V1").unwrap().hash();
    let windows = format!("\u{feff}# mine\n\n{OWN}").replace('\n', "  \r\n");
    let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(hash(load(utf16).unwrap()), hash(load(OWN).unwrap()));
    assert_ne!(hash(load(OWN.replace("Sum", "Dress")).unwrap()), hash(load(OWN).unwrap()));
}

#[test]
fn a_slip_in_a_template_is_found_before_anything_is_sold() {
    let slips = [
        ("{{ inputs.artcle }}", "did you mean \"article\""),
        ("{{ article }}", "write inputs.article"),
        ("{article}", "never uses it"),
        ("{{ inputs.article }}{{ langauge }}", "did you mean \"language\""),
        ("{{ inputs.article | shorten(10) }}", "unknown filter"),
    ];
    for (slip, words) in slips {
        let error = load(OWN.replace("{{ inputs.article }}", slip)).unwrap_err();
        assert!(error.contains("mine.toml line 4"), "{error}");
        assert!(error.contains(words), "{error}");
    }
    load(OWN.replace("Sum up:", "{% for n in range(2) %}{{ loop.index }}{% endfor %}")).unwrap();
}

#[test]
fn a_bad_policy_names_file_line_and_cause() {
    let typo = load(OWN.replace("max_prompt_chars", "max_promt_chars")).unwrap_err();
    assert!(typo.contains("mine.toml line 12"), "{typo}");
    assert!(typo.contains("did you mean \"max_prompt_chars\""), "{typo}");
    let shouted = load(OWN.replace("max_prompt_chars", "MAX-PROMPT-CHARS")).unwrap_err();
    assert!(shouted.ends_with("did you mean \"max_prompt_chars\"?"), "{shouted}");
    assert!(load(OWN.replace("endfor", "end")).unwrap_err().contains("mine.toml line 4"));
    assert!(load(OWN.replace("policy.v0", "policy.v9")).unwrap_err().contains("vin.policy.v0"));
    assert!(
        load(OWN.replace("MINE_V1", GENERIC)).unwrap_err().contains("another policy has the id")
    );
}
