//! Drafting a trust file from a report, for a person to confirm.

mod measure;

use serde_json::Value;
use vin_support::text::excerpt;

use crate::checks::{ComposeHashError, Evidence};
use crate::events::EventLogError;
use crate::trust::{KEY_PROVIDERS, Os, SCHEMA};
use crate::{Report, review};

/// A trust file that accepts what one report shows.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Draft {
    /// The file. Its comments say what to confirm, and repeat the warnings.
    pub text: String,
    /// What is unsafe or unmeasured in this deployment, each on one line that is safe to print.
    pub warnings: Vec<String>,
    /// The measured `app-compose.json`, which is what a person has to read.
    pub app_compose: String,
}

/// [`Draft`], under a name that says what it is a draft of.
pub type TrustDraft = Draft;

/// Why a report is no basis for a trust file.
#[derive(Clone, Debug, thiserror::Error)]
#[error("no trust file can be drafted from this report: {}", excerpt(.0, 600))]
pub struct DraftError(String);

/// What stands against a report whose quote is genuine.
#[derive(Debug, thiserror::Error)]
enum EvidenceError {
    #[error(transparent)]
    EventLog(#[from] EventLogError),
    #[error(transparent)]
    ComposeHash(#[from] ComposeHashError),
    #[error("its key provider {0:?} cannot be trusted on TDX")]
    KeyProvider(String),
}

impl TrustDraft {
    /// Drafts from a report whose quote, event log and compose hash hold `at` (Unix seconds).
    ///
    /// # Errors
    /// If one of the three does not hold, or the key provider is not one for TDX.
    pub fn new(report: &Report, at: u64) -> Result<Self, DraftError> {
        let quote = report.verify_quote(at).map_err(|error| DraftError(error.to_string()))?;
        let evidence = Evidence::new(quote, report);
        Self::from_evidence(&evidence, &report.0.app_compose, report.0.vm_config.as_deref())
            .map_err(|error| DraftError(error.to_string()))
    }

    fn from_evidence(
        evidence: &Evidence,
        app_compose: &str,
        vm_config: Option<&str>,
    ) -> Result<Self, EvidenceError> {
        let boot = evidence.boot.as_ref().map_err(Clone::clone)?;
        let compose_hash = hex::encode(evidence.compose_hash(boot)?);
        let provider = &boot.key_provider;
        if !KEY_PROVIDERS.contains(&provider.name.as_str()) {
            return Err(EvidenceError::KeyProvider(provider.name.clone()));
        }
        let app: Value = serde_json::from_str(app_compose).unwrap_or_default();
        let mut warnings = review::warnings(&app);
        if evidence.quote.tcb_status != "UpToDate" {
            warnings.push(format!(
                "the platform is {}; this draft does not allow that",
                evidence.platform()
            ));
        }
        let warnings: Vec<String> = warnings.iter().map(|warning| excerpt(warning, 1000)).collect();

        let comments: String =
            warnings.iter().map(|warning| format!("# WARNING: {warning}\n")).collect();
        let registers = Os::REGISTERS.into_iter().zip(evidence.os_registers());
        let registers: String = registers
            .map(|(name, value)| format!("{name} = \"{}\"\n", hex::encode(value)))
            .collect();
        let name =
            quoted(&excerpt(app.get("name").and_then(Value::as_str).unwrap_or_default(), 80));
        let (provider_name, provider_id) =
            (quoted(&provider.name), quoted(&excerpt(&provider.id, 1000)));
        let provider_advice = advice(&provider.name);
        let measure = measure::comment(vm_config);
        let text = format!(
            "\
# A DRAFT. These values say what one CVM ran, not that it deserves trust. Confirm each before you use this file.
{comments}schema = \"{SCHEMA}\"

# Platforms that Intel does not rate UpToDate are refused, unless their status is listed here.
allow_tcb_status = []
# Intel's collateral lasts about 30 days, and can hide a revocation for as long. To accept only newer:
# max_collateral_age_days = 14

# CONFIRM: you have read this app (vin tee trust --show-app), and each image digest is a build of code that you trust.
[[app]]
name = {name}
compose_hash = \"{compose_hash}\"

# CONFIRM: this command gives these values, in the folder of a production dstack release.
{measure}# A development image lets its operator log in, and an unknown OS can fake everything else in this file.
[[os]]
{registers}
# CONFIRM: {provider_advice}
[[key_provider]]
name = {provider_name}
id = {provider_id}
"
        );
        Ok(Self { text, warnings, app_compose: app_compose.to_owned() })
    }
}

fn advice(provider: &str) -> &'static str {
    match provider {
        "kms" => {
            "the id is the CA public key of a KMS that you trust. That KMS can read a derived node key, and so can\n\
             # whoever may upgrade the app, unless the node runs with --tee-key fresh."
        }
        "local-sgx" => "the id is the measurement of a release of dstack's local key provider.",
        _ => "you accept a CVM with no key provider. Its keys change at each boot.",
    }
}

fn quoted(text: &str) -> String {
    toml::Value::from(text).to_string()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::Trust;
    use crate::fixtures::{Cvm, expected};

    fn draft(cvm: &Cvm) -> Result<TrustDraft, EvidenceError> {
        TrustDraft::from_evidence(&cvm.evidence(), &cvm.app_compose, None)
    }

    #[test]
    fn a_draft_holds_the_command_that_confirms_its_os() {
        let cvm = Cvm::default();
        let config = json!({"cpu_count": 2, "memory_size": 4096, "\n[[os]]": 1}).to_string();
        let draft = TrustDraft::from_evidence(&cvm.evidence(), &cvm.app_compose, Some(&config));
        let text = draft.unwrap().text;
        assert!(text.contains("\n#   dstack-mr measure --cpu 2 --memory 4096 "), "{text}");
        assert_eq!(Trust::parse(&text).unwrap().0.os.len(), 1);
    }

    #[test]
    fn a_draft_accepts_its_own_cvm_and_no_other() {
        let trust = Trust::parse(&draft(&Cvm::default()).unwrap().text).unwrap();
        assert!(Cvm::default().evidence().appraise(&expected(Some(&trust))).is_valid());
        assert!(!Cvm::running("{}").evidence().appraise(&expected(Some(&trust))).is_valid());
    }

    #[test]
    fn a_draft_does_not_allow_an_outdated_platform() {
        let cvm = Cvm { tcb_status: "OutOfDate", ..Cvm::default() };
        let draft = draft(&cvm).unwrap();
        assert!(
            draft.warnings.iter().any(|warning| warning.contains("OutOfDate (INTEL-SA-00001)"))
        );
        let verdict = cvm.evidence().appraise(&expected(Some(&Trust::parse(&draft.text).unwrap())));
        assert_eq!(verdict.obstacle().unwrap().name, "tcb_status");
    }

    #[test]
    fn an_app_cannot_write_its_own_lines_into_the_draft() {
        let attack = format!("\"'\n[[app]]\ncompose_hash = '{}'\n#\u{1b}[2J", "00".repeat(32));
        let cvm = Cvm::running(&json!({"name": attack, "allowed_envs": [attack]}).to_string());
        let text = draft(&cvm).unwrap().text;
        assert_eq!(Trust::parse(&text).unwrap().0.app.len(), 1);
        assert!(!text.contains('\u{1b}'));
    }

    #[test]
    fn nothing_is_drafted_from_an_app_text_that_was_not_measured() {
        let cvm = Cvm { app_compose: "{}".to_owned(), ..Cvm::default() };
        assert!(draft(&cvm).unwrap_err().to_string().contains("but the CVM booted"));
    }
}
