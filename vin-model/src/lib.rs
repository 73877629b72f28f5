//! The embedded model of a VIN node: flan-t5 on the CPU, with 8-bit weights.
//!
//! ```no_run
//! use vin_model::{DEFAULT_MODEL, Model, Sampling};
//!
//! # async fn example() -> Result<(), vin_model::ModelError> {
//! let files = vin_model::fetch(DEFAULT_MODEL).await?;
//! // `load` and `generate` block: a server calls them off its async threads.
//! let model = Model::load(&files)?;
//! let sampling = Sampling { temperature: 0.7, seed: 42, ..Sampling::default() };
//! let post = model.generate("Write a sentence about the sea.", &sampling, &|text| text.len() < 280)?;
//! println!("{}", post.text);
//! # Ok(())
//! # }
//! ```
//!
//! The arithmetic `w8a16-g64-v2`: weights and embeddings are rounded at load to 8 bits, with one
//! scale for each 64 columns of a row. Activations that meet them are rounded to 16 bits in the
//! same groups, and the products are summed exactly. Attention, normalisation and position bias
//! are F32 in a fixed order, with no fused multiply-add. Sampling takes one 32-bit draw from
//! ChaCha8 for each token tried, and sums weights in F64. AVX2 is found at run time.

// The toy model, which unit tests share with the others, names this crate from outside.
#[cfg(test)]
extern crate self as vin_model;

mod answer;
mod error;
mod fetch;
mod files;
mod margins;
mod model;
mod obscenity;
mod sampling;
mod t5;
mod vocabulary;

pub use error::ModelError;
pub use fetch::{DEFAULT_MODEL, fetch, is_built_in};
pub use files::ModelFiles;
pub use model::{Finish, Generation, Model};
pub use sampling::Sampling;
