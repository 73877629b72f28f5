//! The files in compose/, as far as they can be checked with no Docker engine.

use std::net::TcpListener;
use std::path::Path;
use std::process::{Child, Command};

use serde_json::json;
use sha2::{Digest, Sha256};
use vin_tests::binaries::{Ran, binary, checkout, isolated};
use vin_tests::dstack::{Agent, Forgery, Pccs};
use vin_tests::eventually;
use vin_tests::facilitator::market::{authorize, buy, paid};
use vin_tests::facilitator::{FacilitatorDouble, Fault, PAY_TO, Step, payer};
use vin_tests::llama::Llama;
use vin_tests::node::{Answer, Node, NodeSetup, http, request};
use vin_tests::upstream::{MODEL, Upstream};

const LLAMA_FILE: &str = "cvm-llama.yaml";
const FILES: [&str; 3] = ["cvm.yaml", LLAMA_FILE, "swarm.yaml"];

fn read(name: &str) -> String {
    std::fs::read_to_string(checkout().join("compose").join(name)).unwrap()
}

/// A Compose file's lines, without comments or indentation.
fn lines(file: &str) -> Vec<String> {
    read(file).lines().map(|line| line.split('#').next().unwrap().trim().to_owned()).collect()
}

/// Every `NAME: value` whose name is in capitals, except the build argument and the scripts' own.
fn environment(file: &str) -> Vec<(String, String)> {
    let pair = |line: &String| {
        line.split_once(": ").map(|(name, value)| (name.to_owned(), value.replace('"', "")))
    };
    let others = ["FEATURES", "MODEL", "WEIGHTS_SHA256", "WEIGHTS_URL"];
    let is_variable = |name: &str| name.starts_with(char::is_uppercase) && !others.contains(&name);
    lines(file).iter().filter_map(pair).filter(|(name, _)| is_variable(name)).collect()
}

/// The lines of one service of the file with llama.cpp, without indentation.
fn service(name: &str) -> Vec<String> {
    let text = read(LLAMA_FILE);
    let rest = text.split_once(&format!("\n  {name}:\n")).unwrap().1;
    let own = rest.lines().take_while(|line| line.is_empty() || line.starts_with("    "));
    own.map(|line| line.trim().to_owned()).collect()
}

/// A service's script as Compose passes it on, with its mounts moved into `root`.
fn script(name: &str, root: &Path) -> String {
    let lines = service(name).join("\n");
    let script = lines.split_once("- sh\n- -euc\n- |\n").unwrap().1;
    let script = script.split_once("\nhealthcheck:").unwrap().0;
    for mount in ["weights", "checked"] {
        std::fs::create_dir_all(root.join(mount)).unwrap();
    }
    script.replace("$$", "$").replace(" /weights/", " weights/").replace(" /checked/", " checked/")
}

fn shell(script: &str, root: &Path, weights_sha256: &str) -> Command {
    let mut command = isolated("sh", root);
    command.args(["-euc", script]).env("MODEL", MODEL).env("WEIGHTS_SHA256", weights_sha256);
    command
}

fn sha256(bytes: impl AsRef<[u8]>) -> String {
    hex::encode(Sha256::digest(bytes))
}

/// What stands in for the services around a CVM.
struct Surroundings {
    agent: Agent,
    pccs: Pccs,
    facilitator: FacilitatorDouble,
}

impl Surroundings {
    fn start() -> Self {
        Self {
            agent: Agent::start("app", Forgery::Edited),
            pccs: Pccs::start(),
            facilitator: FacilitatorDouble::start(),
        }
    }

