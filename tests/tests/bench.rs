//! The benchmark at a tiny scale, so that it keeps working. It checks replies and counts, never a time.

use std::process::Command;

use vin_tests::binaries::Ran;

fn table(parts: &str) -> String {
    Ran::of(Command::new(env!("CARGO_BIN_EXE_vin-bench")).args(["--quick", "--only", parts]))
        .ok()
        .stdout
}

#[test]
#[cfg(target_os = "linux")]
fn every_part_that_needs_no_rig_gives_its_rows() {
    let table = table("verify,latency,swarm,memory,window,soak,overload,ledger");
    for work in ["`/v1/verify`", "Latency", "Memory", "Window", "Soak", "Goodput", "Start-up"] {
        assert!(table.contains(&format!("| {work}")), "{work} is missing from\n{table}");
    }
}

#[test]
#[cfg(target_os = "linux")]
fn the_proxy_is_set_beside_direct_calls_free_and_by_voucher() {
    let table = table("proxy");
    for payment in ["free", "by voucher"] {
        for work in ["First token through the proxy", "Memory of the proxy, 2 streams open"] {
            let row = format!("| {work}, {payment} |");
            assert!(table.contains(&row), "{row} is missing from\n{table}");
        }
    }
}

#[test]
#[ignore = "needs the x402 rig"]
fn paid_generation_is_set_beside_the_official_middleware() {
    let table = table("paid,vouchers");
    for row in ["@x402/hono", "the official batch middleware", "with 2 s blocks"] {
        assert!(table.contains(row), "{row} is missing from\n{table}");
    }
}

#[test]
#[ignore = "needs nginx"]
fn relaying_is_set_beside_nginx() {
    let table = table("relay");
    let rows = [
        "| Relaying a small call",
        "| Relaying a call with 60 kB",
        "| The same with `vin-request: omit`",
        "| Relaying a streamed chunk",
        "| First token, from a backend that takes 20 ms",
        "| First token, from a backend that answers at once",
        "streams open |",
    ];
    for row in rows {
        assert!(table.contains(row), "{row} is missing from\n{table}");
    }
}
