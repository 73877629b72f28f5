//! A server that sells AI generations over x402 and signs a receipt for each.
//!
//! ```text
//! vin-node                                             # free, on the embedded model
//! vin-node --backend openai --backend-url http://127.0.0.1:11434/v1 --model llama3.2 \
//!          --pay-to 0x… --price 0.001 --network base-sepolia --facilitator-url https://…
//! ```
//!
//! Its interface is its command line and its HTTP routes.
//!
//! Its modules are floors, and none uses one above it: `commands`; `http` and `server`; `pipeline`;
//! `node`; then `catalogue`, `backend`, `payment`, `queue`, `issuer`, `tee` and the stores; and at the bottom
//! `error` and `settings`.

// They panic when the reader has left, as `head` does.
#![deny(clippy::print_stdout, clippy::print_stderr)]

mod backend;
mod catalogue;
mod commands;
mod encryption;
mod error;
mod failure_limiter;
mod http;
mod identity;
mod issuer;
mod metrics;
mod node;
mod payment;
mod pipeline;
mod queue;
mod request_ids;
mod server;
mod settings;
mod storage;
mod tee;
mod window;

pub use commands::main;
