//! Answers each line of standard input: `cargo run --release -p vin-model --example ask -- [MODEL [TEMPERATURE [TOP_P]]]`.

use std::error::Error;
use std::process::ExitCode;
use std::time::Instant;

use vin_model::{DEFAULT_MODEL, Model, Sampling};

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    ask()
        .await
        .inspect_err(|error| eprintln!("error: {error}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

async fn ask() -> Result<(), Box<dyn Error>> {
    let mut arguments = std::env::args().skip(1);
    let name = arguments.next().unwrap_or_else(|| DEFAULT_MODEL.to_owned());
    let temperature = arguments.next().map_or(Ok(0.0), |number| number.parse())?;
    let top_p = arguments.next().map_or(Ok(1.0), |number| number.parse())?;
    let model = Model::load(&vin_model::fetch(&name).await?)?;

    for (seed, prompt) in (0..).zip(std::io::stdin().lines()) {
        let (prompt, started) = (prompt?, Instant::now());
        match model.generate(
            &prompt,
            &Sampling { temperature, top_p, seed, ..Sampling::default() },
            &|_| true,
        ) {
            Ok(answer) => {
                let (read, written) = (answer.prompt_tokens, answer.completion_tokens);
                println!("{}\t({read} + {written} tokens, {:.0?})", answer.text, started.elapsed());
            }
            Err(error) => println!("refused: {error}"),
        }
    }
    Ok(())
}
