//! The benchmark's command. `tests/bench` builds it with all that it runs.

use std::process::ExitCode;

use clap::{Parser, ValueEnum};
use rustix::process::{Resource, getrlimit, setrlimit};
use vin_tests::bench::measure::stolen_and_busy_ticks;
use vin_tests::bench::{
    Row, Scale, ledger, memory, model, overload, paid, proxy, relay, swarm, verify, vouchers,
};

/// Measures the binaries beside this one on loopback, and prints a Markdown table.
///
/// It fails if a call is refused or a receipt is wrong.
#[derive(Parser)]
struct Options {
    /// The parts to run [default: all]
    #[arg(long, value_name = "PART", value_delimiter = ',')]
    only: Vec<Part>,
    /// Only see that it works: one run at a two-hundredth of the size, whose figures mean nothing
    #[arg(long)]
    quick: bool,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Part {
    Paid,
    Vouchers,
    Verify,
    Latency,
    Relay,
    Proxy,
    Swarm,
    Memory,
    Window,
    Soak,
    Overload,
    Ledger,
    Model,
}

impl Part {
    fn run(self, scale: Scale) -> anyhow::Result<Vec<Row>> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        match self {
            Self::Paid => runtime.block_on(paid::cost(scale)),
            Self::Vouchers => runtime.block_on(vouchers::run(scale)),
            Self::Verify => runtime.block_on(verify::cost(scale)),
            Self::Latency => runtime.block_on(paid::latency(scale)),
            Self::Relay => runtime.block_on(relay::run(scale)),
            Self::Proxy => runtime.block_on(proxy::run(scale)),
            Self::Swarm => swarm::run(scale),
            Self::Memory => runtime.block_on(memory::crowd(scale)),
            Self::Window => runtime.block_on(verify::window(scale)),
            Self::Soak => runtime.block_on(memory::soak(scale)),
            Self::Overload => runtime.block_on(overload::run(scale)),
            Self::Ledger => runtime.block_on(ledger::run(scale)),
            Self::Model => model::run(scale),
        }
    }
}

fn main() -> ExitCode {
    let Options { only, quick } = Options::parse();
    let scale = if quick { Scale { runs: 1, shrink: 200 } } else { Scale { runs: 5, shrink: 1 } };
    // Each generation in flight takes up to three sockets here.
    let mut files = getrlimit(Resource::Nofile);
    files.current = files.maximum;
    let _the_part_that_needs_them_will_say = setrlimit(Resource::Nofile, files);

    let mut outcome = ExitCode::SUCCESS;
    println!("| Work | Measured |\n|---|---|");
    for part in if only.is_empty() { Part::value_variants() } else { &only } {
        let ticks_before = stolen_and_busy_ticks();
        match part.run(scale) {
            Ok(rows) => {
                for Row { work, measured } in rows {
                    println!("| {work} | {measured} |");
                }
            }
            Err(error) => {
                eprintln!("error: {part:?}: {error:#}");
                outcome = ExitCode::FAILURE;
            }
        }
        if let (Ok([stolen_before, busy_before]), Ok([stolen, busy])) =
            (ticks_before, stolen_and_busy_ticks())
        {
            let share = 100 * (stolen - stolen_before) / (busy - busy_before).max(1);
            eprintln!("{part:?}: the host took away {share}% of the time that the cores had work");
        }
    }
    outcome
}
