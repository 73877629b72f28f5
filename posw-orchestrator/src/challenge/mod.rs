//! Each node's own instance of each task, derived from the round's secret seed.

mod families;
mod grade;
mod instance;

use anyhow::{Context, Result, bail};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use sha2::{Digest as _, Sha256};
use vin_buyer::BaseUrl;
use vin_cli_support::unknown_keys;
use vin_core::{ActionRequest, Digest, NodeKey};
use vin_reference::prompts;
use vin_support::text::suggestion;
use vin_verify::Verifier;

use self::families::Family;
pub(crate) use self::families::Tier;
pub(crate) use self::grade::{Grade, Grader, Solution};
pub(crate) use self::instance::{Adaptation, Instance, LEAST_TOKENS, SampleKey, stand_in};

/// The members of a task.
const MEMBERS: [&str; 9] = [
    "task_id",
    "action_type",
    "policy_id",
    "inputs",
    "constraints",
    "llm",
    "expected",
    "options",
    "family",
];

/// The secret of one round. The round commits to it, and the evidence reveals it.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Seed(#[serde(with = "hex")] [u8; 32]);

impl Seed {
    pub(crate) fn random() -> Result<Self> {
        let mut bytes = [0; 32];
        getrandom::fill(&mut bytes).context("the system's random number generator failed")?;
        Ok(Self(bytes))
    }

    pub(crate) fn commitment(self) -> Digest {
        Digest::of([b"posw.seed.v0".as_slice(), &self.0].concat())
    }
}

/// One task of a round.
#[derive(Clone)]
pub(crate) struct Task {
    pub(crate) id: String,
    /// The members of its request that are the same for every node.
    shared: Map<String, Value>,
    source: Source,
    /// Whether a generated question goes in `inputs.messages`, and not in `inputs.challenge`.
    pub(crate) is_chat: bool,
}

#[derive(Clone)]
enum Source {
    Generated(Family),
    Written(Option<Solution>),
    /// Open-ended, for this model.
    Open(String),
}

/// Who is asked, in which round.
#[derive(Clone, Copy)]
pub(crate) struct Derivation<'a> {
    pub(crate) seed: Seed,
    pub(crate) round: Digest,
    pub(crate) key: NodeKey,
    pub(crate) url: &'a BaseUrl,
    /// The model to ask for, where the task names none.
    pub(crate) model: Option<&'a str>,
}

impl Task {
    /// The JSON of a tier's first `count` tasks.
    pub(crate) fn of_tier(tier: Tier, count: usize) -> Vec<Value> {
        // Only the chat policy streams, and leaves the length of an answer to the node. No parameter
        // is set, since some backends refuse each of them.
        let task = |(family, number): (&Family, usize)| {
            json!({
                "task_id": format!("t{number}"),
                "action_type": "generic",
                "policy_id": vin_chat::POLICY,
                "inputs": {},
                "family": family,
            })
        };
        tier.families().iter().cycle().zip(1..=count).map(task).collect()
    }

    /// Unknown members are allowed, but no near miss, and none that may be a missing answer.
    pub(crate) fn check_spelling(json: &Value, verifier: &Verifier) -> Result<()> {
        let is_graded = json.get("expected").or(json.get("family")).is_some();
        let mut keys = json.as_object().into_iter().flat_map(Map::keys);
        let is_an_answer = |key: &&String| {
            !is_graded && !suggestion(key, ["expected", "expected_answer", "answer"]).is_empty()
        };
        if let Some(key) = keys.find(is_an_answer) {
            bail!("{key:?} is not read; write the right answer as \"expected\"");
        }
        unknown_keys::check_keys(json, &MEMBERS)?;
        Ok(unknown_keys::check_parts(json, verifier.policies())?)
    }

    /// Reads a task of a well-formed round.
    pub(crate) fn read(json: &Value) -> Result<Self> {
        let member = |key: &str| json.get(key).filter(|value| !value.is_null());
        let source = match member("family") {
            Some(_) if member("expected").is_some() => {
                bail!("a task has a family or an expected answer, not both")
            }
            Some(family) => Source::Generated(Family::deserialize(family).context("family")?),
            None => {
                let solution =
                    |expected| Solution::written(expected, member("options"), member("inputs"));
                Source::Written(member("expected").map(solution).transpose()?)
            }
        };
        let shared = ["action_type", "policy_id", "inputs", "constraints", "llm"].into_iter();
        let task = Self {
            id: member("task_id").and_then(Value::as_str).unwrap_or_default().to_owned(),
            shared: shared
                .filter_map(|key| Some((key.to_owned(), json.get(key)?.clone())))
                .collect(),
            source,
            is_chat: member("policy_id").is_some_and(|policy| policy == vin_chat::POLICY),
        };
        task.instantiate([0; 16], [0; 16], None)?;
        Ok(task)
    }

    /// A task whose answer is not graded, but scored on a reference.
    pub(crate) fn open(id: String, model: &str) -> Self {
        Self { id, shared: Map::new(), source: Source::Open(model.to_owned()), is_chat: true }
    }

