//! Trust level and confidentiality tier, worked out from an attestation's evidence and never from its claims.

use std::fmt;
use std::str::FromStr;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::apple::{Roots, app_attest, mda};
use crate::canonical::canonical;
use crate::codes;
use crate::signature::{Key, is_self_signed, signed_by};

/// How well a provider's machine is vouched for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum TrustLevel {
    /// Only the provider's own key speaks for it.
    #[default]
    SelfAttested,
    /// An Apple device vouched for the signing key.
    HardwareAttested,
}

impl fmt::Display for TrustLevel {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(formatter)
    }
}

impl FromStr for TrustLevel {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::deserialize(json!(text))
            .map_err(|_| "write self-attested or hardware-attested".to_owned())
    }
}

/// Whether the machine's owner was kept from reading the prompt.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Tier {
    /// Not shown.
    BestEffort,
    /// Attested hardware, a known build and a hardened process.
    AttestedConfidential,
}

impl fmt::Display for Tier {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(formatter)
    }
}

/// What the verifier knows beyond the records. Without it the tier stays [`Tier::BestEffort`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Confidentiality {
    /// Code-signing hashes of agent builds known to be good.
    pub cd_hashes: Vec<String>,
    /// If not empty, the accepted Metal libraries.
    pub metallib_hashes: Vec<String>,
    /// If not empty, the accepted engine libraries.
    pub engine_lib_hashes: Vec<String>,
    /// The oldest macOS accepted, such as `26.1`.
    pub os_floor: Option<String>,
    /// The caller learned from co/core's matchmaker that the running code passed its live challenge.
    pub code_attested: bool,
    /// The session key that the prompt was sealed to, if the caller sealed it itself.
    pub session: Option<Session>,
}

/// A session key, with what the caller expects it to be bound to.
#[derive(Clone, Debug)]
pub struct Session {
    /// The provider's `{attestationCid, ephemeralPubKey, nonce, signature}`.
    pub key: Value,
    /// The nonce that the caller sent.
    pub nonce: String,
    /// The CID of the attestation.
    pub attestation_cid: String,
}

/// What an attestation's evidence supports.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Appraisal {
    /// The trust level that the evidence earns.
    pub trust_level: TrustLevel,
    /// The tier that the evidence earns.
    pub tier: Tier,
    /// co/core's codes for all that stands between this attestation and the confidential tier.
    pub tier_gaps: Vec<&'static str>,
}

/// Gaps that come from what the verifier was not told, and so say nothing against the provider.
pub(crate) const UNKNOWABLE: [&str; 2] = [codes::NO_KNOWN_GOOD_SET, codes::CODE_NOT_ATTESTED];

/// Each posture field, its safe value, and the code when it is anything else or absent.
const POSTURE: [(&str, bool, &str); 9] = [
    ("sipEnabled", true, "sip-off"),
    ("secureBootEnabled", true, "secure-boot-off"),
    ("hardenedRuntime", true, "no-hardened-runtime"),
    ("libraryValidation", true, "no-library-validation"),
    ("getTaskAllow", false, "get-task-allow"),
    ("inProcessBackend", true, "not-in-process"),
    ("antiDebug", true, "no-anti-debug"),
    ("coreDumpsDisabled", true, "core-dumps-enabled"),
    ("envScrubbed", true, "env-not-scrubbed"),
];

/// An attestation's signature and Apple evidence, each checked once. `None` is evidence that was not offered.
pub(crate) struct ExaminedAttestation<'a> {
    attestation: &'a Value,
    at: Timestamp,
    pub(crate) self_signed: bool,
    pub(crate) device: Option<Result<mda::Device, &'static str>>,
    pub(crate) binding: Result<(), &'static str>,
    pub(crate) app_attest: Option<Result<(), &'static str>>,
}

impl<'a> ExaminedAttestation<'a> {
    pub(crate) fn new(attestation: &'a Value, roots: &Roots, at: Timestamp) -> Self {
        let key = Key::of_attestation(attestation);
        let offered =
            |name| attestation.get(name).filter(|field| !field.is_null() && **field != json!([]));
        let device = offered("mdaCertChain").map(|chain| mda::verify(chain, &roots.mda, at));
        let binding = match (&device, &key) {
            (None, _) => Err("no-mda-chain"),
            (Some(Err(_)), _) => Err("mda-invalid"),
            (Some(Ok(_)), None) => Err(codes::MDA_UNBOUND),
            (Some(Ok(device)), Some(key)) => device.vouches_for(key),
        };
        let app_attest = offered("appAttest").map(|evidence| {
            app_attest::verify(evidence, key.as_ref().ok_or(codes::SHAPE)?, &roots.app_attest, at)
        });
        Self {
            attestation,
            at,
            self_signed: is_self_signed(attestation),
            device,
            binding,
            app_attest,
        }
    }

