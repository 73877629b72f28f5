//! The policies that a node lists at `/v1/policies`. Nothing in the list is signed.

use std::time::Duration;

use serde::Deserialize;
use serde_json::Value;

use crate::NodeUrl;
use crate::transport::Transport;

const TIMEOUT: Duration = Duration::from_secs(10);

/// Empty if the node does not say.
#[derive(Default, Deserialize)]
pub(crate) struct ServedPolicies {
    policies: Vec<ServedPolicy>,
}

#[derive(Deserialize)]
pub(crate) struct ServedPolicy {
    policy_id: String,
    /// As JSON Schema. The protocol does not demand it.
    #[serde(default)]
    pub(crate) inputs: Value,
}

impl ServedPolicies {
    pub(crate) async fn of(transport: &Transport, node: &NodeUrl) -> Self {
        let listed = transport.get(node, "/v1/policies", TIMEOUT).await;
        listed.ok().and_then(|json| Self::deserialize(json).ok()).unwrap_or_default()
    }

    pub(crate) fn get(&self, id: &str) -> Option<&ServedPolicy> {
        self.policies.iter().find(|policy| policy.policy_id == id)
    }

    pub(crate) fn ids(&self) -> Vec<&str> {
        self.policies.iter().map(|policy| policy.policy_id.as_str()).collect()
    }

    /// Whether the node lists policies, and not this one.
    pub(crate) fn rules_out(&self, id: &str) -> bool {
        !self.policies.is_empty() && self.get(id).is_none()
    }
}
