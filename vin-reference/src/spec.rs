//! `--reference`, as people write it.

use std::str::FromStr;

use url::Url;
use vin_support::text::excerpt;

use crate::{DEFAULT_MARGIN, SpecError, Weights};

/// `[MODEL=]URL|local[,weights=FILE|SHA256][,margin=N]`.
#[derive(Clone, Debug, PartialEq)]
pub struct Spec {
    /// What nodes call the model. Without it, the reference stands for the names that it lists.
    pub model: Option<String>,
    /// The server's root. `None` is the embedded engine.
    pub server: Option<Url>,
    /// What the server has loaded.
    pub weights: Option<Weights>,
    /// The highest mean margin that matches.
    pub margin: f64,
}

impl Spec {
    /// A server's root, with or without `/v1`. It fails for any other text.
    pub fn root(text: &str) -> Result<Url, SpecError> {
        let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let mut url = url.ok_or(SpecError::Place)?;
        let has_login = !url.username().is_empty() || url.password().is_some();
        if has_login || url.query().is_some() || url.fragment().is_some() {
            return Err(SpecError::NotARoot);
        }
        let path = url.path().trim_end_matches('/');
        url.set_path(&format!("{}/", path.strip_suffix("/v1").unwrap_or(path)));
        Ok(url)
    }

    /// A reference with no options.
    pub fn at(server: Option<Url>) -> Self {
        Self { model: None, server, weights: None, margin: DEFAULT_MARGIN }
    }
}

impl FromStr for Spec {
    type Err = SpecError;

    fn from_str(text: &str) -> Result<Self, SpecError> {
        let mut parts = text.split(',').map(str::trim);
        let first = parts.next().unwrap_or_default();
        if first.strip_prefix("local ").is_some_and(|rest| !rest.trim_start().starts_with('=')) {
            return Err(SpecError::Several);
        }
        let named = first.split_once('=').filter(|(model, _)| !model.contains("://"));
        let place = named.map_or(first, |(_, place)| place.trim());
        let mut spec = Self::at((place != "local").then(|| Self::root(place)).transpose()?);
        spec.model = named.map(|(model, _)| model.trim().to_owned()).filter(|it| !it.is_empty());
        for option in parts {
            match option.split_once('=').map(|(name, value)| (name.trim(), value.trim())) {
                Some(("weights", _)) if spec.server.is_none() => {
                    return Err(SpecError::LocalWeights);
                }
                Some(("weights", value)) => spec.weights = Some(Weights::at(value.as_ref())?),
                Some(("margin", value)) => {
                    let margin = value.parse().ok().filter(|it| *it > 0.0 && *it < 0.5);
                    spec.margin = margin.ok_or(SpecError::Margin)?;
                }
                _ => return Err(SpecError::Option(excerpt(option, 40))),
            }
        }
        Ok(spec)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_root_may_end_in_v1() {
        for text in ["http://h:1/x", "http://h:1/x/", "http://h:1/x/v1", "m = http://h:1/x/v1/"] {
            assert_eq!(text.parse::<Spec>().unwrap().server.unwrap().as_str(), "http://h:1/x/");
        }
    }

    #[test]
    fn a_model_goes_first_and_options_last() {
        let spec: Spec = "org/llama3.2:1b=http://h, weights=./m.gguf,margin=0.05".parse().unwrap();
        assert_eq!(spec.model.as_deref(), Some("org/llama3.2:1b"));
        assert_eq!(spec.weights, Some(Weights::File("./m.gguf".into())));
        assert_eq!(spec.margin, 0.05);
        assert_eq!("local".parse::<Spec>().unwrap(), Spec::at(None));
    }

    #[test]
    fn a_mistake_is_named() {
        for (text, cause) in [
            ("127.0.0.1:8080", "server's URL"),
            ("m=", "server's URL"),
            ("local m=http://h", "two references"),
            ("http://h?key=1", "root alone"),
            ("http://me:secret@h", "root alone"),
            ("http://h,margin=NaN", "above 0"),
            ("http://h,other=http://i", "no option"),
            ("local,weights=m.gguf", "FOLDER=local"),
        ] {
            assert!(text.parse::<Spec>().unwrap_err().to_string().contains(cause), "{text}");
        }
    }
}
