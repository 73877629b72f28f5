//! The orchestrator: how a round grows with the swarm, how true its latency is, and what a challenge and an audit cost.

use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use super::measure::{bare_verification, children_cpu_time, median, medians, peak_memory_mb};
use super::{Row, Scale};
use crate::swarm::{Orchestrator, Swarm, key};

const TASKS: usize = 5;
const DELAY_MS: u64 = 50;
/// A large round takes long enough to be steady, so fewer runs do.
const MOST_RUNS: usize = 3;

struct Cost {
    seconds: f64,
    cpu_seconds: f64,
    peak_mb: f64,
}

pub fn run(scale: Scale) -> Result<Vec<Row>> {
    let (few, many) = (scale.of(1_000), scale.of(10_000));
    let (instant, slow) = (Swarm::start(), Swarm::with_delay(Duration::from_millis(DELAY_MS)));
    let receipts = many * TASKS;
    let (mut sizes, mut costs, mut p50s) = (Vec::new(), Vec::new(), Vec::new());
    for _ in 0..scale.runs.min(MOST_RUNS) {
        let ((_, small, _), (orchestrator, large, _)) =
            (round(&instant, few, false)?, round(&instant, many, false)?);
        sizes.push([small.seconds, small.peak_mb, large.seconds, large.peak_mb]);
        let (bare, each) = (
            bare_verification(scale.of(10_000)).as_secs_f64(),
            large.cpu_seconds / receipts as f64,
        );
        let (audit, floor) =
            (measure(orchestrator.command("audit").arg("out"))?.seconds, on_all_cores(receipts));
        let pinned = round(&instant, many, true)?.1.cpu_seconds / receipts as f64;
        costs.push([
            each * 1e6,
            pinned * 1e6,
            bare * 1e6,
            each / bare,
            pinned / bare,
            audit,
            floor,
            audit / floor,
        ]);
        p50s.push(
            round(&slow, few, false)?.2["signals"]["latency_p50_ms"]
                .as_f64()
                .context("the score has no p50")?,
        );
    }
    let [small_s, small_mb, large_s, large_mb] = medians(&sizes);
    let ([each, pinned, bare, cpu_ratio, pinned_ratio, audit, floor, audit_ratio], p50) =
        (medians(&costs), median(p50s));
    let (longer, larger) = (large_s / small_s, large_mb / small_mb);
    let challenge = |keys: &str, micros: f64, ratio: f64| {
        let measured =
            format!("{micros:.0} µs, {ratio:.2} times a bare verification ({bare:.0} µs)");
        Row::new(format!("Orchestrator CPU for each challenge, {keys}"), measured)
    };
    Ok(vec![
        Row::new(
            format!("A round of {many} nodes × {TASKS} tasks"),
            format!("{large_s:.1} s, {large_mb:.0} MB"),
        ),
        Row::new(
            format!("The same beside {few} nodes"),
            format!("{longer:.1} times its {small_s:.2} s, {larger:.1} times its {small_mb:.0} MB"),
        ),
        Row::new(
            format!("Reported p50 of {few} nodes that take {DELAY_MS} ms"),
            format!("{p50:.0} ms"),
        ),
        challenge("keys pinned", pinned, pinned_ratio),
        challenge("keys from `/health`", each, cpu_ratio),
        Row::new(
            format!("`audit` of {receipts} receipts"),
            format!(
                "{audit:.2} s, {audit_ratio:.2} times bare verification on all cores ({floor:.2} s)"
            ),
        ),
    ])
}

/// A round with the shipped defaults. A node whose key is not pinned costs a `/health` call too. All must pass.
fn round(swarm: &Swarm, nodes: usize, pinned: bool) -> Result<(Orchestrator, Cost, Value)> {
    let orchestrator = Orchestrator::fresh();
    let line = |name: String| match pinned {
        true => format!("{} {}\n", swarm.url(&name), key(&name).public()),
        false => swarm.url(&name) + "\n",
    };
    orchestrator
        .write("nodes.txt", (0..nodes).map(|n| line(format!("honest-{n}"))).collect::<String>());
    let flags = ["--nodes", "nodes.txt", "--out", "out", "--tasks", &TASKS.to_string()];
    let cost = measure(orchestrator.command("round").args(flags))?;
    let score: Value =
        serde_json::from_slice(&std::fs::read(orchestrator.home().join("out/score.json"))?)?;
    ensure!(
        score["challenges"]["passed"] == nodes * TASKS,
        "not every challenge was passed: {score}"
    );
    Ok((orchestrator, cost, score))
}

fn measure(command: &mut Command) -> Result<Cost> {
    let (cpu_before, started, mut peak_mb) = (children_cpu_time()?, Instant::now(), 0.0);
    let mut process = command.stdout(Stdio::null()).spawn()?;
    while process.try_wait()?.is_none() {
        // The kernel keeps the high-water mark only while the process lives.
        peak_mb = peak_memory_mb(process.id()).unwrap_or(peak_mb);
        std::thread::sleep(Duration::from_millis(5));
    }
    let seconds = started.elapsed().as_secs_f64();
    ensure!(process.wait()?.success(), "{:?} failed", command.get_args());
    Ok(Cost { seconds, cpu_seconds: (children_cpu_time()? - cpu_before).as_secs_f64(), peak_mb })
}

/// The seconds that so many bare verifications take.
fn on_all_cores(signatures: usize) -> f64 {
    let (cores, started) =
        (std::thread::available_parallelism().map_or(1, usize::from), Instant::now());
    std::thread::scope(|scope| {
        for _ in 0..cores {
            scope.spawn(|| bare_verification(signatures.div_ceil(cores)));
        }
    });
    started.elapsed().as_secs_f64()
}
