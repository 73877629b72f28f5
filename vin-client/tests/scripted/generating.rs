//! `vin generate`, `vin pending` and `vin resume`.

use std::process::Stdio;

use serde_json::{Value, json};

use crate::node::{Node, Step, TEXT};
use crate::shell::{Run, Shell};

#[test]
fn only_the_text_is_printed_and_no_bundle_is_overwritten() {
    let (node, shell) = (Node::start(Some(1_000), &[]), Shell::new());
    shell.write("bundle.json", "\"earlier\"");
    let run = shell.generate(&node, "--prompt hi").expect(0, "paid 0.001 USDC");
    assert_eq!(run.out, format!("{TEXT}\n"));
    assert_eq!(shell.read("bundle.json"), "earlier");
    shell.run("verify bundle-2.json --require payment").expect(0, "valid");
    assert!(shell.pending().is_empty());

    let piped = shell.generate(&node, "--prompt hi --out - --quiet --omit-attestation");
    assert_eq!(serde_json::from_str::<Value>(&piped.out).unwrap()["output"]["text"], TEXT);
    assert_eq!(piped.err, "");
    assert!(node.calls().pop().unwrap().head.contains("vin-attestation: omit"));
}

#[test]
fn a_name_that_is_used_again_keeps_every_earlier_bundle() {
    let (node, shell) = (Node::start(Some(1_000), &[]), Shell::new());
    shell.write("a.json", "");
    assert!(
        !shell.generate(&node, "--prompt one --out a.json").expect(0, TEXT).err.contains("earlier")
    );
    shell.generate(&node, "--prompt two --out a.json").expect(0, "a.earlier.json");
    let prompts = ["a.earlier.json", "a.json"]
        .map(|name| shell.read(name)["request"]["inputs"]["prompt"].clone());
    assert_eq!(prompts, ["one", "two"]);

    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| shell.generate(&node, "--prompt hi --out a.json").expect(0, TEXT));
        }
    });
    let names =
        ["", ".earlier", ".earlier-2", ".earlier-3", ".earlier-4", ".earlier-5", ".earlier-6"];
    let names = names
        .map(|name| format!("a{name}.json"))
        .into_iter()
        .filter(|name| shell.path(name).exists());
    let nonces: Vec<_> =
        names.map(|name| shell.read(&name)["proof_bundle"]["payment"]["nonce"].clone()).collect();
    assert_eq!(node.authorizations(), 5);
    assert!(node.nonces().iter().all(|nonce| nonces.contains(nonce)));
}

#[test]
fn a_refusal_says_whether_a_retry_can_help_and_the_authorization_is_kept() {
    for (step, words, can_help) in [
        (Step::Refuse(409, "replay_detected"), "--request-id", false),
        (Step::Refuse(500, "generation_failed"), "reports that it charged nothing", true),
        (Step::Refuse(402, "insufficient_funds"), "Put right what it names", true),
        (Step::Refuse(402, "invalid_exact_evm_signature"), "first give this payment up", false),
        (
            Step::Refuse(402, "invalid_exact_evm_payload_authorization_valid_before"),
            "--pay-validity",
            false,
        ),
        (Step::Refuse(409, "written_off"), "refund", false),
        (Step::Refuse(400, "context_length_exceeded"), "change it", false),
    ] {
        let (node, shell) = (Node::start(Some(1_000), &[step]), Shell::new());
        let run =
            shell.generate(&node, "--prompt hi").expect(3, words).expect(3, "could still settle");
        assert_eq!((run.err.contains("same command again"), shell.pending().len()), (can_help, 1));
    }
    let (node, shell) = (Node::start(Some(1_000), &[Step::Refuse(500, "crashed")]), Shell::new());
    assert!(
        !shell
            .generate(&node, "--prompt hi")
            .expect(3, "same command again")
            .err
            .contains("charged nothing")
    );
}

