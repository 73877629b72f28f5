//! Reading and checking what the relays answer.

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use serde_json::Value;
use vin_core::Bundle;

use super::calls::omits_request;
use crate::bench::buyer::{SAMPLE, check_receipt, receipt_verifier};
use crate::bench::load::Call;
use crate::node::Node;

/// Checks the text of a sample of whole replies, and their bundles if a node signed them.
pub fn check_completions(
    signer: Option<&Node>,
    call: &Call,
    replies: &[Bytes],
    text: &str,
) -> Result<()> {
    let verifier = receipt_verifier()?;
    for reply in replies.iter().step_by(SAMPLE) {
        let completion = vin_core::json::parse(reply)?;
        let content = &completion["choices"][0]["message"]["content"];
        ensure!(content == text, "a reply says {content}, not {text:?}");
        let Some(node) = signer else { continue };
        if omits_request(call) {
            // Without its request a bundle cannot be verified.
            let bundle = &completion[Bundle::CHAT_FIELD];
            ensure!(bundle.get("receipt").is_some(), "a reply has no receipt");
            ensure!(
                bundle.get("request").is_none(),
                "a bundle has the request that it was to omit"
            );
        } else {
            check_receipt(&verifier, node, completion)?;
        }
    }
    Ok(())
}

/// Checks that every stream has the whole text and its end, and a sample of the bundles if a node signed them.
pub fn check_streams(signer: Option<&Node>, replies: &[Bytes], text: &str) -> Result<()> {
    let verifier = receipt_verifier()?;
    for (index, reply) in replies.iter().enumerate() {
        let events =
            reply.strip_suffix(b"data: [DONE]\n\n").context("a stream lacks its [DONE]")?;
        let chunks: Vec<Value> = chunks(events).collect::<Result<_, _>>()?;
        let delivered: String = chunks.iter().map(content).collect();
        ensure!(delivered == text, "a stream says {delivered:?}, not {text:?}");
        if let Some(node) = signer.filter(|_| index.is_multiple_of(SAMPLE)) {
            let bundle = bundle_of_stream(reply)?;
            let signed = &bundle["output"]["text"];
            ensure!(signed == text, "a stream's bundle says {signed}, not {text:?}");
            check_receipt(&verifier, node, bundle)?;
        }
    }
    Ok(())
}

/// The bundle in the last chunk of a stream.
pub fn bundle_of_stream(stream: &[u8]) -> Result<Value> {
    // `[DONE]` is not JSON.
    let mut last = chunks(stream).flatten().last().unwrap_or_default();
    let bundle = last.get_mut(Bundle::CHAT_FIELD).map(Value::take);
    bundle.with_context(|| format!("the last chunk of a stream has no bundle: {last}"))
}

/// Finds the first chunk that has content, however the stream is cut into pieces.
#[derive(Default)]
pub struct FirstToken {
    before: Vec<u8>,
    arrived: bool,
}

impl FirstToken {
    /// Takes the next piece of the stream. True for the one piece that completes that chunk.
    pub fn arrives_with(&mut self, piece: &[u8]) -> bool {
        if self.arrived {
            return false;
        }
        self.before.extend_from_slice(piece);
        // A chunk that is cut short is not yet JSON.
        self.arrived = chunks(&self.before).flatten().any(|chunk| !content(&chunk).is_empty());
        self.arrived
    }
}

fn chunks(events: &[u8]) -> impl Iterator<Item = serde_json::Result<Value>> {
    let lines = events.split(|byte| *byte == b'\n');
    lines.filter_map(|line| line.strip_prefix(b"data:")).map(serde_json::from_slice)
}

fn content(chunk: &Value) -> &str {
    chunk["choices"][0]["delta"]["content"].as_str().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    const ROLE: &str =
        "data: {\"choices\":[{\"delta\":{\"role\":\"assistant\",\"content\":\"\"}}]}\n\n";
    const TOKEN: &str = "data: {\"choices\":[{\"delta\":{\"content\":\"Hi\"}}]}\n\n";
    const DONE: &str = "data: [DONE]\n\n";

    #[test]
    fn the_first_token_arrives_once_and_only_when_its_chunk_is_whole() {
        let (start, end) = TOKEN.split_at(TOKEN.len() - 5);
        let mut first_token = FirstToken::default();
        let arrivals =
            [ROLE, start, end, TOKEN].map(|piece| first_token.arrives_with(piece.as_bytes()));
        assert_eq!(arrivals, [false, false, true, false]);
    }

    #[test]
    fn only_the_last_chunk_gives_the_bundle() {
        const BUNDLE: &str = "data: {\"x_vin\":{}}\n\n";
        let bundle = |events: &[&str]| bundle_of_stream(events.concat().as_bytes());
        assert!(bundle(&[TOKEN, BUNDLE, DONE]).is_ok());
        assert!(bundle(&[TOKEN, DONE]).is_err());
        assert!(bundle(&[BUNDLE, TOKEN, DONE]).is_err());
    }

    #[test]
    fn a_stream_that_lacks_a_token_or_its_end_fails() {
        let check = |events: &[&str]| check_streams(None, &[events.concat().into()], "HiHi");
        assert!(check(&[ROLE, TOKEN, TOKEN, DONE]).is_ok());
        assert!(check(&[ROLE, TOKEN, DONE]).is_err());
        assert!(check(&[ROLE, TOKEN, TOKEN]).is_err());
    }
}
