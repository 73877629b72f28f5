//! The embedded model beside candle's plain loop, as `vin-model`'s `speed` example reports them.

use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use serde::Deserialize;

use super::{Row, Scale};

#[derive(Deserialize)]
struct Report {
    results: Vec<Comparison>,
}

#[derive(Deserialize)]
struct Comparison {
    work: String,
    prompts: usize,
    vin: Figures,
    baseline: Figures,
    speed_ratio: f64,
}

#[derive(Deserialize)]
struct Figures {
    tokens_per_second: f64,
    right_answers: Option<usize>,
}

pub fn run(scale: Scale) -> Result<Vec<Row>> {
    let example = std::env::current_exe()?.with_file_name("examples").join("speed");
    let rounds = scale.runs.min(3).to_string();
    let ran = Command::new(&example)
        .args(["--json", "--rounds", &rounds])
        .stderr(Stdio::inherit())
        .output();
    let ran =
        ran.with_context(|| format!("cannot run {}; tests/bench builds it", example.display()))?;
    ensure!(ran.status.success(), "{} ended with {}", example.display(), ran.status);
    Ok(serde_json::from_slice::<Report>(&ran.stdout)?.results.into_iter().map(row).collect())
}

fn row(Comparison { work, prompts, vin, baseline, speed_ratio }: Comparison) -> Row {
    let (work, ours, theirs) =
        (format!("Embedded model, {work}"), vin.tokens_per_second, baseline.tokens_per_second);
    let speed = format!("{speed_ratio:.1}×: {ours:.0} tokens/s; candle F32 {theirs:.0}");
    match vin.right_answers.zip(baseline.right_answers) {
        Some((ours, theirs)) => {
            Row::new(work, format!("{speed}; {ours} and {theirs} of {prompts} right"))
        }
        None => Row::new(work, speed),
    }
}
