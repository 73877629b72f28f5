//! A client's conversation as a request, unless co/core would drop a part of it without a word.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Map, Value, json};

use super::members::refuse_others;
use super::request::salt_turn;
use super::{ChatError, ChatRequest, schema};

const MESSAGES: &str = "messages";
/// Of all images together, once decoded.
const MAX_IMAGE_BYTES: usize = 20 << 20;

impl ChatRequest {
    /// As [`ChatRequest::salted`], for turns in Chat Completions' shape, which may hold images, and a
    /// `response_format`. The reasoning of earlier answers is left out, as chat templates leave it out.
    ///
    /// It fails with [`ChatError::Unsupported`] for what co/core would drop, refuse or not commit to.
    pub fn salted_conversation(
        model: &str,
        salt: &str,
        turns: &[Value],
        response_format: Option<&Value>,
        max_tokens: u32,
    ) -> Result<Self, ChatError> {
        let mut messages = vec![salt_turn(salt)];
        let mut image_bytes = 0;
        for (index, given) in turns.iter().enumerate() {
            messages.push(turn(given, &format!("[{index}]"), &mut image_bytes)?);
        }
        let mut body = Map::from_iter([
            ("model".to_owned(), model.into()),
            (MESSAGES.to_owned(), messages.into()),
            ("max_tokens".to_owned(), max_tokens.into()),
        ]);
        if let Some(format) = response_format {
            body.insert(schema::FORMAT.to_owned(), schema::committable(format)?);
        }
        Self::new(body.into())
    }
}

fn turn(given: &Value, place: &str, image_bytes: &mut usize) -> Result<Value, ChatError> {
    let known = ["role", "content", "reasoning_content", "reasoning_details"];
    refuse_others(given, &known, MESSAGES, place)?;
    let content = match given.get("content") {
        Some(Value::Array(parts)) => {
            let kept = parts.iter().enumerate().map(|(index, given)| {
                part(given, &format!("{place}.content[{index}]"), image_bytes)
            });
            kept.collect::<Result<_, _>>()?
        }
        None | Some(Value::Null) => "".into(),
        Some(text) => text.clone(),
    };
    Ok(json!({"role": given.get("role"), "content": content}))
}

fn part(given: &Value, place: &str, image_bytes: &mut usize) -> Result<Value, ChatError> {
    match (given.get("type").and_then(Value::as_str), given.get("image_url")) {
        (Some("text"), _) => {
            refuse_others(given, &["type", "text"], MESSAGES, place)?;
            Ok(given.clone())
        }
        (Some("image_url"), Some(source)) => {
            refuse_others(given, &["type", "image_url"], MESSAGES, place)?;
            image(source, &format!("{place}.image_url"), image_bytes)
        }
        _ => Err(ChatError::unsupported(MESSAGES, place, "must be text or an image, for co/core")),
    }
}

fn image(source: &Value, place: &str, image_bytes: &mut usize) -> Result<Value, ChatError> {
    let wrong = |key: &str, problem: &str| {
        ChatError::unsupported(MESSAGES, format_args!("{place}.{key}"), problem)
    };
    refuse_others(source, &["url", "detail"], MESSAGES, place)?;
    if source.get("detail").is_some_and(|detail| !detail.is_null() && detail != "auto") {
        return Err(wrong("detail", "would be dropped by co/core; send auto, or leave it out"));
    }
    let url = source.get("url").and_then(Value::as_str).unwrap_or_default();
    // co/core skips an image whose type has a parameter, if the turn holds another image.
    let (_, data) = url
        .strip_prefix("data:image/")
        .and_then(|rest| rest.split_once(";base64,"))
        .filter(|(kind, _)| !kind.is_empty() && !kind.contains([';', ',']))
        .ok_or_else(|| wrong("url", "must be data:image/TYPE;base64,… with no other parameter"))?;
    *image_bytes += data.len() * 3 / 4;
    if *image_bytes > MAX_IMAGE_BYTES {
        return Err(wrong("url", "brings the images to over 20 MiB, the most that co/core takes"));
    }
    // An engine that cannot read it would fail, and co/core bills for that.
    if data.is_empty() || STANDARD.decode(data).is_err() {
        return Err(wrong("url", "must hold the image in padded base64, without line breaks"));
    }
    Ok(json!({"type": "image_url", "image_url": {"url": url}}))
}
