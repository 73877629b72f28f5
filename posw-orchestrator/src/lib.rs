//! Proof-of-Swarm: challenge many VIN nodes, verify their receipts and sign a score.
