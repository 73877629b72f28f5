//! This engine beside candle's own T5 in F32, taking turns on the same prompts in one process.
//!
//! `cargo run --release -p vin-model --features baseline --example speed`
//!
//! Long answers are timed but not compared. candle's loop has no repetition guard, and its decoder
//! uses the encoder's position buckets, which differ from T5's from the tenth token on.

#[path = "speed/baseline.rs"]
mod baseline;
#[path = "speed/prompts.rs"]
mod prompts;

use std::num::NonZeroUsize;
use std::time::Instant;

use anyhow::Result;
use clap::Parser;
use rustix::time::{ClockId, clock_gettime};
use serde::Serialize;
use vin_model::{DEFAULT_MODEL, Model, Sampling};

use baseline::Baseline;
use prompts::Prompt;

const MAX_TOKENS: usize = 32;

/// Compares the embedded model's speed and answers with candle's plain F32 loop.
#[derive(Parser)]
struct Options {
    /// A built-in model or a folder
    #[arg(long, default_value = DEFAULT_MODEL)]
    model: String,
    /// How often each prompt is run; the figures are medians
    #[arg(long, default_value = "5")]
    rounds: NonZeroUsize,
    /// Print JSON instead of a table
    #[arg(long)]
    json: bool,
}

/// Gives a prompt's greedy answer and its length in tokens.
type Engine<'a> = &'a mut dyn FnMut(&str) -> Result<(String, usize)>;

/// One engine's pass over a list of prompts. Times include tokenising and the encoder.
#[derive(Default)]
struct Pass {
    answers: Vec<String>,
    tokens: f64,
    seconds: f64,
    cpu_seconds: f64,
}

#[derive(Serialize)]
struct Comparison {
    work: &'static str,
    prompts: usize,
    vin: Figures,
    baseline: Figures,
    speed_ratio: f64,
    cpu_ratio: f64,
    /// Counted for challenges only. Long answers part ways by design: the baseline has no repetition guard, and from the
    /// tenth token on its decoder uses the encoder's position buckets.
    same_answers: Option<usize>,
}

#[derive(Serialize)]
struct Figures {
    tokens_per_second: f64,
    cpu_ms_per_token: f64,
    ms_per_prompt: f64,
    right_answers: Option<usize>,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let options = Options::parse();
    let files = vin_model::fetch(&options.model).await?;
    let model = Model::load(&files)?;
    let mut baseline = Baseline::load(files.folder())?;
    let mut engines: [Engine; 2] = [
        &mut |prompt| {
            let answer = model.generate(
                prompt,
                &Sampling { max_tokens: MAX_TOKENS, ..Sampling::default() },
                &|_| true,
            )?;
            Ok((answer.text, answer.completion_tokens))
        },
        &mut |prompt| baseline.generate(prompt, MAX_TOKENS),
    ];
    for engine in &mut engines {
        engine("Warm up the threads and the caches.")?;
    }
    let comparisons = [
        compare("challenges", &prompts::challenges(), &mut engines, options.rounds.get())?,
        compare("long answers", &prompts::open(), &mut engines, options.rounds.get())?,
    ];
    if options.json {
        let (model, arithmetic) = (model.id(), model.arithmetic());
        let report = serde_json::json!({"model": model, "arithmetic": arithmetic, "rounds": options.rounds, "results": comparisons});
        println!("{report:#}");
    } else {
        println!(
            "{}, {} beside F32; greedy; medians of {} rounds",
            model.id(),
            model.arithmetic(),
            options.rounds
        );
        comparisons.iter().for_each(print);
    }
    Ok(())
}

