//! The README's commands, run in order from an empty folder.
//!
//! Only the node's port and the outside services are replaced, and `cargo run` by the binary that it would build.

use std::path::Path;

use vin_tests::binaries::{Ran, binary_path, checkout, isolated};
use vin_tests::facilitator::{FacilitatorDouble, PAY_TO, PAYER_KEY};
use vin_tests::node::{Node, request};
use vin_tests::proxy::Proxy;
use vin_tests::upstream::Upstream;

fn read(path: &str) -> String {
    std::fs::read_to_string(checkout().join(path)).unwrap()
}

#[tokio::test]
#[ignore = "downloads the model"]
async fn every_command_in_the_readme_works() {
    let (upstream, facilitator, home) =
        (Upstream::start(), FacilitatorDouble::start(), tempfile::tempdir().unwrap());
    let variables = [
        ("ADDRESS", PAY_TO.to_owned()),
        ("FACILITATOR", facilitator.node_flags()[7].to_owned()),
        ("RPC", facilitator.rpc_url()),
        ("PAYER_KEY", PAYER_KEY.to_owned()),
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

    let (readme, mut node) = (read("README.md"), None::<Node>);
    for line in readme
        .split("```sh\n")
        .skip(1)
        .flat_map(|block| block.lines().take_while(|line| *line != "```"))
    {
        if let Some(flags) = line.strip_prefix("cargo run --release -p vin-node") {
            let flags = flags
                .trim_start_matches(" -- ")
                .replace("http://127.0.0.1:11434/v1", &upstream.url());
            let started = node.insert(
                Node::setup()
                    .flags(shell(&format!("echo {flags}")).stdout.split_whitespace())
                    .start(),
            );
            let expected = if flags.contains("--pay-to") { 402 } else { 200 };
            assert_eq!(
                started.post("/v1/generate", &request("Name a colour.")).await.status,
                expected
            );
        } else if let Some(folder) = line.strip_prefix("cargo install --locked --path ") {
            assert!(
                checkout().join(folder).join("src/main.rs").exists()
                    && read(".ci/install").contains(folder)
            );
        } else if let Some((_, args)) = line.split_once(" vin proxy ") {
            let args = args.replace("http://127.0.0.1:3402", &node.as_ref().unwrap().url);
            let proxy = Proxy::start(&Vec::from_iter(args.split(' ')));
            assert_eq!(proxy.ask("Name a colour.").await.status, 200);
        } else if line.starts_with("cargo ") {
            assert!(read(".ci/run").lines().any(|step| step == line), "CI does not run {line}");
        } else {
            shell(&line.replace("http://127.0.0.1:3402", &node.as_ref().unwrap().url));
        }
    }
    assert!(home.path().join("round/score.json").exists());
    assert_eq!((upstream.calls(), facilitator.charges().len()), (1, 2));
}

#[test]
fn every_link_in_the_manual_leads_somewhere() {
    let pages = checkout().join("docs").read_dir().unwrap().map(|entry| entry.unwrap().path());
    for page in pages
        .chain([checkout().join("README.md")])
        .filter(|path| path.extension().is_some_and(|end| end == "md"))
    {
        let text = std::fs::read_to_string(&page).unwrap();
        for link in text
            .split("](")
            .skip(1)
            .filter_map(|rest| rest.split(')').next())
            .filter(|link| !link.contains("://"))
        {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            assert!(
                target.exists() && (anchor.is_empty() || has_heading(&target, anchor)),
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
