//! From `--prompt` or `--request`, and the flags beside them, to an order.

use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use serde_json::{Map, Value, json};
use vin_cli_support::input::read_value;
use vin_cli_support::unknown_keys;
use vin_policies::{CHALLENGE_RESPONSE, CHAT, COMPOSE_POST, GENERIC, Policies};
use vin_support::files::{display_name, read_text};
use vin_support::text::excerpt;

use crate::served_policies::ServedPolicies;
use crate::{NodeUrl, Order};

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
struct Source {
    /// What to ask; - reads it from standard input
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    prompt: Option<String>,
    /// A request as JSON; schema and request_id may be left out, and the flags below replace its values
    #[arg(long, value_name = "FILE")]
    request: Option<PathBuf>,
}

#[derive(clap::Args)]
pub(super) struct RequestFlags {
    #[command(flatten)]
    source: Source,
    /// Print the text as it is written, and so before it is verified
    #[arg(long)]
    pub(super) stream: bool,
    /// The policy that makes the prompt [default: G0_GENERIC_V1, or else one that the node lists; with --stream, C0_CHAT_V1]
    #[arg(long, value_name = "ID")]
    policy: Option<String>,
    /// The policy's action type [default: that of a policy known here, else generic]
    #[arg(long, value_name = "TYPE")]
    action_type: Option<String>,
    /// An id that the node serves once [default: random]
    #[arg(long, value_name = "ID")]
    request_id: Option<String>,
    /// The model to ask for; the one that the node says it ran is printed, and may have another name
    #[arg(long, value_name = "ID")]
    pub(super) model: Option<String>,
    /// Cut the text to this many characters
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    max_chars: Option<u32>,
    /// The language to write in, such as en
    #[arg(long, value_name = "TAG")]
    language: Option<String>,
    /// Words for the style, such as witty
    #[arg(long, value_name = "WORD", value_delimiter = ',')]
    style: Vec<String>,
    /// Stop after this many tokens
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    max_tokens: Option<u32>,
    /// The sampling temperature; 0 is greedy
    #[arg(long, value_name = "T", value_parser = finite)]
    temperature: Option<f64>,
    /// Sample from this share of the probability
    #[arg(long, value_name = "P", value_parser = finite)]
    top_p: Option<f64>,
    /// The sampling seed
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(..1 << 53))]
    seed: Option<u64>,
}

impl RequestFlags {
    pub(super) fn file(&self) -> Option<&Path> {
        self.source.request.as_deref()
    }

    pub(super) fn order(&self, node: NodeUrl, policies: &Policies) -> anyhow::Result<Order> {
        let mut order = match self.file() {
            Some(path) => {
                self.complete(node, read_value(path)?, policies).with_context(|| display_name(path))
            }
            None => {
                let default = if self.stream { CHAT } else { GENERIC };
                let policy = self.policy.as_deref().unwrap_or(default);
                self.complete(node, request_for(policy, &self.prompt()?), policies)
            }
        }?;
        let policy = order.request().policy_id();
        ensure!(
            !self.stream || policy == CHAT,
            "--stream needs the policy {CHAT}: {policy} trims and cuts the text once it is whole"
        );
        order.has_default_policy = self.file().is_none() && self.policy.is_none() && !self.stream;
        Ok(order)
    }

    /// The order that `--prompt` made, under the listed policy that changes a prompt least.
    pub(super) fn under_another_policy(
        &self,
        order: Order,
        served: &ServedPolicies,
        policies: &Policies,
    ) -> anyhow::Result<Order> {
        let has_constraints = order.request.as_json().get("constraints").is_some();
        let fits = |id: &&str| served.get(id).is_some() && !(*id == CHAT && has_constraints);
        let Some(policy) = [CHAT, CHALLENGE_RESPONSE, COMPOSE_POST].into_iter().find(fits) else {
            let listed = excerpt(&served.ids().join(", "), 300);
            bail!("the node does not serve {GENERIC}; give --policy one of {listed}")
        };
        let prompt = order.request.inputs().get("prompt").and_then(Value::as_str);
        let request = request_for(policy, prompt.unwrap_or_default());
        let Order { request, .. } = self.complete(order.node.clone(), request, policies)?;
        Ok(Order { request, has_default_policy: false, ..order })
    }

    fn prompt(&self) -> anyhow::Result<String> {
        let prompt = match self.source.prompt.as_deref().unwrap_or_default() {
            "-" => read_text(Path::new("-"))?.trim_end().to_owned(),
            prompt => prompt.to_owned(),
        };
        ensure!(!prompt.trim().is_empty(), "the prompt is empty");
        Ok(prompt)
    }

    fn complete(
        &self,
        node: NodeUrl,
        request: Value,
        policies: &Policies,
    ) -> anyhow::Result<Order> {
        let Value::Object(mut request) = request else {
            bail!("a request is a JSON object with policy_id and inputs")
        };
        for (path, value) in self.settings().into_iter().filter(|(_, value)| !value.is_null()) {
            set(&mut request, path, value)?;
        }
        if !request.contains_key("action_type")
            || (self.policy.is_some() && self.action_type.is_none())
        {
            let policy =
                request.get("policy_id").and_then(Value::as_str).and_then(|id| policies.get(id));
            match policy {
                Some(policy) => {
                    drop(request.insert("action_type".to_owned(), policy.action_type().into()))
                }
                None => drop(request.entry("action_type").or_insert("generic".into())),
            }
        }
        let request = Value::from(request);
        Order::from_json(node, request.clone()).or_else(|error| {
            // A member that is missing may only be misspelt.
            unknown_keys::check_request(&request, &[])?;
            Err(error.into())
        })
    }

    fn settings(&self) -> [(&'static str, Value); 11] {
        [
            ("policy_id", json!(self.policy)),
            ("action_type", json!(self.action_type)),
            ("request_id", json!(self.request_id)),
            ("constraints.max_chars", json!(self.max_chars)),
            ("constraints.language", json!(self.language)),
            ("constraints.style_tags", json!(Some(&self.style).filter(|tags| !tags.is_empty()))),
            ("llm.model_id", json!(self.model)),
            ("llm.params.max_tokens", json!(self.max_tokens)),
            ("llm.params.temperature", json!(self.temperature)),
            ("llm.params.top_p", json!(self.top_p)),
            ("llm.params.seed", json!(self.seed)),
        ]
    }
}

fn request_for(policy: &str, prompt: &str) -> Value {
    let inputs = match policy {
        CHAT => json!({"messages": [{"role": "user", "content": prompt}]}),
        _ => json!({"prompt": prompt}),
    };
    json!({"policy_id": policy, "inputs": inputs})
}

fn set(object: &mut Map<String, Value>, path: &str, value: Value) -> anyhow::Result<()> {
    let Some((key, rest)) = path.split_once('.') else {
        object.insert(path.to_owned(), value);
        return Ok(());
    };
    let inner = object.entry(key).or_insert(Value::Null);
    if inner.is_null() {
        *inner = json!({});
    }
    set(inner.as_object_mut().with_context(|| format!("{key} must be an object"))?, rest, value)
}

/// JSON has no infinity and no NaN: either would be sent as null.
fn finite(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|number: &f64| number.is_finite()).ok_or("write a number such as 0.7")
}
