//! The command line on its own. Its behaviour as a server is tested in the workspace's `tests` crate.

use std::process::Command;

#[test]
fn it_states_its_version_and_completes_its_flags() -> std::io::Result<()> {
    for (args, expected) in
        [(&["--version"][..], env!("CARGO_PKG_VERSION")), (&["completions", "bash"], "--pay-to")]
    {
        let output = Command::new(env!("CARGO_BIN_EXE_vin-node")).args(args).output()?;
        assert!(output.status.success());
        assert!(String::from_utf8_lossy(&output.stdout).contains(expected));
    }
    Ok(())
}
