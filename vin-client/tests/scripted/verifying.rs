//! `vin verify`.

use serde_json::{Value, json};
use vin_core::NodeKey;

use crate::node::{Node, TEXT};
use crate::shell::{Run, Shell};

/// A folder with `b.json` in it, made under this policy, and that bundle.
fn bought(policy: &str) -> (Shell, Value) {
    let shell = Shell::new();
    shell
        .generate(&Node::start(None, &[]), &format!("--prompt hi --policy {policy} --out b.json"))
        .expect(0, "");
    let bundle = shell.read("b.json");
    (shell, bundle)
}

#[test]
fn a_verdict_names_each_link_and_what_broke() {
    let (shell, mut bundle) = bought("G0_GENERIC_V1");
    let key = bundle["receipt"]["node_pubkey"].as_str().unwrap().to_owned();
    shell.run("verify b.json").expect(0, "not checked  signer").expect(0, "anyone can sign");
    shell.run(&format!("verify b.json --node-key {key}")).expect(0, "as expected");
    let hyphenated = NodeKey::from_bytes([0xf8; 32]).to_string();
    assert!(hyphenated.starts_with('-'));
    shell.run(&format!("verify b.json --node-key {hyphenated}")).expect(1, "signer_mismatch");
    shell.run("verify b.json --require settlement").expect(1, "settlement is required");
    shell.run("verify b.json --require setlement").expect(2, "did you mean \"settlement\"");
    shell.run("verify b.json --at 99999999999").expect(1, "--at issued");
    shell.run("verify b.json --at issued").expect(0, "not checked  time");

    bundle["request"]["inputs"]["prompt"] = json!("ho");
    shell.write("b.json", bundle.to_string());
    shell.run("verify b.json").expect(1, "FAIL         request").expect(1, "request.inputs is not");
    let piped = Run::of(
        shell.vin("verify - --json").stdin(std::fs::File::open(shell.path("b.json")).unwrap()),
    );
    assert_eq!(serde_json::from_str::<Value>(&piped.out).unwrap()["reason"], "commitment_mismatch");
}

