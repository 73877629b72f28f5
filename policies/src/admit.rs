//! From a request to the job that a backend runs.

use vin_chat::Conversation;
use vin_core::ActionRequest;
use vin_support::text::excerpt;

use crate::constraints::{ConstraintError, Constraints};
use crate::inputs::{self, InputError};
use crate::template::Template;
use crate::{Message, Policies, Policy, Prompt};

/// A request that its policy admits.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Job {
    /// What the model is given.
    pub prompt: Prompt,
    /// Where the output is cut.
    pub max_chars: usize,
    /// The tag of the language asked for, unless any will do.
    pub language: Option<String>,
}

/// Why a request is not admitted.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum AdmitError {
    /// No such policy, or not for this action type: the protocol's `policy_not_supported`.
    #[error("{0}")]
    Unsupported(String),
    /// The request breaks the policy: the protocol's `invalid_request`.
    #[error("{0}")]
    Invalid(String),
    /// A conversation has more characters than the chat policy takes.
    #[error("{0}")]
    TooLong(String),
}

/// Why a request gives no prompt. [`AdmitError`] carries its message.
#[derive(Debug, thiserror::Error)]
enum PromptError {
    #[error(transparent)]
    Constraint(#[from] ConstraintError),
    #[error(transparent)]
    Input(#[from] InputError),
    #[error("policy {policy} cannot render these inputs: {source}")]
    Render { policy: String, source: minijinja::Error },
    #[error("the prompt is empty")]
    Empty,
    #[error("the prompt has {length} characters; policy {policy} allows {allowed}")]
    TooLong { policy: String, length: usize, allowed: usize },
}

impl Policies {
    /// The policy that a request names.
    pub fn for_request(&self, request: &ActionRequest) -> Result<&Policy, AdmitError> {
        self.get(request.policy_id()).ok_or_else(|| {
            let known = self.iter().map(Policy::id).collect::<Vec<_>>().join(", ");
            AdmitError::Unsupported(format!(
                "there is no policy {:?}; use one of {known}",
                excerpt(request.policy_id(), 64)
            ))
        })
    }

    /// Admits a request under the policy that it names.
    pub fn admit(&self, request: &ActionRequest) -> Result<Job, AdmitError> {
        self.for_request(request)?.admit(request)
    }
}

impl Policy {
    /// Checks a request and renders its prompt. Requests with equal commitments give equal prompts.
    ///
    /// # Errors
    /// If the request has another action type, or its inputs or constraints break the policy.
    pub fn admit(&self, request: &ActionRequest) -> Result<Job, AdmitError> {
        if request.action_type() != self.action_type() {
            let (id, expected) = (self.id(), self.action_type());
            return Err(AdmitError::Unsupported(format!(
                "policy {id} takes action_type {expected:?} only"
            )));
        }
        match &self.template {
            Some(template) => {
                self.job(template, request).map_err(|error| AdmitError::Invalid(error.to_string()))
            }
            None => self.verbatim_job(request),
        }
    }

    fn verbatim_job(&self, request: &ActionRequest) -> Result<Job, AdmitError> {
        let limits = self.limits();
        let mut constraints = ["max_chars", "language", "style_tags"].into_iter();
        if let Some(name) = constraints.find(|name| request.constraint(name).is_some()) {
            return Err(AdmitError::Invalid(format!(
                "constraints.{name} would be ignored, since policy {} changes nothing; leave it out",
                self.id()
            )));
        }
        let conversation = Conversation::of(request.inputs());
        self.check_length(conversation.chars())
            .map_err(|error| AdmitError::TooLong(error.to_string()))?;
        conversation.check().map_err(|error| AdmitError::Invalid(error.message))?;
        let turns = conversation.turns().map(|(role, content)| Message { role, content }).collect();
        let prompt = Prompt { turns, inputs_commitment: Some(request.inputs_commitment()) };
        Ok(Job { prompt, max_chars: limits.max_chars, language: None })
    }

    fn check_length(&self, length: usize) -> Result<(), PromptError> {
        let allowed = self.limits().max_prompt_chars;
        if length <= allowed {
            return Ok(());
        }
        Err(PromptError::TooLong { policy: self.id().to_owned(), length, allowed })
    }

    fn job(&self, template: &Template, request: &ActionRequest) -> Result<Job, PromptError> {
        // A verifier renders the prompt without knowing of any cap.
        let constraints = Constraints::read(request, self.file.limits.max_chars)?;
        let mut turns = inputs::check(&self.file.inputs, request.inputs())?;
        let content = template
            .render(request.inputs(), turns.pop().map(|last| last.content), &constraints)
            .map_err(|source| PromptError::Render { policy: self.id().to_owned(), source })?;
        if content.is_empty() {
            return Err(PromptError::Empty);
        }
        turns.push(Message { role: "user", content });
        self.check_length(turns.iter().map(|turn| turn.content.chars().count()).sum())?;
        Ok(Job {
            prompt: Prompt { turns, inputs_commitment: None },
            max_chars: constraints.max_chars.min(self.limits.max_chars),
            language: constraints.language.map(str::to_owned),
        })
    }
}
