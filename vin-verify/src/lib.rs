//! The offline verifier of VIN bundles and scores.