    /// A node on a CVM file's settings.
    fn node(&self, file: &str, backend_url: &str) -> NodeSetup {
        let mut setup = Node::setup();
        for (name, value) in environment(file) {
            let value = match name.as_str() {
                "VIN_DSTACK_SOCKET" => self.agent.flags()[3].to_owned(),
                "VIN_PCCS_URL" => self.pccs.url.clone(),
                "VIN_BACKEND_URL" => backend_url.to_owned(),
                "VIN_MODEL" => MODEL.to_owned(),
                "VIN_PAY_TO" => PAY_TO.to_owned(),
                "VIN_FACILITATOR_URL" => self.facilitator.url().to_owned(),
                "VIN_RPC_URL" => self.facilitator.rpc_url(),
                "VIN_METRICS_TOKEN" => "a long secret for the metrics".to_owned(),
                _ if value.starts_with('$') => String::new(),
                _ if value.contains('/') => {
                    panic!("{name} names a host or a path that this test does not stand in for")
                }
                _ => value,
            };
            setup = setup.env(&name, value);
        }
        setup
    }

    /// The same, selling although the test agent's quotes are not genuine.
    fn seller(&self, file: &str, backend_url: &str) -> NodeSetup {
        self.node(file, backend_url).flags(["--allow-invalid-report"])
    }
}

struct KilledOnDrop(Child);

impl Drop for KilledOnDrop {
    fn drop(&mut self) {
        drop(self.0.kill());
        drop(self.0.wait());
    }
}

/// What follows an instruction's name in the Dockerfile's last use of it.
fn instruction(name: &str) -> String {
    read("Dockerfile")
        .lines()
        .rev()
        .find_map(|line| line.strip_prefix(name))
        .unwrap()
        .trim()
        .to_owned()
}

fn help(program: &str, subcommand: &[&str]) -> Vec<String> {
    let help =
        Ran::of(binary(program, &std::env::temp_dir()).args(subcommand).arg("--help")).ok().stdout;
    help.split(|c: char| !c.is_alphanumeric() && !"-_".contains(c)).map(str::to_owned).collect()
}

#[test]
fn every_flag_and_variable_is_one_that_the_binaries_accept() {
    let (node, orchestrator) = (help("vin-node", &[]), help("posw-orchestrator", &["serve"]));
    let variables: Vec<_> = FILES.into_iter().flat_map(environment).map(|(name, _)| name).collect();
    assert!(variables.len() > 15, "{variables:?}");
    // That secret belongs to no flag. The test that starts a node shows that it is read.
    for variable in variables.into_iter().filter(|name| name != "VIN_METRICS_TOKEN") {
        assert!(
            node.contains(&variable) || orchestrator.contains(&variable),
            "no --help knows {variable}"
        );
    }
    let all = FILES.map(lines).concat();
    let commands: Vec<_> = all.iter().filter_map(|line| line.strip_prefix("command: ")).collect();
    let [command] = commands[..] else {
        panic!("only the orchestrator has a command: {commands:?}")
    };
    let words: Vec<_> =
        command.trim_matches(['[', ']']).split(", ").map(|word| word.trim_matches('"')).collect();
    assert_eq!(words[0], "serve");
    // Words before --help are parsed first, so an unknown flag fails here.
    assert_eq!(help("posw-orchestrator", &words), orchestrator);
}

#[test]
fn the_image_sets_known_variables_and_is_locked_and_not_root() {
    let known = [help("vin-node", &[]), help("posw-orchestrator", &["serve"])].concat();
    for (variable, _) in instruction("ENV").split(' ').map(|pair| pair.split_once('=').unwrap()) {
        // The embedded model reads this one itself; it is no flag.
        assert!(
            variable == "VIN_CACHE_DIR" || known.iter().any(|known| known == variable),
            "{variable}"
        );
    }
    assert_eq!(instruction("USER"), "10001:10001");
    assert!(read("build").contains("--locked --no-default-features"));
    assert!(instruction("ARG BUILD_IMAGE=rust:").starts_with(env!("CARGO_PKG_RUST_VERSION")));
}