    pub(crate) fn is_generated(&self) -> bool {
        matches!(self.source, Source::Generated(_))
    }

    pub(crate) fn renamed(&self, id: String) -> Self {
        Self { id, ..self.clone() }
    }

    /// The question depends on the key alone, so a node cannot pick among questions by listing more URLs. The id also
    /// depends on the URL, so an endpoint that claims another's key cannot use up that node's ids.
    pub(crate) fn instance(&self, index: usize, derivation: Derivation<'_>) -> Result<Instance> {
        let id = derivation.bytes(b"id", index, derivation.url.as_str());
        let mut instance =
            self.instantiate(id, derivation.bytes(b"qu", index, ""), derivation.model)?;
        instance.sample_key = self.can_be_scored().then(|| derivation.bytes(b"lo", index, ""));
        Ok(instance)
    }

    /// A challenger's own words or parameters may be such that no honest answer can be scored.
    fn can_be_scored(&self) -> bool {
        !matches!(self.source, Source::Written(_)) && !self.shared.contains_key("llm")
    }

    fn instantiate(
        &self,
        id: [u8; 16],
        entropy: [u8; 16],
        model: Option<&str>,
    ) -> Result<Instance> {
        let mut request = Map::with_capacity(self.shared.len() + 2);
        request.insert("schema".to_owned(), "vin.action_request.v0".into());
        request.insert("request_id".to_owned(), hex::encode(id).into());
        request.extend(self.shared.clone());
        let mut chat_question = None;
        let solution = match &self.source {
            Source::Open(model) => {
                let request = prompts::request(&hex::encode(id), entropy, model);
                let request = ActionRequest::from_value(request)?;
                return Ok(Instance::new(request, None, Some(prompts::draw(entropy))));
            }
            Source::Written(solution) => solution.clone(),
            Source::Generated(family) => {
                let (question, solution) = family.draw(entropy);
                let inputs = match self.is_chat {
                    true => json!({"messages": [{"role": "user", "content": question}]}),
                    false => json!({"challenge": question}),
                };
                request.insert("inputs".to_owned(), inputs);
                chat_question = self.is_chat.then_some(question);
                Some(solution)
            }
        };
        if let Some(model) = model {
            self.ask_for(model, &mut request);
        }
        Ok(Instance::new(ActionRequest::from_value(request.into())?, solution, chat_question))
    }

    /// So that the score is of the model that is checked, and its answers can be checked too.
    fn ask_for(&self, model: &str, request: &mut Map<String, Value>) {
        let llm = request.entry("llm").or_insert_with(|| json!({}));
        let Some(llm) = llm.as_object_mut() else { return };
        llm.entry("model_id").or_insert(model.into());
        if self.is_generated() {
            llm.entry("params").or_insert(json!({"temperature": 0}));
        }
    }
}

impl Derivation<'_> {
    /// The round's hash is in every request id, so each receipt also vouches for the round's tasks and node list.
    fn bytes(self, purpose: &[u8; 2], index: usize, url: &str) -> [u8; 16] {
        let index = (index as u32).to_be_bytes();
        let parts: [&[u8]; 6] = [
            purpose,
            &self.seed.0,
            self.round.as_bytes(),
            self.key.as_bytes(),
            &index,
            url.as_bytes(),
        ];
        let hash = parts.into_iter().fold(Sha256::new(), Sha256::chain_update).finalize();
        hash.first_chunk().copied().unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_question_belongs_to_a_key_and_a_round_and_an_id_also_to_a_url() {
        let task = Task::read(&Task::of_tier(Tier::Basic, 1)[0]).unwrap();
        let (url, other_url) =
            ("http://a.example".parse().unwrap(), "http://b.example".parse().unwrap());
        let derivation = Derivation {
            seed: Seed([1; 32]),
            round: Digest::of(""),
            key: NodeKey::from_bytes([2; 32]),
            url: &url,
            model: None,
        };
        let first = task.instance(0, derivation).unwrap().request;
        let same = |index, derivation| {
            let request = task.instance(index, derivation).unwrap().request;
            (request.inputs() == first.inputs(), request.request_id() == first.request_id())
        };
        assert_eq!(same(0, derivation), (true, true));
        assert_eq!(same(0, Derivation { url: &other_url, ..derivation }), (true, false));
        assert_eq!(same(1, derivation), (false, false));
        assert_eq!(same(0, Derivation { seed: Seed([3; 32]), ..derivation }), (false, false));
        assert_eq!(same(0, Derivation { round: Digest::of("x"), ..derivation }), (false, false));
        assert_eq!(
            same(0, Derivation { key: NodeKey::from_bytes([3; 32]), ..derivation }),
            (false, false)
        );
    }

    #[test]
    fn a_misspelt_expected_answer_is_not_ignored() {
        for key in ["expeted", "Expected", "ANSWER"] {
            let task = json!({"task_id": "a", "action_type": "generic", "policy_id": "P", "inputs": {}, key: "4"});
            assert!(
                Task::check_spelling(&task, &Verifier::new().unwrap())
                    .unwrap_err()
                    .to_string()
                    .contains("as \"expected\"")
            );
        }
    }
}
