//! VIN policy files: loading, admission and prompt rendering.