#[test]
fn the_image_is_compiled_as_the_reproduction_is_and_on_bases_that_can_be_pinned() {
    for file in ["Dockerfile", "reproduce"] {
        let text = lines(file).join("\n");
        assert!(text.contains("sh compose/build "), "{file}");
        assert!(!text.contains("cargo "), "{file}");
    }
    let ignored = std::fs::read_to_string(checkout().join(".dockerignore")).unwrap();
    assert!(ignored.contains("\n!compose/build\n"));
    let lines = lines("Dockerfile");
    let bases: Vec<_> = lines.iter().filter_map(|line| line.strip_prefix("FROM ")).collect();
    assert_eq!(bases, ["${BUILD_IMAGE} AS build", "${BASE_IMAGE}"]);
}

#[test]
fn the_cvm_file_pins_its_image_and_leaves_only_credentials_and_its_address_open() {
    let lines = lines("cvm.yaml");
    let image = lines.iter().find_map(|line| line.strip_prefix("image: ")).unwrap();
    assert_eq!(hex::decode(image.split_once("@sha256:").unwrap().1).unwrap().len(), 32);
    let open: Vec<_> = lines
        .iter()
        .filter(|line| line.contains('$'))
        .map(|line| line.split(':').next().unwrap())
        .collect();
    assert_eq!(
        open,
        ["VIN_PUBLIC_URL", "VIN_BACKEND_API_KEY", "VIN_FACILITATOR_TOKEN", "VIN_METRICS_TOKEN"]
    );
}

#[test]
fn the_two_cvm_files_set_up_the_node_alike_but_for_its_backend() {
    let shared = |file| {
        let own = ["VIN_BACKEND_URL", "VIN_BACKEND_API_KEY", "VIN_MODEL", "VIN_WEIGHTS"];
        let mut settings = environment(file);
        settings.retain(|(name, _)| !own.contains(&name.as_str()));
        settings
    };
    assert_eq!(shared(LLAMA_FILE), shared("cvm.yaml"));
    // `$$` is a dollar sign for the shell. Any other is filled in by the host.
    let mut open = lines(LLAMA_FILE);
    open.retain(|line| line.replace("$$", "").contains('$'));
    let open: Vec<_> = open.iter().map(|line| line.split(':').next().unwrap()).collect();
    assert_eq!(open, ["VIN_PUBLIC_URL", "VIN_FACILITATOR_TOKEN", "VIN_METRICS_TOKEN"]);
}

#[test]
fn only_the_node_can_reach_llama_and_llama_can_reach_nothing_outside() {
    let llama = service("llama").join("\n");
    let networks = "\nnetworks:\ninference: { ipv4_address: 172.31.254.3 }\nvolumes: ";
    assert!(llama.contains(&format!("{networks}[\"weights:/weights:ro\"]\n")), "{llama}");
    assert!(lines(LLAMA_FILE).concat().contains("inference:internal: true"));
    assert!(service("download").contains(&"networks: [download]".to_owned()));
    assert_eq!(read(LLAMA_FILE).matches("ports:").count(), 1);

    let node = service("node").join("\n");
    assert!(node.contains("\nports:"));
    assert!(node.contains("\nVIN_BACKEND_URL: http://172.31.254.3:8080/v1\n"));
    // What the node signs is what the script checks.
    assert!(node.contains("\nVIN_WEIGHTS: *weights-sha256\n"));
    assert!(llama.contains("\nWEIGHTS_SHA256: *weights-sha256\n"));
}

