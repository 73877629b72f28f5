//! The `vin-node` command.

fn main() -> std::process::ExitCode {
    vin_node::main()
}
