//! AT Protocol record attestations, DIDs, repository proofs and a PDS client.