#[test]
fn llama_starts_only_on_weights_with_the_pinned_digest() {
    let right = sha256("weights");
    for (on_disk, digest, starts) in [
        (Some("weights"), right.as_str(), true),
        (Some("altered"), &right, false),
        (Some(""), &right, false),
        (None, &right, false),
        (Some("weights"), &"0".repeat(64), false),
        (Some("weights"), &right[..63], false),
        (Some("weights"), "", false),
    ] {
        let root = tempfile::tempdir().unwrap();
        let root = root.path();
        let script = script("llama", root).replace("/app/llama-server", "sh server");
        std::fs::write(root.join("server"), r#"rm weights/*; cp "$2" loaded"#).unwrap();
        if let Some(weights) = on_disk {
            std::fs::write(root.join("weights/model.gguf"), weights).unwrap();
        }
        let ran = Ran::of(&mut shell(&script, root, digest));
        assert_eq!(ran.code == Some(0), starts, "{on_disk:?} as {digest}: {ran:?}");
        let loaded = std::fs::read_to_string(root.join("loaded")).ok();
        assert_eq!(loaded.as_deref(), starts.then_some("weights"));
    }
}

#[test]
#[ignore = "needs curl"]
fn the_download_keeps_right_weights_replaces_wrong_ones_and_fails_on_a_wrong_source() {
    let root = tempfile::tempdir().unwrap();
    let root = root.path();
    let (source, stored) = (root.join("source"), root.join("weights/model.gguf"));
    let download = |offered: &str| {
        std::fs::write(&source, offered).unwrap();
        let mut command = shell(&script("download", root), root, &sha256("weights"));
        Ran::of(command.env("WEIGHTS_URL", format!("file://{}", source.display())))
    };
    let refused = download("altered");
    assert_eq!(refused.code, Some(1));
    assert!(refused.stderr.contains("does not have the SHA-256"), "{refused:?}");
    for offered in ["weights", "altered"] {
        download(offered).ok();
        assert_eq!(std::fs::read_to_string(&stored).unwrap(), "weights");
    }
}

#[tokio::test]
#[ignore = "needs llama.cpp and its model, in tests/rigs/agents"]
async fn llama_and_a_node_start_on_the_files_settings_and_sell_an_answer() {
    let root = tempfile::tempdir().unwrap();
    let root = root.path();
    // The script drops the server's output, so the server cannot choose a port and name it.
    let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let server = Llama::weights().with_file_name("llama/bin/llama-server");
    let script = script("llama", root)
        .replace("/app/llama-server", &format!("'{}' --threads 1", server.display()))
        .replace("172.31.254.3 --port 8080", &format!("127.0.0.1 --port {port}"));
    std::fs::copy(Llama::weights(), root.join("weights/model.gguf")).unwrap();
    let digest = sha256(std::fs::read(Llama::weights()).unwrap());
    let log = std::fs::File::create(root.join("log")).unwrap();
    let mut command = shell(&script, root, &digest);
    command.stdout(log.try_clone().unwrap()).stderr(log);
    let _llama = KilledOnDrop(command.spawn().unwrap());
    let url = format!("http://127.0.0.1:{port}");
    let status = async |route: &str| {
        let reply = http().get(format!("{url}{route}")).send().await;
        reply.ok().map(|reply| reply.status().as_u16())
    };
    eventually("llama.cpp is healthy", async || status("/health").await == Some(200)).await;
    assert_eq!(status("/").await, Some(404));
    assert_eq!(status("/slots").await, Some(501));

    let around = Surroundings::start();
    let setup = around.seller(LLAMA_FILE, &format!("{url}/v1")).env("VIN_WEIGHTS", &digest);
    let node = setup.start();
    let chat = json!({
        "model": MODEL,
        "messages": [{"role": "user", "content": "Name a colour."}],
        "max_tokens": 8,
        "temperature": 0,
        "cache_prompt": true,
    });
    for buyer in [1, 2] {
        let payment = authorize(&node, &payer(buyer)).await;
        let route = format!("{}/v1/chat/completions", node.url);
        let answer = Answer::to(paid(&route, &chat, &payment)).await;
        assert_eq!(answer.status, 200, "{}", answer.text);
        assert!(answer.text.contains(&digest), "{}", answer.text);
        assert_eq!(answer.json["usage"]["prompt_tokens_details"]["cached_tokens"], 0);
    }
    assert_eq!(std::fs::read_to_string(root.join("log")).unwrap(), "");
    assert!(!node.log().contains("Name a colour"));
}

/// A second signal ends the process just as the end of the CVM's time to stop does.
#[tokio::test]
async fn a_sale_that_a_stop_cuts_off_after_its_charge_is_delivered_after_the_restart() {
    for key in ["derived", "fresh"] {
        let (around, upstream) = (Surroundings::start(), Upstream::start());
        let mut node = around.seller("cvm.yaml", &upstream.url()).env("VIN_TEE_KEY", key).start();
        around.facilitator.next(Step::Settle, [Fault::ChargeThenHang]);
        let (request, payment) = (request("hello"), authorize(&node, &payer(1)).await);
        let charges = || around.facilitator.charges().len();
        tokio::select! {
            _ = buy(&node, &request, &payment) => {}
            () = eventually("it is charged", async || charges() == 1) => {}
        }
        node.terminate();
        eventually("it is stopping", async || node.log().contains("signal again")).await;
        node.terminate();
        assert_eq!(node.wait().code(), Some(130));

        node.restart().unwrap();
        let is_delivered = async || buy(&node, &request, &payment).await.status == 200;
        eventually("the answer is delivered", is_delivered).await;
        assert_eq!(charges(), 1);
    }
}

#[tokio::test]
async fn a_node_starts_on_the_cvm_files_settings_and_passes_the_images_health_check() {
    let (around, upstream) = (Surroundings::start(), Upstream::start());
    let mut node = around.node("cvm.yaml", &upstream.url()).start();
    assert_eq!(node.get("/v1/attestation").await.json["type"], "dstack");
    assert_eq!(node.post("/v1/generate", &request("hello")).await.status, 402);
    assert_eq!(node.get("/metrics").await.status, 401);

    let check = instruction("HEALTHCHECK");
    let words: Vec<&str> = serde_json::from_str(check.split_once("CMD").unwrap().1).unwrap();
    let ["vin-node", probe @ ..] = &words[..] else { panic!("{check}") };
    node.run(probe).ok();
    node.kill();
    assert_eq!(node.run(probe).code, Some(1));
}

#[test]
fn each_folder_that_a_node_writes_is_a_volume_since_the_root_is_read_only() {
    let settings = instruction("ENV");
    let folders: Vec<_> =
        settings.split(' ').filter_map(|pair| Some(pair.split_once("_DIR=")?.1)).collect();
    assert!(folders.len() >= 2, "{folders:?}");
    // The node beside llama.cpp never runs the embedded model, which alone writes the cache.
    assert!(service("node").contains(&"- data:/data".to_owned()));
    for file in FILES.into_iter().filter(|file| *file != LLAMA_FILE) {
        let text = lines(file).concat();
        assert!(
            folders.iter().all(|folder| text.contains(&format!(":{folder}"))),
            "{file} lacks one of {folders:?}"
        );
    }
}

#[test]
fn the_swarms_node_list_names_its_nodes() {
    let text = read("swarm.yaml");
    let services = text.split_once("\nservices:").unwrap().1.split_once("\nvolumes:").unwrap().0;
    let names = services.lines().filter_map(|line| line.strip_prefix("  node-")?.strip_suffix(':'));
    let urls: Vec<_> =
        names.map(|number| format!("http://node-{number}:{}", instruction("EXPOSE"))).collect();
    assert_eq!(
        read("swarm-nodes.txt").lines().filter(|line| !line.starts_with('#')).collect::<Vec<_>>(),
        urls
    );
}

#[test]
#[ignore = "needs docker compose or docker-compose, but no engine"]
fn docker_compose_accepts_the_files() {
    let has_plugin = Command::new("docker")
        .args(["compose", "version"])
        .output()
        .is_ok_and(|ran| ran.status.success());
    let (program, first): (_, &[&str]) =
        if has_plugin { ("docker", &["compose"]) } else { ("docker-compose", &[]) };
    for file in FILES {
        Ran::of(
            Command::new(program)
                .args(first)
                .args(["-f", file, "config", "-q"])
                .current_dir(checkout().join("compose")),
        )
        .ok();
    }
}
