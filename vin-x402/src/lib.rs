//! x402 payments: wire types, facilitator client, axum gate and payer.
