//! The `vin` command.

fn main() -> std::process::ExitCode {
    vin_client::cli::main()
}
