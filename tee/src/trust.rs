//! The trust file: the apps, operating systems and key providers that a verifier accepts.
//!
//! Intel has gone over 7 days without renewing its collateral, so a `max_collateral_age_days` that
//! low can refuse every report.

use serde::{Deserialize, Deserializer, de::Error as _};
use vin_support::text::{excerpt, line_at, suggestion};

pub(crate) const SCHEMA: &str = "vin.trust.v0";

/// Every status that dcap-qvl can return for a quote that it accepts.
const TCB_STATUSES: [&str; 8] = [
    "UpToDate",
    "SWHardeningNeeded",
    "ConfigurationNeeded",
    "ConfigurationAndSWHardeningNeeded",
    "OutOfDate",
    "OutOfDateConfigurationNeeded",
    "TDRelaunchAdvised",
    "TDRelaunchAdvisedConfigurationNeeded",
];

/// `tpm` is left out: nothing in a TDX quote vouches for a TPM.
pub(crate) const KEY_PROVIDERS: [&str; 3] = ["kms", "local-sgx", "none"];

/// What a verifier accepts. Any listed app may run on any listed OS with any listed key provider.
#[derive(Clone, Debug)]
pub struct Trust(pub(crate) Pins);

/// Why a trust file could not be read.
#[derive(Clone, Debug, thiserror::Error)]
#[error("line {line}: {cause}")]
pub struct TrustError {
    line: usize,
    cause: String,
}

impl Trust {
    /// Reads a trust file, which is TOML with `schema = "vin.trust.v0"`.
    pub fn parse(text: &str) -> Result<Self, TrustError> {
        #[derive(Deserialize)]
        struct Version {
            schema: Option<toml::Spanned<String>>,
        }
        let at = |offset: usize, cause: String| TrustError {
            line: line_at(text.as_bytes(), offset),
            cause,
        };
        let explain = |error: toml::de::Error| {
            at(error.span().map_or(0, |span| span.start), reword(error.message()))
        };
        // The version goes first: a newer file's keys are not typos.
        match toml::from_str::<Version>(text).map_err(explain)?.schema {
            Some(schema) if schema.get_ref() == SCHEMA => {
                toml::from_str(text).map(Self).map_err(explain)
            }
            Some(schema) => {
                let cause =
                    format!("unknown schema {:?}; this release reads {SCHEMA:?}", schema.get_ref());
                Err(at(schema.span().start, cause))
            }
            None => Err(at(
                0,
                format!("a trust file starts with schema = {SCHEMA:?}; `vin tee trust` drafts one"),
            )),
        }
    }
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Pins {
    #[serde(rename = "schema")]
    _schema: String,
    pub(crate) allow_tcb_status: Vec<TcbStatus>,
    pub(crate) max_collateral_age_days: Option<u16>,
    pub(crate) app: Vec<App>,
    pub(crate) os: Vec<Os>,
    pub(crate) key_provider: Vec<KeyProvider>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, expecting = "an [[app]] table")]
pub(crate) struct App {
    pub(crate) name: Option<String>,
    #[serde(deserialize_with = "hex_bytes")]
    pub(crate) compose_hash: [u8; 32],
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, expecting = "an [[os]] table")]
pub(crate) struct Os {
    pub(crate) name: Option<String>,
    #[serde(deserialize_with = "hex_bytes")]
    mrtd: [u8; 48],
    #[serde(deserialize_with = "hex_bytes")]
    rtmr0: [u8; 48],
    #[serde(deserialize_with = "hex_bytes")]
    rtmr1: [u8; 48],
    #[serde(deserialize_with = "hex_bytes")]
    rtmr2: [u8; 48],
}

impl Os {
    pub(crate) const REGISTERS: [&str; 4] = ["mrtd", "rtmr0", "rtmr1", "rtmr2"];

