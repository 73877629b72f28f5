//! The command line on its own. Cargo builds a binary for `cargo test` only if its package has a test like this one, and
//! the workspace's end-to-end tests need it.

use std::process::Command;

#[test]
fn it_states_its_version_and_completes_its_flags() -> std::io::Result<()> {
    let run =
        |args: &[&str]| Command::new(env!("CARGO_BIN_EXE_posw-orchestrator")).args(args).output();
    assert!(
        String::from_utf8_lossy(&run(&["--version"])?.stdout).contains(env!("CARGO_PKG_VERSION"))
    );
    assert!(String::from_utf8_lossy(&run(&["completions", "zsh"])?.stdout).contains("--budget"));
    Ok(())
}
