//! The flags that say what a verifier knows and demands.

use std::path::PathBuf;

use anyhow::bail;
use serde_json::Value;
use vin_cli_support::input::{check_names, read_trust};
use vin_core::{NodeKey, Verdict, link};
use vin_policies::{Policies, Policy};
use vin_tee::Trust;
use vin_verify::{At, Verifier};

#[derive(clap::Args)]
pub(super) struct JudgingFlags {
    /// The key that must have signed, as the node's /health gives it; for a score, the orchestrator's
    #[arg(long, value_name = "KEY", allow_hyphen_values = true)]
    pub(super) node_key: Option<NodeKey>,
    /// The measured runtimes that you trust
    #[arg(long, value_name = "FILE")]
    trust: Option<PathBuf>,
    /// Fail unless this check passes, even if it only could not be made
    #[arg(long, value_name = "CHECK", value_delimiter = ',')]
    pub(super) require: Vec<String>,
    /// A folder of the node's own policy files
    #[arg(long, value_name = "DIR")]
    policies: Option<PathBuf>,
    /// A co/core provider's DID document that you fetched yourself
    #[arg(long, value_name = "FILE")]
    did_document: Vec<PathBuf>,
}

impl JudgingFlags {
    pub(super) fn policies(&self) -> anyhow::Result<Policies> {
        Ok(Policies::load(self.policies.as_deref())?)
    }

    pub(super) fn trust(&self) -> anyhow::Result<Option<Trust>> {
        read_trust(self.trust.as_deref())
    }

    /// The flags among these that were given to supply evidence.
    pub(super) fn evidence_flags(&self) -> impl Iterator<Item = &'static str> {
        let flags = [
            self.trust.as_ref().map(|_| "--trust"),
            self.policies.as_ref().map(|_| "--policies"),
            self.did_document.first().map(|_| "--did-document"),
        ];
        flags.into_iter().flatten()
    }

    /// A verifier that requires nothing yet: some checks are made after it has run.
    pub(super) fn verifier(&self) -> anyhow::Result<Verifier> {
        let mut cocore = vin_cocore::Verifier::default();
        for path in &self.did_document {
            cocore.did_documents.push(super::cocore::read_document(path)?);
        }
        let verifier = Verifier::new()?.with_policies(self.policies()?).with_cocore(cocore);
        Ok(match self.trust()? {
            Some(trust) => verifier.with_trust(trust),
            None => verifier,
        })
    }

    /// A verifier for a reply that is yet to be bought. A demand that no reply could meet is refused now, unpaid.
    pub(super) fn verifier_for_purchase(&self) -> anyhow::Result<Verifier> {
        let verifier = self.verifier()?;
        self.check_names(&verifier, &Verdict::default())?;
        for name in &self.require {
            match name.as_str() {
                link::SIGNER if self.node_key.is_none() => {
                    bail!("--require signer needs --node-key")
                }
                link::ATTESTATION if self.trust.is_none() => {
                    bail!("--require attestation needs --trust")
                }
                link::PROVIDER_IDENTITY if self.did_document.is_empty() => {
                    bail!("--require provider_identity needs --did-document")
                }
                link::SETTLEMENT => {
                    bail!("--require settlement: run `vin verify --rpc-url` on the saved bundle")
                }
                link::MODEL | link::USAGE => {
                    bail!("--require {name}: run `vin verify --reference` on the saved bundle")
                }
                link::REPLAY => {
                    bail!("--require replay: only a node's /v1/verify keeps a replay window")
                }
                link::TEXT => {
                    bail!("--require text: run `vin verify --text` on the saved bundle")
                }
                _ => {}
            }
        }
        Ok(self.require.iter().fold(verifier, |verifier, name| verifier.requiring(name)))
    }

    /// Refuses, unpaid, a demand that no reply under this policy could meet.
    pub(super) fn check_attainable(&self, id: &str) -> anyhow::Result<()> {
        let policies = self.policies()?;
        for name in &self.require {
            match (name.as_str(), policies.get(id)) {
                (link::MANIFEST, Some(policy)) if !policy.has_manifest() => {
                    let others: Vec<_> = policies
                        .iter()
                        .filter(|other| other.has_manifest())
                        .map(Policy::id)
                        .collect();
                    bail!(
                        "--require manifest: the policy {id} adds none; these do: {}",
                        others.join(", ")
                    )
                }
                (link::PROMPT | link::PROVIDER_PROMPT, None) => {
                    bail!(
                        "--require {name}: the policy {id:?} is not known here; name its folder with --policies"
                    )
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// Refuses a `--require` name that is no check of a bundle, nor of this verdict.
    pub(super) fn check_names(&self, verifier: &Verifier, verdict: &Verdict) -> anyhow::Result<()> {
        let of_a_bundle = verifier.verify(Value::Null, None, At::Issued);
        let mut known = Vec::new();
        for name in
            of_a_bundle.checks().chain(verdict.checks()).map(|(name, _)| name).chain([link::TEXT])
        {
            if !known.contains(&name) {
                known.push(name);
            }
        }
        check_names(&self.require, &known)
    }
}
