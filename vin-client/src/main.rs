//! The `vin` command.
fn main() {}
