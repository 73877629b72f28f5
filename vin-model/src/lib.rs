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

mod error;
mod fetch;
mod files;
mod model;
mod sampling;
mod t5;
mod vocabulary;

pub use error::ModelError;
pub use fetch::{DEFAULT_MODEL, fetch};
pub use files::ModelFiles;
pub use model::{Finish, Generation, Model};
pub use sampling::Sampling;