    pub(crate) fn registers(&self) -> [[u8; 48]; 4] {
        [self.mrtd, self.rtmr0, self.rtmr1, self.rtmr2]
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[key_provider]] table")]
pub(crate) struct KeyProvider {
    #[serde(deserialize_with = "provider_name")]
    pub(crate) name: String,
    pub(crate) id: String,
}

#[derive(Clone, Debug, Deserialize)]
pub(crate) struct TcbStatus(#[serde(deserialize_with = "status_name")] pub(crate) String);

fn provider_name<'de, D: Deserializer<'de>>(from: D) -> Result<String, D::Error> {
    one_of(from, "key provider", &KEY_PROVIDERS)
}

fn status_name<'de, D: Deserializer<'de>>(from: D) -> Result<String, D::Error> {
    one_of(from, "TCB status", &TCB_STATUSES)
}

fn one_of<'de, D: Deserializer<'de>>(
    from: D,
    what: &str,
    known: &[&str],
) -> Result<String, D::Error> {
    let name = String::deserialize(from)?;
    match known.iter().find(|known| known.eq_ignore_ascii_case(name.trim())) {
        Some(known) => Ok((*known).to_owned()),
        None => Err(D::Error::custom(format!(
            "{name:?} is not a {what} that can be trusted: {}",
            known.join(", ")
        ))),
    }
}

fn hex_bytes<'de, D: Deserializer<'de>, const N: usize>(from: D) -> Result<[u8; N], D::Error> {
    let text = String::deserialize(from)?;
    let mut bytes = [0; N];
    hex::decode_to_slice(bare_hex(&text), &mut bytes).map_err(|_| {
        let found = text.trim().chars().count();
        D::Error::custom(format!(
            "expected {} hex digits, not {:?} ({found} characters)",
            2 * N,
            excerpt(&text, 20)
        ))
    })?;
    Ok(bytes)
}

/// Hex as people paste it, without spaces around it or a `0x`.
pub(crate) fn bare_hex(text: &str) -> &str {
    text.trim().strip_prefix("0x").unwrap_or(text.trim())
}

/// Turns serde's "unknown field `x`, expected one of `a`, `b`" into a suggestion.
///
/// serde tells these mistakes apart only by its words, so they are matched here, and a test holds each.
fn reword(message: &str) -> String {
    if message.starts_with("invalid type: map, expected a sequence") {
        return "this section can repeat, so it takes double brackets, as in [[app]]".to_owned();
    }
    let mut quoted =
        message.strip_prefix("unknown field ").unwrap_or_default().split('`').skip(1).step_by(2);
    let Some(typed) = quoted.next() else { return excerpt(message, 400) };
    if ["allow_tcb_status", "max_collateral_age_days"].contains(&typed) {
        return format!("{typed} belongs above the first [[section]]");
    }
    let known: Vec<&str> = quoted.collect();
    match suggestion(typed, known.iter().copied()) {
        hint if hint.is_empty() => {
            format!("unknown key {typed:?}; the keys here are {}", known.join(", "))
        }
        hint => format!("unknown key {typed:?}{hint}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn error(body: &str) -> String {
        Trust::parse(&format!("schema = \"vin.trust.v0\"\n{body}")).unwrap_err().to_string()
    }

    #[test]
    fn an_error_names_its_line_and_the_way_out() {
        for (body, expected) in [
            (
                "[[app]]\ncompose-hash = 'a'",
                "line 3: unknown key \"compose-hash\"; did you mean \"compose_hash\"?",
            ),
            ("[[app]]\ncomposeHash = 'a'", "line 3: unknown key \"composeHash\"; did you mean"),
            ("\n[[apps]]", "line 3: unknown key \"apps\"; did you mean \"app\"?"),
            (
                "[[os]]\nzebra = 1",
                "line 3: unknown key \"zebra\"; the keys here are name, mrtd, rtmr0, rtmr1, rtmr2",
            ),
            (
                "[[app]]\ncompose_hash = 'abc'",
                "line 3: expected 64 hex digits, not \"abc\" (3 characters)",
            ),
            (
                "[[os]]\nallow_tcb_status = []",
                "line 3: allow_tcb_status belongs above the first [[section]]",
            ),
            ("[[os]]\nname = 'x'", "line 2: missing field `mrtd`"),
            ("[app]\nname = 'x'", "line 2: this section can repeat, so it takes double brackets"),
            (
                "[[key_provider]]\nname = 'tpm'\nid = ''",
                "line 3: \"tpm\" is not a key provider that can be trusted",
            ),
            (
                "allow_tcb_status = ['Revoked']",
                "line 2: \"Revoked\" is not a TCB status that can be trusted",
            ),
        ] {
            assert!(error(body).starts_with(expected), "{}", error(body));
        }
    }

    #[test]
    fn an_unknown_or_missing_version_is_refused() {
        let newer = Trust::parse("\nschema = 'vin.trust.v9'\nnew_key = 1").unwrap_err().to_string();
        assert!(newer.starts_with("line 2: unknown schema \"vin.trust.v9\""), "{newer}");
        assert!(Trust::parse("").unwrap_err().to_string().contains("starts with schema"));
    }

    #[test]
    fn hex_is_read_as_people_paste_it() {
        let text = format!(
            "schema = 'vin.trust.v0'\r\n[[app]]\r\ncompose_hash = ' 0x{} '\r\n",
            "AB".repeat(32)
        );
        assert_eq!(Trust::parse(&text).unwrap().0.app[0].compose_hash, [0xab; 32]);
    }
}