#[test]
fn a_new_purchase_names_the_unfinished_one_which_resumes_to_its_own_file() {
    let (node, shell) =
        (Node::start(Some(1_000), &[Step::Refuse(500, "generation_failed")]), Shell::new());
    assert!(
        !shell
            .generate(&node, "--prompt hi --out kept/a.json")
            .expect(3, "")
            .err
            .contains("new purchase")
    );
    let run = shell.generate(&Node::start(Some(1_000), &[]), "--prompt hi").expect(0, TEXT);
    assert!(
        run.err.find("1 other payment is under way or unfinished").unwrap()
            < run.err.find("paying").unwrap()
    );

    Run::of(shell.vin("resume --state-dir ../state").current_dir(shell.path("kept")))
        .expect(0, TEXT);
    assert_eq!(shell.read("kept/a.json")["request"], node.calls()[0].request);
}

#[test]
fn only_silence_suggests_that_the_node_is_down() {
    let (shell, advice) = (Shell::new(), "that the node is running");
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    shell
        .run(&format!("generate http://{} --prompt hi", socket.local_addr().unwrap()))
        .expect(2, advice);

    let plain = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let words = format!("generate https://{} --prompt hi", plain.local_addr().unwrap());
    let server = std::thread::spawn(move || {
        let (mut stream, _) = plain.accept().unwrap();
        std::io::Write::write_all(&mut stream, b"HTTP/1.1 400 Bad Request\r\n\r\n").unwrap();
        stream
    });
    assert!(!shell.run(&words).expect(2, "error").err.contains(advice));
    server.join().unwrap();
}

#[test]
fn an_invalid_reply_is_kept_and_its_text_withheld() {
    let (node, shell) = (Node::start(Some(1_000), &[Step::EditText]), Shell::new());
    assert_eq!(
        shell.generate(&node, "--prompt hi --out a.json").expect(1, "output_hash_mismatch").out,
        ""
    );
    assert!(!shell.path("a.json").exists());
    assert_eq!(shell.read("a.rejected.json")["output"]["text"], "Something else.");
}