fn compare(
    work: &'static str,
    prompts: &[Prompt],
    engines: &mut [Engine; 2],
    rounds: usize,
) -> Result<Comparison> {
    let mut passes = Vec::new();
    for _ in 0..rounds {
        let mut pair = [Pass::default(), Pass::default()];
        for prompt in prompts {
            for (pass, engine) in pair.iter_mut().zip(&mut *engines) {
                pass.run(*engine, &prompt.text)?;
            }
        }
        passes.push(pair);
    }
    let graded = prompts.iter().all(|prompt| prompt.expected.is_some());
    let same = |[ours, theirs]: &[Pass; 2]| {
        ours.answers.iter().zip(&theirs.answers).filter(|(a, b)| a == b).count()
    };
    Ok(Comparison {
        work,
        prompts: prompts.len(),
        vin: figures(&passes.iter().map(|[ours, _]| ours).collect::<Vec<_>>(), prompts),
        baseline: figures(&passes.iter().map(|[_, theirs]| theirs).collect::<Vec<_>>(), prompts),
        speed_ratio: median(&passes, |[ours, theirs]| {
            ours.tokens_per_second() / theirs.tokens_per_second()
        }),
        cpu_ratio: median(&passes, |[ours, theirs]| {
            theirs.cpu_ms_per_token() / ours.cpu_ms_per_token()
        }),
        same_answers: passes.first().filter(|_| graded).map(same),
    })
}

impl Pass {
    fn run(&mut self, engine: Engine, prompt: &str) -> Result<()> {
        let (started, cpu_before) = (Instant::now(), cpu_seconds());
        let (answer, tokens) = engine(prompt)?;
        self.seconds += started.elapsed().as_secs_f64();
        self.cpu_seconds += cpu_seconds() - cpu_before;
        self.tokens += tokens as f64;
        self.answers.push(answer);
        Ok(())
    }

    fn tokens_per_second(&self) -> f64 {
        self.tokens / self.seconds
    }

    fn cpu_ms_per_token(&self) -> f64 {
        1e3 * self.cpu_seconds / self.tokens
    }
}

fn figures(passes: &[&Pass], prompts: &[Prompt]) -> Figures {
    let right = |pass: &&Pass| {
        prompts
            .iter()
            .zip(&pass.answers)
            .map(|(prompt, answer)| prompt.grade(answer).map(usize::from))
            .sum()
    };
    Figures {
        tokens_per_second: median(passes, |pass| pass.tokens_per_second()),
        cpu_ms_per_token: median(passes, |pass| pass.cpu_ms_per_token()),
        ms_per_prompt: median(passes, |pass| 1e3 * pass.seconds / prompts.len() as f64),
        right_answers: passes.first().and_then(right),
    }
}

fn median<T>(items: &[T], measure: impl Fn(&T) -> f64) -> f64 {
    let mut values: Vec<f64> = items.iter().map(measure).collect();
    values.sort_by(f64::total_cmp);
    let middle = |index: usize| values.get(index).copied().unwrap_or(f64::NAN);
    middle(values.len().saturating_sub(1) / 2).midpoint(middle(values.len() / 2))
}

/// Of all threads of this process.
fn cpu_seconds() -> f64 {
    let time = clock_gettime(ClockId::ProcessCPUTime);
    time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
}

fn print(comparison: &Comparison) {
    let Comparison { work, prompts, speed_ratio, cpu_ratio, .. } = comparison;
    let share =
        |count: Option<usize>| count.map_or("-".to_owned(), |count| format!("{count}/{prompts}"));
    println!(
        "\n{work:<14}{:>10}{:>14}{:>11}{:>8}",
        "tokens/s", "CPU ms/token", "ms/prompt", "right"
    );
    for (name, figures) in [("vin-model", &comparison.vin), ("candle F32", &comparison.baseline)] {
        let Figures {
            tokens_per_second: speed,
            cpu_ms_per_token: cpu,
            ms_per_prompt: time,
            right_answers,
        } = figures;
        println!("  {name:<12}{speed:>10.1}{cpu:>14.2}{time:>11.1}{:>8}", share(*right_answers));
    }
    println!("  {:<12}{speed_ratio:>9.1}×{cpu_ratio:>13.1}×", "gain");
    if comparison.same_answers.is_some() {
        println!("  same answer: {}", share(comparison.same_answers));
    }
}
