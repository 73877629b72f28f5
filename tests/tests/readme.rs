//! The README's commands, run in order from an empty folder.
//!
//! Only the node's port and the outside services are replaced, and `cargo run` by the binary that it would build.

use std::path::Path;

use vin_tests::binaries::{Ran, binary_path, checkout, isolated};
use vin_tests::facilitator::{FacilitatorDouble, PAY_TO};
use vin_tests::node::{Node, request};
use vin_tests::proxy::Proxy;
use vin_tests::upstream::{MODEL, Upstream};

fn read(path: &str) -> String {
    std::fs::read_to_string(checkout().join(path)).unwrap()
}

#[tokio::test]
#[ignore = "needs the x402 rig, and downloads the model"]
async fn every_command_in_the_readme_works() {
    let (upstream, facilitator, home) =
        (Upstream::start(), FacilitatorDouble::start(), tempfile::tempdir().unwrap());
    let variables = [
        ("ADDRESS", PAY_TO.to_owned()),
        ("FACILITATOR", facilitator.node_flags()[7].to_owned()),
        ("RPC", facilitator.rpc_url()),
        ("VIN_BINARIES", binary_path("vin").parent().unwrap().display().to_string()),
        (
            "PATH",
            format!(
                "{}:{}",
                binary_path("vin").parent().unwrap().display(),
                std::env::var("PATH").unwrap()
            ),
        ),
    ];
    let shell = |line: &str| {
        Ran::of(isolated("sh", home.path()).args(["-c", line]).envs(variables.clone())).ok()
    };

    let readme = read("README.md").replace("\\\n", "");
    let blocks = readme.split("```sh\n").skip(1);
    // The first node is the free one, which the later commands call.
    let mut nodes = Vec::<Node>::new();
    for line in blocks.flat_map(|block| block.lines().take_while(|line| *line != "```")) {
        let line = match nodes.first() {
            Some(node) => line.replace("http://127.0.0.1:3402", &node.url),
            None => line.to_owned(),
        };
        if let Some(flags) = line.trim_start_matches("cargo run -p ").strip_prefix("vin-node") {
            let flags = flags.replace("http://127.0.0.1:8080/v1", &upstream.url());
            let flags = shell(&format!("echo {}", flags.replace("my-model", MODEL))).stdout;
            let node = Node::setup().flags(flags.split_whitespace()).start();
            let expected = if flags.contains("--pay-to") { 402 } else { 200 };
            assert_eq!(
                node.post("/v1/generate", &request("Name a colour.")).await.status,
                expected
            );
            nodes.push(node);
        } else if line.starts_with("examples/") {
            let printed = shell(&checkout().join(&line).display().to_string()).stdout;
            let promised = readme.split("```text\n").find(|it| it.starts_with("valid")).unwrap();
            let promised = promised.lines().take_while(|line| *line != "```");
            for line in promised.filter(|line| !line.starts_with("signer")) {
                assert!(printed.contains(line), "no {line:?} in {printed}");
            }
        } else if let Some(folder) = line.strip_prefix("cargo install --locked --path ") {
            assert!(checkout().join(folder).join("src/main.rs").exists());
            assert!(read(".ci/install").contains(folder));
        } else if let Some(args) = line.strip_prefix("vin proxy ") {
            let proxy = Proxy::start(&Vec::from_iter(args.split(' ')));
            assert_eq!(proxy.ask("Name a colour.").await.status, 200);
        } else if line.starts_with("cargo ") {
            let is_run =
                read(".ci/run").lines().any(|step| step.split(" | ").next() == Some(&line));
            assert!(is_run, "CI does not run {line}");
        } else {
            shell(&line);
        }
    }
    assert_eq!(nodes.len(), 2);
    assert!(home.path().join("round/score.json").exists());
}

#[test]
fn every_link_in_the_manual_leads_somewhere() {
    let folders = ["", "docs", "docs/guides", "docs/reference", "examples"];
    let files = folders.into_iter().flat_map(|folder| checkout().join(folder).read_dir().unwrap());
    let files = files.map(|entry| entry.unwrap().path());
    for page in files.filter(|path| path.extension().is_some_and(|end| end == "md")) {
        let text = std::fs::read_to_string(&page).unwrap();
        for link in text
            .split("](")
            .skip(1)
            .filter_map(|rest| rest.split(')').next())
            .filter(|link| !link.contains("://"))
        {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            assert!(target.exists(), "{}: {link}", page.display());
            assert!(
                (anchor.is_empty() || has_heading(&target, anchor)),
                "{}: {link}",
                page.display()
            );
        }
    }
}

fn has_heading(page: &Path, anchor: &str) -> bool {
    let slug = |title: &str| {
        title
            .trim()
            .to_lowercase()
            .replace(' ', "-")
            .replace(|c: char| !c.is_alphanumeric() && c != '-', "")
    };
    let text = std::fs::read_to_string(page).unwrap();
    text.lines()
        .filter(|line| line.starts_with('#'))
        .any(|line| slug(line.trim_start_matches('#')) == anchor)
}
