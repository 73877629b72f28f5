//! Why a safetensors file does not give the network's weights.

use std::io;

#[derive(Debug, thiserror::Error)]
pub(crate) enum CheckpointError {
    #[error("this is not a safetensors file; if it came from Git, run `git lfs pull`")]
    NotSafetensors,
    #[error("tensor {name:?} {source}")]
    Tensor { name: String, source: TensorError },
    #[error(
        "no tensor {layer}.weight of shape {shape:?}; are these the weights for its config.json?"
    )]
    Missing { layer: String, shape: Vec<usize> },
}

/// What is wrong with one tensor. Its message follows the tensor's name.
#[derive(Debug, thiserror::Error)]
pub(crate) enum TensorError {
    #[error("is {0:?}; save the model as F32, F16 or BF16")]
    DataType(String),
    #[error("has the shape {0:?}, which no T5 tensor has")]
    Shape(Vec<usize>),
    #[error("has offsets that do not fit its shape")]
    Offsets,
    #[error("is cut short; copy the file again")]
    Truncated,
    #[error("cannot be read: {0}")]
    Read(#[source] io::Error),
    #[error("holds NaN or infinity")]
    NotFinite,
}