    pub(crate) fn appraise(&self, known: &Confidentiality) -> Appraisal {
        let mut gaps = Vec::new();
        gaps.extend((!self.self_signed).then_some("attestation-signature-invalid"));
        gaps.extend(self.binding.err().filter(|_| self.app_attest != Some(Ok(()))));
        let trust_level =
            if gaps.is_empty() { TrustLevel::HardwareAttested } else { TrustLevel::SelfAttested };
        gaps.extend(self.build_gaps(known));
        gaps.extend(self.posture_gaps(known));
        gaps.extend(
            known.session.as_ref().and_then(|session| session_gap(self.attestation, session)),
        );
        let tier = if gaps.is_empty() { Tier::AttestedConfidential } else { Tier::BestEffort };
        Appraisal { trust_level, tier, tier_gaps: gaps }
    }

    fn text(&self, name: &str) -> Option<&str> {
        self.attestation.get(name)?.as_str().filter(|text| !text.is_empty())
    }

    fn build_gaps(&self, known: &Confidentiality) -> impl Iterator<Item = &'static str> {
        let pinned = |name, good: &[String], absent, unknown| match self.text(name) {
            _ if good.is_empty() => None,
            None => Some(absent),
            Some(hash) => {
                (!good.iter().any(|good| good.eq_ignore_ascii_case(hash))).then_some(unknown)
            }
        };
        let unpinned =
            if self.text("cdHash").is_some() { codes::NO_KNOWN_GOOD_SET } else { codes::NO_CDHASH };
        let gaps = [
            known.cd_hashes.is_empty().then_some(unpinned),
            pinned("cdHash", &known.cd_hashes, codes::NO_CDHASH, "cdhash-unknown"),
            pinned("metallibHash", &known.metallib_hashes, "no-metallib-hash", "metallib-unknown"),
            pinned(
                "engineLibHash",
                &known.engine_lib_hashes,
                "no-engine-lib-hash",
                "engine-lib-unknown",
            ),
            (!known.code_attested).then_some(codes::CODE_NOT_ATTESTED),
        ];
        gaps.into_iter().flatten()
    }

    fn posture_gaps(&self, known: &Confidentiality) -> impl Iterator<Item = &'static str> {
        let device = self.device.as_ref().and_then(|device| device.as_ref().ok());
        let time = |name| self.text(name)?.parse::<Timestamp>().ok();
        let window = time("attestedAt").zip(time("expiresAt"));
        let os = version(self.text("osVersion").unwrap_or_default());
        let others = [
            (device.is_some_and(|device| device.sip == Some(false)), "mda-sip-off"),
            (device.is_some_and(|device| device.secure_boot == Some(false)), "mda-secure-boot-off"),
            (known.os_floor.as_ref().is_some_and(|floor| os < version(floor)), "os-below-floor"),
            (
                !window.is_some_and(|(from, to)| (from..=to).contains(&self.at)),
                "attestation-expired",
            ),
            (self.text("encryptionPubKey").is_none(), "no-encryption-key"),
        ];
        let posture = POSTURE.map(|(name, safe, code)| {
            (self.attestation.get(name) != Some(&Value::Bool(safe)), code)
        });
        posture.into_iter().chain(others).filter_map(|(found, code)| found.then_some(code))
    }
}

/// What keeps a session key from being the one that the attestation's key signed for this nonce.
pub(crate) fn session_gap(
    attestation: &Value,
    Session { key, nonce, attestation_cid }: &Session,
) -> Option<&'static str> {
    if key.get("nonce").and_then(Value::as_str) != Some(nonce) {
        return Some("session-nonce-mismatch");
    }
    if key.get("attestationCid").and_then(Value::as_str) != Some(attestation_cid) {
        return Some("session-attestation-mismatch");
    }
    let signed = json!({"attestationCid": attestation_cid, "ephemeralPubKey": key.get("ephemeralPubKey"), "nonce": nonce});
    let holds =
        canonical(&signed).is_ok_and(|text| signed_by(attestation, &text, key.get("signature")));
    (!holds).then_some("session-signature-invalid")
}

/// `macOS 26.1` as `[26, 1, 0]`.
fn version(text: &str) -> [u32; 3] {
    let dotted =
        text.split(|c: char| !c.is_ascii_digit() && c != '.').find(|word| !word.is_empty());
    let mut numbers =
        dotted.unwrap_or_default().split('.').map(|number| number.parse().unwrap_or(0));
    std::array::from_fn(|_| numbers.next().unwrap_or(0))
}
