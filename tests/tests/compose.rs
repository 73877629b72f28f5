//! The files in compose/, as far as they can be checked with no Docker engine.

use std::process::Command;

use vin_tests::binaries::{Ran, binary, checkout};
use vin_tests::dstack::{Agent, Forgery, Pccs};
use vin_tests::facilitator::{FacilitatorDouble, PAY_TO};
use vin_tests::node::{Node, request};
use vin_tests::upstream::{MODEL, Upstream};

const FILES: [&str; 2] = ["cvm.yaml", "swarm.yaml"];

fn read(name: &str) -> String {
    std::fs::read_to_string(checkout().join("compose").join(name)).unwrap()
}

/// A Compose file's lines, without comments or indentation.
fn lines(file: &str) -> Vec<String> {
    read(file).lines().map(|line| line.split('#').next().unwrap().trim().to_owned()).collect()
}

/// Every `NAME: value` whose name is in capitals, except the build argument.
fn environment(file: &str) -> Vec<(String, String)> {
    let pair = |line: &String| {
        line.split_once(": ").map(|(name, value)| (name.to_owned(), value.replace('"', "")))
    };
    let is_variable = |name: &str| name.starts_with(char::is_uppercase) && name != "FEATURES";
    lines(file).iter().filter_map(pair).filter(|(name, _)| is_variable(name)).collect()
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
    assert!(read("Dockerfile").contains("--locked --no-default-features"));
    assert!(instruction("FROM rust:").starts_with(env!("CARGO_PKG_RUST_VERSION")));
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

#[tokio::test]
async fn a_node_starts_on_the_cvm_files_settings_and_passes_the_images_health_check() {
    let (agent, pccs) = (Agent::start("app", Forgery::Edited), Pccs::start());
    let (upstream, facilitator) = (Upstream::start(), FacilitatorDouble::start());
    let mut setup = Node::setup();
    for (name, value) in environment("cvm.yaml") {
        let value = match name.as_str() {
            "VIN_DSTACK_SOCKET" => agent.flags()[3].to_owned(),
            "VIN_PCCS_URL" => pccs.url.clone(),
            "VIN_BACKEND_URL" => upstream.url(),
            "VIN_MODEL" => MODEL.to_owned(),
            "VIN_PAY_TO" => PAY_TO.to_owned(),
            "VIN_FACILITATOR_URL" => facilitator.url().to_owned(),
            "VIN_RPC_URL" => facilitator.rpc_url(),
            "VIN_METRICS_TOKEN" => "a long secret for the metrics".to_owned(),
            _ if value.starts_with('$') => String::new(),
            _ if value.contains('/') => {
                panic!("{name} names a host or a path that this test does not stand in for")
            }
            _ => value,
        };
        setup = setup.env(&name, value);
    }
    let mut node = setup.flags(agent.flags()).start();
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
    for file in FILES {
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
