//! `evidence.jsonl`: the seed, then a line for each `/health` call, then a line for each challenge.
//!
//! A round with references also has a line for what each node offers, before the challenges, and one
//! for each model that was tried, among them.

use std::fs::File;
use std::io::{BufWriter, Write};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use sha2::{Digest as _, Sha256};
use vin_buyer::BaseUrl;
use vin_core::{ActionRequest, Check, Digest, NodeKey};
use vin_x402::{Address, Amount, Scheme, Transfer};

use crate::cause::Cause;
use crate::challenge::{Adaptation, Seed};

pub(crate) const SCHEMA: &str = "posw.evidence.v0";

/// The first line.
#[derive(Serialize, Deserialize)]
pub(crate) struct Opening {
    pub(crate) schema: String,
    pub(crate) seed: Seed,
}

/// The line of a node whose key the list does not pin.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct HealthLine {
    pub(crate) url: BaseUrl,
    pub(crate) health: Identity,
}

/// The referenced model that a node lists, which all its tasks then ask for.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct OfferLine {
    pub(crate) url: BaseUrl,
    pub(crate) offers: Option<String>,
}

/// What a reference found of one node.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct ScoredLine {
    pub(crate) url: BaseUrl,
    pub(crate) model_check: Scored,
}

/// What the reference found. Only another reference can confirm it.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Scored {
    pub(crate) check: Check,
    pub(crate) detail: String,
    /// The mean that the verdict rests on, unless the answers were replayed exactly.
    pub(crate) margin: Option<f64>,
    /// The sum in each open-ended answer.
    pub(crate) sums: Vec<Option<f64>>,
}

/// The key that an endpoint goes by, or why it has none.
#[derive(Clone, Serialize, Deserialize)]
#[serde(untagged)]
pub(crate) enum Identity {
    Key { node_pubkey: NodeKey },
    Unknown(Miss),
}

/// A call that got no answer.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Miss {
    pub(crate) cause: Cause,
    pub(crate) detail: String,
}

/// The line of one challenge. If it was answered, the line is a bundle that `vin verify` takes.
#[derive(Serialize)]
pub(crate) struct ChallengeLine<'a> {
    pub(crate) url: &'a BaseUrl,
    pub(crate) task_id: &'a str,
    pub(crate) observed: &'a Observed,
    pub(crate) request: &'a ActionRequest,
    #[serde(flatten)]
    pub(crate) reply: &'a Map<String, Value>,
}

/// What only the orchestrator can say about a challenge.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Observed {
    /// When it ended, in Unix seconds.
    pub(crate) at: u64,
    /// Either this or `miss` is present.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) latency_us: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) miss: Option<Miss>,
    /// How long a question that was shown went without an answer.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) waited_us: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) first_words: Option<FirstWords>,
    #[serde(default, skip_serializing_if = "Adaptation::is_none")]
    pub(crate) adapted: Adaptation,
    /// Whom the node asked to have paid.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) payee: Option<Address>,
    /// What the node asked.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) price: Option<Amount>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) payment: Option<Box<Authorized>>,
    /// Payments that the node refused before that one. It still holds them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) replaced: Vec<Authorized>,
}

/// The start of a reply that was streamed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct FirstWords {
    pub(crate) after_us: u64,
    pub(crate) text: String,
}

/// An authorization that was sent. Its signature is left out, since whoever holds it can make the transfer.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Authorized {
    #[serde(flatten)]
    pub(crate) transfer: Transfer,
    #[serde(default, skip_serializing_if = "Scheme::is_exact")]
    pub(crate) scheme: Scheme,
    pub(crate) valid_before: u64,
    /// Whether the chain showed the transfer.
    pub(crate) seen_on_chain: bool,
}

/// What a score signs of the evidence.
#[derive(Clone, Default)]
pub(crate) struct Fingerprint {
    hash: Sha256,
    pub(crate) lines: u64,
}

impl Miss {
    pub(crate) fn new(cause: Cause, detail: impl ToString) -> Self {
        Self { cause, detail: vin_support::text::excerpt(&detail.to_string(), 300) }
    }
}

impl Scored {
    pub(crate) fn unchecked(why: impl ToString) -> Self {
        Self { check: Check::NotChecked, detail: why.to_string(), margin: None, sums: Vec::new() }
    }
}

impl Fingerprint {
    /// Takes one line with its line end.
    pub(crate) fn add(&mut self, line: &[u8]) {
        self.hash.update(line);
        self.lines += 1;
    }

    pub(crate) fn hash(&self) -> Digest {
        Digest::from_bytes(self.hash.clone().finalize().into())
    }
}

pub(crate) struct EvidenceWriter {
    file: BufWriter<File>,
    line: Vec<u8>,
    fingerprint: Fingerprint,
}

impl EvidenceWriter {
    pub(crate) fn new(file: File) -> Self {
        Self {
            file: BufWriter::with_capacity(1 << 16, file),
            line: Vec::new(),
            fingerprint: Fingerprint::default(),
        }
    }

    pub(crate) fn write(&mut self, line: &impl Serialize) -> Result<()> {
        self.line.clear();
        serde_json::to_writer(&mut self.line, line)?;
        self.line.push(b'\n');
        self.fingerprint.add(&self.line);
        self.file.write_all(&self.line).context("cannot write the evidence")
    }

    pub(crate) fn finish(&mut self) -> Result<Fingerprint> {
        self.file
            .flush()
            .and_then(|()| self.file.get_ref().sync_all())
            .context("cannot write the evidence")?;
        Ok(self.fingerprint.clone())
    }
}