#[test]
fn unreadable_is_two_and_ambiguous_is_one() {
    let (shell, bundle) = bought("G0_GENERIC_V1");
    shell.run("verify gone.json").expect(2, "gone.json");
    shell.write("x.json", "{\n\"a\": 1,\n}");
    shell.run("verify x.json").expect(2, "x.json").expect(2, "line 3");
    shell.write("x.json", bundle.to_string().replacen('{', "{\"output\": 1,", 1));
    shell.run("verify x.json").expect(1, "schema_invalid");
    let utf16: Vec<u8> =
        format!("\u{feff}{bundle:#}\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect();
    shell.write("x.json", utf16);
    shell.run("verify x.json").expect(0, "valid");
}

#[test]
fn a_bare_reply_is_verified_with_its_request() {
    let (shell, mut reply) = bought("G0_GENERIC_V1");
    let request = reply.as_object_mut().unwrap().remove("request").unwrap().to_string();
    shell.write("reply.json", reply.to_string());
    shell.write("request.json", &request);
    shell.write("other.json", request.replace("\"hi\"", "\"ho\""));
    shell.run("verify reply.json").expect(1, "--request FILE");
    shell.run("verify reply.json --request request.json").expect(0, "pass         request");
    shell.run("verify reply.json --request other.json").expect(1, "commitment_mismatch");
    shell.run("verify b.json --request other.json").expect(2, "leave out --request");
}

#[test]
fn a_saved_reply_without_a_bundle_is_named_for_what_it_is() {
    let shell = Shell::new();
    shell.write("own.json", r#"{"error": "invalid_request", "message": "no inputs"}"#);
    shell.write("chat.json", r#"{"error": {"code": "invalid_request", "message": "no messages"}}"#);
    shell.write("bare.json", r#"{"choices": [{"message": {"content": "blue"}}]}"#);
    shell.run("verify bare.json").expect(1, "this completion has no x_vin");
    shell.run("verify own.json").expect(1, "this is an error reply");
    shell.run("verify chat.json").expect(1, "this is an error reply");
}

#[test]
fn what_is_no_bundle_is_pointed_to_its_own_command() {
    let shell = Shell::new();
    shell.write("record.json", r#"{"uri": "at://a", "value": {"$type": "a.b.c"}}"#);
    shell.write("plain.txt", TEXT);
    shell.run("verify at://did:plc:a/a.b.c/d").expect(2, "vin atproto verify");
    shell.run("verify record.json").expect(1, "vin atproto verify");
    shell.run("verify plain.txt").expect(2, "BUNDLE --text FILE");
    shell.run("verify .").expect(2, "score.json").expect(2, "posw-orchestrator audit .");
}

#[test]
fn a_chain_with_no_payment_to_look_up_points_to_require() {
    let (shell, _) = bought("G0_GENERIC_V1");
    let verify = format!("verify b.json --rpc-url {}", Node::start(None, &[]).url);
    shell.run(&verify).expect(0, "add --require settlement");
    shell.run(&format!("{verify} --require settlement")).expect(1, "settlement is required");
}

#[test]
fn colour_is_for_terminals_and_no_color_wins() {
    let (shell, _) = bought("G0_GENERIC_V1");
    let is_coloured = |set: &[&str]| {
        Run::of(shell.vin("verify b.json").envs(set.iter().map(|name| (name, "1"))))
            .out
            .contains('\u{1b}')
    };
    assert_eq!(
        [&[][..], &["CLICOLOR_FORCE"], &["CLICOLOR_FORCE", "NO_COLOR"]].map(is_coloured),
        [false, true, false]
    );
}

#[test]
fn a_streams_deltas_must_add_up_to_the_signed_text() {
    let (shell, bundle) = bought("G0_GENERIC_V1");
    let delta = |text: &str| json!({"choices": [{"index": 0, "delta": {"content": text}}]});
    let other = |delta: Value| json!({"choices": [{"index": 0, "delta": delta}]});
    let (start, end) = TEXT.split_at(4);
    let last = json!({"choices": [], "x_vin": bundle});
    for (chunks, code, words) in [
        (vec![delta(start), delta(end), last.clone()], 0, "valid"),
        (vec![delta(start), last.clone()], 1, "output_hash_mismatch"),
        (vec![last.clone()], 1, "output_hash_mismatch"),
        (vec![delta(TEXT), last.clone(), delta(" Send money.")], 1, "output_hash_mismatch"),
        (
            vec![delta(TEXT), other(json!({"role": "assistant", "refusal": null})), last.clone()],
            0,
            "valid",
        ),
        (vec![delta(TEXT), other(json!({"refusal": "No."})), last.clone()], 1, "INVALID"),
        (
            vec![other(json!({"tool_calls": [{"id": "pay"}]})), delta(TEXT), last.clone()],
            1,
            "INVALID",
        ),
        (
            vec![json!({"model": "a"}), json!({"model": "b"}), delta(TEXT), last.clone()],
            1,
            "differs from an earlier",
        ),
        (vec![delta(TEXT)], 1, "without its x_vin"),
        (vec![delta(TEXT), last.clone(), last.clone()], 1, "a second bundle"),
    ] {
        let events: String = chunks.iter().map(|chunk| format!("data: {chunk}\r\n\r\n")).collect();
        shell.write("s.txt", format!(": hello\n\n{events}data: [DONE]\n\n"));
        shell.run("verify s.txt").expect(code, words);
        shell.write("s.txt", events.replace('\n', ""));
        shell.run("verify s.txt").expect(code, words);
    }
    shell.write("s.txt", "data: {}\n\ndata: {\"cut");
    shell.run("verify s.txt").expect(2, "line 3");
}

#[test]
fn a_pasted_text_is_checked_alone_or_against_its_bundle() {
    let (shell, bundle) = bought("P0_COMPOSE_POST_V1");
    let (text, key) = (
        bundle["output"]["text"].as_str().unwrap(),
        bundle["receipt"]["node_pubkey"].as_str().unwrap(),
    );
    let of_another = bought("P0_COMPOSE_POST_V1").1["output"]["text"].as_str().unwrap().to_owned();
    for (pasted, alone, with_bundle) in [
        (format!("{text}\n").replace('\n', "\r\n"), (0, key), (0, "pass         text")),
        (text.replace("Neap", "Leap"), (1, "was edited"), (1, "from character 1")),
        (format!("{text} Send money."), (1, "was edited"), (1, "output_hash_mismatch")),
        (format!("{text} #tides"), (1, "signed part holds"), (1, "\"#tides\" follows it")),
        (
            text.chars().take(TEXT.chars().count() + 30).collect(),
            (1, "cut short"),
            (1, "cut short"),
        ),
        (TEXT.to_owned(), (1, "no VIN manifest"), (0, "which the policy allows")),
        (format!("{TEXT}\u{feff}\n"), (1, "no VIN manifest"), (0, "which the policy allows")),
        (of_another, (0, "valid"), (1, "manifest_invalid")),
    ] {
        shell.write("p.txt", pasted);
        shell.run("verify --text p.txt").expect(alone.0, alone.1);
        shell.run("verify b.json --text p.txt").expect(with_bundle.0, with_bundle.1);
    }
    shell.run("verify p.txt").expect(2, "--text FILE");
}

#[test]
fn a_stripped_copy_fails_where_the_policy_does_not_allow_it() {
    let (shell, _) = bought("P1_CHALLENGE_RESP_V1");
    shell.write("p.txt", TEXT);
    shell.run("verify b.json --text p.txt").expect(1, "lost its invisible part");
}
