//! Reading a safetensors file in one pass, rounding as it goes, so that the full-size weights are never in memory.

use std::collections::HashMap;
use std::io::{self, Read};

use half::{bf16, f16};
use serde::Deserialize;

use super::error::{CheckpointError, TensorError};
use super::kernel::PANEL;
use super::matrix::Matrix;

const MAX_HEADER_BYTES: u64 = 16 << 20;
const MAX_COLUMNS: usize = 1 << 16;

#[derive(Deserialize)]
struct Entry {
    dtype: String,
    shape: Vec<usize>,
    data_offsets: (u64, u64),
}

/// The tensors of a file, by name and shape, for the layers to take.
#[derive(Default)]
pub(super) struct Checkpoint {
    matrices: HashMap<(String, Vec<usize>), Matrix>,
    exact: HashMap<(String, Vec<usize>), Vec<f32>>,
}

impl Checkpoint {
    pub(super) fn read(source: &mut dyn Read) -> Result<Self, CheckpointError> {
        let mut checkpoint = Self::default();
        let mut position = 0;
        for (name, entry) in read_header(source)? {
            let (start, end) = entry.data_offsets;
            let mut data = source.take(end.saturating_sub(start));
            let added = checkpoint.add(&name, entry, &mut data);
            added.map_err(|source| CheckpointError::Tensor { name: name.clone(), source })?;
            if start != position || data.limit() != 0 {
                return Err(CheckpointError::Tensor { name, source: TensorError::Offsets });
            }
            position = end;
        }
        Ok(checkpoint)
    }

    pub(super) fn matrix(
        &mut self,
        layer: &str,
        rows: usize,
        columns: usize,
    ) -> Result<Matrix, CheckpointError> {
        take(&mut self.matrices, layer, &[rows, columns])
    }

    /// One of the small tensors that are kept unrounded.
    pub(super) fn exact(
        &mut self,
        layer: &str,
        shape: &[usize],
    ) -> Result<Vec<f32>, CheckpointError> {
        take(&mut self.exact, layer, shape)
    }

    fn add(&mut self, name: &str, entry: Entry, data: &mut dyn Read) -> Result<(), TensorError> {
        let read_floats: fn(&mut dyn Read, usize) -> _ = match entry.dtype.as_str() {
            "F32" => |data, count| read_floats(data, count, f32::from_le_bytes),
            "F16" => |data, count| read_floats(data, count, |raw| f16::from_le_bytes(raw).into()),
            "BF16" => |data, count| read_floats(data, count, |raw| bf16::from_le_bytes(raw).into()),
            other => return Err(TensorError::DataType(other.to_owned())),
        };
        let (rows, columns) = match *entry.shape {
            [columns @ 1..=MAX_COLUMNS] => (1, columns),
            [rows, columns @ 1..=MAX_COLUMNS] => (rows, columns),
            _ => return Err(TensorError::Shape(entry.shape)),
        };
        let panels =
            (0..rows).step_by(PANEL).map(|row| read_floats(data, PANEL.min(rows - row) * columns));
        if name.ends_with("layer_norm.weight") || name.ends_with("relative_attention_bias.weight") {
            self.exact.insert(
                (name.to_owned(), entry.shape),
                panels.collect::<Result<Vec<_>, _>>()?.concat(),
            );
        } else {
            self.matrices.insert((name.to_owned(), entry.shape), Matrix::round(columns, panels)?);
        }
        Ok(())
    }
}

fn take<T>(
    tensors: &mut HashMap<(String, Vec<usize>), T>,
    layer: &str,
    shape: &[usize],
) -> Result<T, CheckpointError> {
    let found = tensors.remove(&(format!("{layer}.weight"), shape.to_vec()));
    found.ok_or_else(|| CheckpointError::Missing { layer: layer.to_owned(), shape: shape.to_vec() })
}

/// The tensors in the order of their data.
fn read_header(source: &mut dyn Read) -> Result<Vec<(String, Entry)>, CheckpointError> {
    let mut length = [0; 8];
    source.read_exact(&mut length).map_err(|_| CheckpointError::NotSafetensors)?;
    let length = Some(u64::from_le_bytes(length))
        .filter(|length| *length <= MAX_HEADER_BYTES)
        .ok_or(CheckpointError::NotSafetensors)?;
    let mut header = vec![0; length as usize];
    source.read_exact(&mut header).map_err(|_| CheckpointError::NotSafetensors)?;

    let mut header: HashMap<String, serde_json::Value> =
        serde_json::from_slice(&header).map_err(|_| CheckpointError::NotSafetensors)?;
    header.remove("__metadata__");
    let entries = header.into_iter().map(|(name, entry)| {
        Ok((name, Entry::deserialize(entry).map_err(|_| CheckpointError::NotSafetensors)?))
    });
    let mut entries = entries.collect::<Result<Vec<_>, CheckpointError>>()?;
    entries.sort_by_key(|(_, entry)| entry.data_offsets);
    Ok(entries)
}

fn read_floats<const BYTES: usize>(
    data: &mut dyn Read,
    count: usize,
    decode: impl Fn([u8; BYTES]) -> f32,
) -> Result<Vec<f32>, TensorError> {
    let mut raw = vec![[0; BYTES]; count];
    data.read_exact(raw.as_flattened_mut()).map_err(|error| match error.kind() {
        io::ErrorKind::UnexpectedEof => TensorError::Truncated,
        _ => TensorError::Read(error),
    })?;
    let floats: Vec<f32> = raw.into_iter().map(decode).collect();
    if super::math::largest_magnitude(&floats).is_finite() {
        Ok(floats)
    } else {
        Err(TensorError::NotFinite)
    }
}
