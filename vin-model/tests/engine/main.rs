//! The engine through its public interface: on a toy model that the tests build, and on the real one.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::indexing_slicing, clippy::panic)]

mod generating;
mod loading;
mod margins;
mod obscenities;
mod real;
mod toy;

use vin_model::{Generation, Model, Sampling};

fn ask(model: &Model, prompt: &str, sampling: Sampling) -> Generation {
    model.generate(prompt, &sampling, &|_| true).unwrap()
}

fn sampled(seed: u64) -> Sampling {
    Sampling { temperature: 1.0, seed, ..Sampling::default() }
}
