//! The constraints that the protocol defines. Others are committed to and not applied.

use serde_json::Value;
use vin_core::ActionRequest;

pub(crate) struct Constraints<'a> {
    pub(crate) max_chars: usize,
    /// A language tag, unless any language will do.
    pub(crate) language: Option<&'a str>,
    pub(crate) style_tags: Vec<&'a str>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum ConstraintError {
    #[error("constraints.max_chars must be a whole number above 0")]
    MaxChars,
    #[error("constraints.language must be \"any\" or a tag such as \"en\"")]
    Language,
    #[error("constraints.style_tags must be a list of strings")]
    StyleTags,
}

impl<'a> Constraints<'a> {
    /// `max_chars` is a ceiling, so the lower of the request's and the policy's satisfies both.
    pub(crate) fn read(
        request: &'a ActionRequest,
        policy_max_chars: usize,
    ) -> Result<Self, ConstraintError> {
        let max_chars = request.constraint("max_chars").map(|value| {
            // 280 and 280.0 share a commitment, so they must mean the same.
            let whole = value.as_f64().filter(|number| *number >= 1.0 && number.fract() == 0.0);
            whole.map(|number| number as usize).ok_or(ConstraintError::MaxChars)
        });
        let language = request.constraint("language").map(|value| {
            let is_tag = |tag: &&str| {
                (2..=35).contains(&tag.len())
                    && tag.chars().all(|c| c.is_ascii_alphanumeric() || c == '-')
            };
            value.as_str().filter(is_tag).ok_or(ConstraintError::Language)
        });
        let style_tags = request.constraint("style_tags").map(|value| {
            let tags = value
                .as_array()
                .and_then(|tags| tags.iter().map(Value::as_str).collect::<Option<Vec<_>>>());
            tags.ok_or(ConstraintError::StyleTags)
        });
        Ok(Self {
            max_chars: max_chars
                .transpose()?
                .map_or(policy_max_chars, |asked| asked.min(policy_max_chars)),
            language: language.transpose()?.filter(|tag| *tag != "any"),
            style_tags: style_tags.transpose()?.unwrap_or_default(),
        })
    }

    /// The language as a prompt names it.
    pub(crate) fn language_name(&self) -> Option<String> {
        self.language.map(|tag| match tag {
            "en" => "English".to_owned(),
            "ru" => "Russian".to_owned(),
            "hy" => "Armenian".to_owned(),
            other => format!("the language whose BCP 47 tag is {other}"),
        })
    }
}
