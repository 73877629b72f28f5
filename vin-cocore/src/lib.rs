//! A client of [co/core](https://cocore.dev) that does not take its word: it fetches the provider's signed records and
//! checks them against the real prompt and answer. The check needs no network.
//!
//! ```no_run
//! use serde_json::json;
//! use vin_cocore::{ChatClient, ChatRequest, Fetcher, Pool, Verifier};
//!
//! # async fn run(network: vin_atproto::Network, api_key: &str, now: u64) -> Result<(), Box<dyn std::error::Error>> {
//! let client = ChatClient::new(&ChatClient::PUBLIC_URL.parse()?, api_key, Pool::Open)?;
//! let request = ChatRequest::new(json!({"model": "m", "messages": [{"role": "user", "content": "Hi"}]}))?;
//! let answer = client.complete(&request).await?;
//!
//! let verifier = Verifier::default();
//! let mut evidence = Fetcher::new(network).fetch(&answer.receipt_uri, &verifier).await?;
//! evidence.input = Some(request.input().to_owned());
//! evidence.output = Some(answer.text);
//! assert!(verifier.allow_documents_of(&evidence).verify(&evidence, now).is_valid());
//! # Ok(()) }
//! ```

mod apple;
mod appraisal;
mod cache;
mod canonical;
mod chat;
mod codes;
mod evidence;
mod fetch;
mod lexicon;
mod record_set;
mod report;
mod signature;
mod statement;
#[cfg(test)]
mod tests;
mod verify;

pub use appraisal::{Appraisal, Confidentiality, Session, Tier, TrustLevel};
pub use chat::{Answer, ChatClient, ChatError, ChatRequest, Piece, Pool};
pub use evidence::{Evidence, Records};
pub use fetch::{FetchError, Fetcher};
pub use lexicon::Money;
pub use record_set::RecordSet;
pub use report::{Check, CheckName, Finding, Outcome, Report, Severity, Work};
pub use statement::{Charge, Dealings, Remark, Statement};
pub use verify::Verifier;