#[test]
fn what_would_fail_later_fails_before_any_call() {
    let (node, shell) = (Node::start(Some(1_000), &[]), Shell::new());
    shell.write("request.json", r#"{"policy_id": "G0_GENERIC_V1", "inputs": {}}"#);
    shell.write("twice.json", "{\"inputs\": 1,\n\"inputs\": 2}");
    for (words, cause) in [
        ("--prompt hi --out .", "is a folder"),
        ("--prompt hi --out request.json/a.json", "--out request.json/a.json"),
        ("--request request.json --out request.json", "would replace the request"),
        ("--request twice.json", "line 2"),
        ("--prompt hi --require paymnet", "did you mean \"payment\""),
        ("--prompt hi --require attestation", "needs --trust"),
        ("--prompt hi --require attestation --trust twice.json", "twice.json line 1"),
        ("--prompt hi --require manifest", "adds none; these do: P0_COMPOSE_POST_V1"),
        ("--prompt hi --policy OWN_V1 --require prompt", "--policies"),
        ("--prompt hi --require provider_identity", "needs --did-document"),
        ("--prompt hi --max-price 0,01", "is not an amount"),
        ("--prompt hi --temperature NaN", "write a number"),
        ("--prompt -", "the prompt is empty"),
    ] {
        shell.generate(&node, words).expect(2, cause);
    }
    assert!(node.calls().is_empty());
}

#[test]
fn a_nodes_variables_do_not_widen_what_is_signed() {
    let (node, shell) = (Node::start(Some(20_000), &[]), Shell::new());
    let beside_a_node = [("VIN_PRICE", "0.02"), ("VIN_NETWORK", "base-sepolia")];
    let run = |words: &str| {
        Run::of(
            shell.vin(&format!("generate {} --prompt hi {words}", node.url)).envs(beside_a_node),
        )
    };
    run("").expect(2, "--max-price raises the limit");
    run("--max-price 0.02 --pay-network base").expect(2, "is not allowed");
    run("--max-price 0.02 --pay-token base-sepolia,0x3c44cdddb6a900fa2b585dd299e03d12fa4293bc,T,1,6")
        .expect(2, "not allowed");
    Run::of(shell.vin(&format!("generate {} --prompt hi", node.url)).env_remove("VIN_PAYER_KEY"))
        .expect(2, "VIN_PAYER_KEY");
    assert_eq!(node.authorizations(), 0);
    run("--max-price 0.02").expect(0, "paid 0.02 USDC");
}

#[test]
fn flags_and_a_partial_file_make_a_whole_request() {
    let (node, shell) = (Node::start(None, &[]), Shell::new());
    let file = r#"{"policy_id": "P0_COMPOSE_POST_V1", "inputs": {"topic": "x"}, "llm": {"params": {"seed": 1}}, "constraint": 1}"#;
    shell.write("r.json", format!("\u{feff}{file}\r\n"));
    let run = shell.generate(
        &node,
        "--request r.json --max-chars 90 --seed 7 --temperature 0.5 --model m --clean",
    );
    assert_eq!(run.expect(0, "did you mean \"constraints\"").out, format!("{TEXT}\n"));
    let request = node.calls().remove(0).request;
    assert_eq!(
        (&request["action_type"], &request["constraints"]),
        (&json!("compose_post"), &json!({"max_chars": 90}))
    );
    assert_eq!(request["llm"], json!({"model_id": "m", "params": {"seed": 7, "temperature": 0.5}}));
}

#[test]
fn after_a_kill_the_same_command_resumes_with_the_same_authorization() {
    let (node, shell) = (Node::start(Some(1_000), &[Step::Hang]), Shell::new());
    let mut first = shell
        .vin(&format!("generate {} --prompt hi", node.url))
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    node.wait_for_payments(1);
    shell.run("resume").expect(0, "is with another run");
    first.kill().unwrap();
    first.wait().unwrap();

    assert_eq!(shell.pending().len(), 1);
    shell.generate(&node, "--prompt hi").expect(0, "resuming");
    assert_eq!((node.nonces().len(), node.authorizations(), shell.pending().len()), (2, 1, 0));
    assert_eq!(shell.read("bundle.json")["request"], node.calls()[0].request);
}

#[test]
fn unfinished_payments_are_listed_resumed_without_a_key_or_forgotten() {
    let (node, shell) =
        (Node::start(Some(1_000), &[Step::Refuse(500, "generation_failed"); 2]), Shell::new());
    for prompt in ["one", "two"] {
        let run = shell.generate(&node, &format!("--prompt {prompt}")).expect(3, "vin resume");
        assert!(!run.err.contains('\u{1b}'), "the node's words reach the terminal as they are");
    }
    shell.run("pending").expect(0, "\"two\"");
    shell.run("resume --out a.json").expect(2, "name one ID");
    shell.run("pending --forget ../x").expect(2, "no unfinished payment");
    shell
        .run(&format!("pending --forget {}", shell.pending()[0]["id"].as_str().unwrap()))
        .expect(0, "forgot");
    Run::of(shell.vin("resume").env_remove("VIN_PAYER_KEY")).expect(0, TEXT);
    assert_eq!((node.authorizations(), shell.pending().len()), (2, 0));
}

#[test]
fn runs_at_once_each_keep_their_own_bundle() {
    let (node, shell) = (Node::start(Some(1_000), &[]), Shell::new());
    std::thread::scope(|scope| {
        for _ in 0..6 {
            scope.spawn(|| shell.generate(&node, "--prompt hi").expect(0, TEXT));
        }
    });
    let names = ["", "-2", "-3", "-4", "-5", "-6"].map(|number| format!("bundle{number}.json"));
    let nonces = names.map(|name| shell.read(&name)["proof_bundle"]["payment"]["nonce"].clone());
    assert_eq!(node.authorizations(), 6);
    assert!(node.nonces().iter().all(|nonce| nonces.contains(nonce)));
    assert_eq!(
        shell.path("state/pending").read_dir().unwrap().count(),
        1,
        "only the folder's lock is left"
    );
}

#[test]
fn it_has_a_version_and_completions() {
    Shell::new().run("--version").expect(0, env!("CARGO_PKG_VERSION"));
    Shell::new().run("completions bash").expect(0, "--max-price");
}
