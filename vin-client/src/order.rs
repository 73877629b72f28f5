//! A request, and the node that is to answer it.

use bytes::Bytes;
use serde_json::{Value, json};
use vin_core::{ActionRequest, Digest, NodeKey, SchemaError};

use crate::NodeUrl;
use crate::listed_price::ListedPrice;

/// What to ask, and whom.
#[derive(Clone, Debug)]
pub struct Order {
    pub(crate) node: NodeUrl,
    pub(crate) request: ActionRequest,
    pub(crate) node_key: Option<NodeKey>,
    /// Whether the caller chose the `request_id`. If not, it differs from run to run and does not identify the order.
    pub(crate) is_named: bool,
    /// The file that `vin generate` was told to save to, for `vin resume`.
    pub(crate) out: Option<String>,
    /// How its name in the journal begins, for a caller that finds its own purchases again.
    pub(crate) filed_under: Option<String>,
    /// What the node has said that it would ask.
    pub(crate) listed: Option<ListedPrice>,
    /// Whether `vin generate` chose the policy, and would take another that the node lists.
    pub(crate) has_default_policy: bool,
}

impl Order {
    /// A prompt under the generic policy.
    ///
    /// It gets a random `request_id`, and takes up any unfinished order with the same node and content.
    pub fn prompt(node: NodeUrl, prompt: &str) -> Result<Self, SchemaError> {
        let request = json!({"action_type": "generic", "policy_id": vin_policies::GENERIC, "inputs": {"prompt": prompt}});
        Self::from_json(node, request)
    }

    /// A request as JSON. `schema` may be left out, and so may `request_id`, which then works as in [`Self::prompt`].
    pub fn from_json(node: NodeUrl, mut request: Value) -> Result<Self, SchemaError> {
        let is_named = request.get("request_id").is_some_and(|id| !id.is_null());
        if let Some(members) = request.as_object_mut() {
            let blank = ActionRequest::new(vin_policies::GENERIC, "generic", json!({}))?;
            for key in ["schema", "request_id"] {
                if members.get(key).is_none_or(Value::is_null) {
                    members.insert(
                        key.to_owned(),
                        blank.as_json().get(key).cloned().unwrap_or_default(),
                    );
                }
            }
        }
        Ok(Self { is_named, ..Self::new(node, ActionRequest::from_value(request)?) })
    }

    /// Exactly this request. It takes up an unfinished order only if that has the same `request_id` too.
    pub fn new(node: NodeUrl, request: ActionRequest) -> Self {
        Self {
            node,
            request,
            node_key: None,
            is_named: true,
            out: None,
            filed_under: None,
            listed: None,
            has_default_policy: false,
        }
    }

    /// Accepts only a receipt signed by this key, and sends nothing to a node that says it has another.
    pub fn signed_by(self, node_key: NodeKey) -> Self {
        Self { node_key: Some(node_key), ..self }
    }

    /// The node.
    pub fn node(&self) -> &NodeUrl {
        &self.node
    }

    /// The request.
    pub fn request(&self) -> &ActionRequest {
        &self.request
    }

    pub(crate) fn model(&self) -> Option<&str> {
        self.request.llm("model_id")?.as_str()
    }

    pub(crate) fn body(&self) -> Bytes {
        self.request.as_json().to_string().into()
    }

    /// Equal for two orders exactly when one may take up the other.
    pub(crate) fn identity(&self) -> Digest {
        let anonymous =
            (!self.is_named).then(|| self.request.clone().with("request_id", "-").ok()).flatten();
        let content = anonymous.as_ref().unwrap_or(&self.request).fingerprint();
        Digest::of_json(&json!([self.node, self.is_named, content]))
    }
}
