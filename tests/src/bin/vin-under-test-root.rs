//! The `vin` command, trusting the test authority in place of Intel. Anyone can forge what it accepts.

fn main() -> std::process::ExitCode {
    vin_tests::dstack::trust_test_root();
    vin_client::cli::main()
}
