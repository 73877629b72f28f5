//! Whose fault a server's failure is.
//!
//! Servers agree on no code, so their words are matched here, once. None of those words is kept:
//! servers quote the key and the prompt in them.

use serde_json::Value;

use crate::params;

const CONTEXT: &[&str] = &[
    "context length",
    "context size",
    "context window",
    "context limit",
    "maximum model length",
    "max model len",
    "prompt is too long",
    "prompt too long",
    "input is too long",
    "too large for model",
    "maximum number of tokens allowed",
    "`inputs` tokens",
    "`inputs` must have less than",
];
const TOO_HIGH: &[&str] =
    &["too large", "at most", "less than or equal", "maximum allowed", "valid range"];
const RATE_LIMITED: &[&str] = &["rate limit", "too many requests"];
const BUSY: &[&str] =
    &["overloaded", "server busy", "unavailable error", "loading model", "queue is full"];
const KEY: &[&str] = &["api key", "authentication error"];
const QUOTA: &[&str] = &["insufficient quota", "credit balance"];
const MODEL: &[&str] = &["model not found", "invalid model", "unknown model", "not a valid model"];
/// What llama.cpp and Ollama answer with 500, though only another request can help.
const CALLERS: &[&str] = &[
    "input is not supported",
    "does not support",
    "missing data required for image",
    "failed to load image",
    "roles must alternate",
    "requires --jinja",
];

/// Why a server gave no answer that can be signed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum UpstreamError {
    /// The prompt, with the room asked for the answer, does not fit.
    #[error("the request exceeds the model's context")]
    ContextExceeded,
    /// The model takes its limit only as `max_completion_tokens`.
    #[error("the backend takes no max_tokens")]
    OtherLimitName,
    /// The model allows fewer tokens than `max_tokens` asks for.
    #[error("the backend refuses so high a max_tokens")]
    LimitTooHigh,
    /// The request must change, in this member if the server named one.
    #[error("the backend refuses {}", .0.unwrap_or("this request"))]
    Refused(Option<&'static str>),
    /// The server asks for fewer calls.
    #[error("the backend limits its rate")]
    RateLimited,
    /// The server has no room for now.
    #[error("the backend is busy")]
    Busy,
    /// The server refuses the operator's key or account.
    #[error("the backend refuses the node's key or account")]
    Unauthorized,
    /// The server knows no such model or route.
    #[error("the backend knows no such model or route")]
    NotFound,
    /// Any other error, with its status if it has one.
    #[error("the backend failed{}", .0.map(|status| format!(" with status {status}")).unwrap_or_default())]
    Failed(Option<u16>),
    /// The reply has no finish reason, or one that may mean a failure.
    #[error("the backend broke off its answer, or did not say that it had finished")]
    Unfinished,
    /// The reply is not a chat completion.
    #[error("the backend's reply does not have the shape of OpenAI's API")]
    Malformed,
    /// The reply is larger than a node holds.
    #[error("the backend's reply is too large")]
    TooLarge,
}

impl UpstreamError {
    /// Sorts an error. `status` is `None` for one that came after a 200.
    pub fn read(status: Option<u16>, body: &[u8]) -> Self {
        let report = Report::read(body);
        let status = status.or(report.status);
        let says = |phrases: &[&str]| phrases.iter().any(|phrase| report.words.contains(phrase));
        match status {
            Some(401..=403) => Self::Unauthorized,
            _ if says(QUOTA) => Self::Unauthorized,
            Some(429) => Self::RateLimited,
            Some(503 | 529) => Self::Busy,
            _ if says(CONTEXT) => Self::ContextExceeded,
            _ if says(RATE_LIMITED) => Self::RateLimited,
            _ if says(BUSY) => Self::Busy,
            _ if says(KEY) => Self::Unauthorized,
            _ if says(MODEL) || report.param == "model" => Self::NotFound,
            Some(404) if !says(&["support"]) => Self::NotFound,
            Some(400 | 404 | 413 | 415 | 422) => report.refusal(),
            None if says(&["invalid request error", "badrequesterror"]) => report.refusal(),
            _ if says(CALLERS) => report.refusal(),
            _ => Self::Failed(status),
        }
    }
}

/// An error's body, in whichever shape it came.
struct Report {
    /// Its message, type and code, in lower case and with spaces for underscores.
    words: String,
    param: String,
    status: Option<u16>,
}

impl Report {
    fn read(body: &[u8]) -> Self {
        let body = serde_json::from_slice(body)
            .unwrap_or_else(|_| Value::from(String::from_utf8_lossy(body)));
        let nested =
            ["/error", "/choices/0/error", "/0/error", "/detail"].map(|at| body.pointer(at));
        let error = nested.into_iter().flatten().find(|error| !error.is_null()).unwrap_or(&body);
        let texts = ["", "/message", "/type", "/code", "/metadata/raw", "/0/msg"]
            .map(|at| error.pointer(at));
        let texts = texts.into_iter().chain(["message", "error_type"].map(|key| body.get(key)));
        let texts: Vec<&str> = texts.flatten().filter_map(Value::as_str).collect();
        let status = ["code", "status", "status_code"].into_iter().find_map(|key| {
            let number = error.get(key)?.to_string().trim_matches('"').parse().ok();
            number.filter(|status| (400..600).contains(status))
        });
        let param = error.get("param").and_then(Value::as_str).unwrap_or_default().to_owned();
        Self { words: texts.join("\n").to_lowercase().replace('_', " "), param, status }
    }

    fn refusal(&self) -> UpstreamError {
        let says = |phrase: &str| self.words.contains(phrase);
        let is_unknown =
            ["unsupported", "not supported", "unrecognized", "instead"].into_iter().any(says);
        let members = || params::all().chain(["tools", "response_format", "messages"]);
        let named = members().find(|name| self.param.split(['.', '[']).next() == Some(name));
        let mentioned = || {
            let place = |name: &&str| self.words.find(&name.replace('_', " "));
            // The first that it mentions, and of two that start alike the longer.
            members()
                .filter(|name| place(name).is_some())
                .min_by_key(|name| (place(name), usize::MAX - name.len()))
        };
        let implied = || {
            let topics = [("image", "messages"), ("tool", "tools"), ("schema", "response_format")];
            topics.into_iter().find(|(topic, _)| says(topic)).map(|(_, member)| member)
        };
        match named.or_else(mentioned).or_else(implied) {
            Some("max_tokens") if is_unknown || says("use max completion tokens") => {
                UpstreamError::OtherLimitName
            }
            Some("max_tokens") if TOO_HIGH.iter().copied().any(says) => UpstreamError::LimitTooHigh,
            member => UpstreamError::Refused(member),
        }
    }
}
