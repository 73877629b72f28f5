//! The verdict on a set of records.

use std::collections::BTreeMap;

use serde::Serialize;
use vin_atproto::Did;
use vin_support::text::excerpt;

use crate::Appraisal;

/// [`Check`], by a name that sets it apart from a check's result.
pub type CheckName = Check;

/// One link of the chain. Its name in JSON is [`Check::name`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Check {
    /// Each record has its lexicon's shape, hashes to its CID and is the one that the others point at.
    Records,
    /// The attestation's key signed the receipt.
    ReceiptSignature,
    /// The attestation is self-signed, is the provider's, and was in force.
    Attestation,
    /// The receipt keeps the job's terms, and its times are in order.
    Job,
    /// The prompt hashes to `inputCommitment`.
    Input,
    /// The answer hashes to `outputCommitment`.
    Output,
    /// The requester authorized the charge.
    Authorization,
    /// The provider's own listing shows the signing key.
    ProviderRecord,
    /// The provider's signed repository holds the attestation, under a DID document that the verifier trusts.
    ProviderIdentity,
    /// An Apple device vouched for the signing key.
    Hardware,
    /// A trusted brokerage dispatched the job.
    Countersignature,
    /// The settlement is for this receipt and adds up.
    Settlement,
    /// The exchange signed the settlement.
    SettlementSignature,
    /// The fee and the price follow the exchange's policy.
    SettlementFee,
    /// The provider and its trust level are ones that the verifier asked for.
    Requirements,
    /// The sealed reply hashes to `outputCipherCommitment`.
    OutputCipher,
    /// The session key that the provider signed hashes to `sessionKeyCommitment`.
    SessionKey,
    /// The refund reverses this settlement, and returns no more than it charged.
    Refund,
    /// The exchange signed the refund.
    RefundSignature,
    /// The dispute is the exchange's, is about this settlement, and ends in the refund that it decided.
    Dispute,
    /// The exchange signed the dispute.
    DisputeSignature,
    /// The exchange's attestation names its own policy, and a key that it publishes.
    ExchangeAttestation,
    /// The terms accepted are those of the exchange's policy.
    TermsAcceptance,
    /// The exchange signed the acceptance.
    TermsSignature,
    /// The grant is of the amount that the policy gives.
    TokenGrant,
    /// The rebate follows from the policy and from the figures that it states.
    TokenPatronage,
    /// The exchange's signed repository holds its policy, attestation, grant and rebate, which have no signature.
    ExchangeRepository,
}

const NAMES: [(Check, &str); 27] = [
    (Check::Records, "records"),
    (Check::ReceiptSignature, "receipt_signature"),
    (Check::Attestation, "attestation"),
    (Check::Job, "job"),
    (Check::Input, "input"),
    (Check::Output, "output"),
    (Check::Authorization, "authorization"),
    (Check::ProviderRecord, "provider_record"),
    (Check::ProviderIdentity, "provider_identity"),
    (Check::Hardware, "hardware"),
    (Check::Countersignature, "countersignature"),
    (Check::Settlement, "settlement"),
    (Check::SettlementSignature, "settlement_signature"),
    (Check::SettlementFee, "settlement_fee"),
    (Check::Requirements, "requirements"),
    (Check::OutputCipher, "output_cipher"),
    (Check::SessionKey, "session_key"),
    (Check::Refund, "refund"),
    (Check::RefundSignature, "refund_signature"),
    (Check::Dispute, "dispute"),
    (Check::DisputeSignature, "dispute_signature"),
    (Check::ExchangeAttestation, "exchange_attestation"),
    (Check::TermsAcceptance, "terms_acceptance"),
    (Check::TermsSignature, "terms_signature"),
    (Check::TokenGrant, "token_grant"),
    (Check::TokenPatronage, "token_patronage"),
    (Check::ExchangeRepository, "exchange_repository"),
];

impl Check {
    /// The check's name in a verdict.
    pub fn name(self) -> &'static str {
        NAMES.iter().find(|(check, _)| *check == self).map_or("", |(_, name)| name)
    }
}

impl std::str::FromStr for Check {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let found = NAMES.iter().find(|(_, name)| *name == text).map(|(check, _)| *check);
        found.ok_or_else(|| format!("write one of {}", NAMES.map(|(_, name)| name).join(", ")))
    }
}

impl Serialize for Check {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}

/// How a check came out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    /// Checked, and it holds.
    Pass,
    /// Checked, and it does not hold.
    Fail,
    /// The evidence, or a key to trust, was not there.
    NotChecked,
}

/// Whether a finding makes the records invalid.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Severity {
    /// It does.
    Error,
    /// It does not, but the reader should know.
    Warning,
}

/// Something that is wrong or doubtful.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Finding {
    /// Whether it makes the records invalid.
    pub severity: Severity,
    /// The link that it is about.
    pub check: Check,
    /// co/core's code where it has one.
    pub code: String,
    /// One line, safe for a terminal.
    pub message: String,
}

/// What the receipt says of the work. It is only as good as the report around it.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Work {
    /// The owner of the receipt's repository.
    pub provider: Did,
    /// The model that the provider says it ran.
    pub model: String,
    /// Tokens read; zero when pro bono.
    pub tokens_in: u64,
    /// Tokens written; zero when pro bono.
    pub tokens_out: u64,
    /// What the attestation's evidence supports.
    #[serde(flatten)]
    pub appraisal: Appraisal,
}

/// The verdict. In JSON it also has `valid`, and the first error as `reason` and `detail`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Report {
    /// Every check, whether or not it ran.
    pub checks: BTreeMap<Check, Outcome>,
    /// Why a check was not made. One that is about a record which the evidence lacks has no entry.
    pub not_checked: BTreeMap<Check, String>,
    /// Errors and warnings, in the order found.
    pub findings: Vec<Finding>,
    /// Absent if there is no receipt, or the records could not be read.
    pub work: Option<Work>,
}

impl Report {
    /// What no check of records can show.
    pub const CANNOT_KNOW: [&str; 3] = [
        "that the named model wrote the answer, and all of it: the provider only signed that it did",
        "that the authorization was charged once, or that no record or certificate has since been withdrawn",
        "that the prompt stayed confidential: that rests on a live challenge by co/core's matchmaker",
    ];

    /// Whether no check failed.
    pub fn is_valid(&self) -> bool {
        self.error().is_none()
    }

    /// The first error.
    pub fn error(&self) -> Option<&Finding> {
        self.findings.iter().find(|finding| finding.severity == Severity::Error)
    }

    /// How one check came out.
    pub fn outcome(&self, check: Check) -> Outcome {
        self.checks.get(&check).copied().unwrap_or(Outcome::NotChecked)
    }

    /// Makes it an error that `check` did not run.
    pub fn require(&mut self, check: Check) {
        if self.outcome(check) == Outcome::NotChecked {
            let reason = self.not_checked.get(&check).map(|reason| format!(": {reason}"));
            let message = format!(
                "{} is required, and was not checked{}",
                check.name(),
                reason.unwrap_or_default()
            );
            self.on(check).fail("required-check", message);
        }
    }

    pub(crate) fn new() -> Self {
        Self {
            checks: NAMES.map(|(check, _)| (check, Outcome::NotChecked)).into(),
            not_checked: BTreeMap::new(),
            findings: Vec::new(),
            work: None,
        }
    }

    pub(crate) fn on(&mut self, check: Check) -> Notes<'_> {
        Notes { report: self, check }
    }
}

impl Serialize for Report {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        use serde::ser::SerializeMap;
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("valid", &self.is_valid())?;
        if let Some(error) = self.error() {
            map.serialize_entry("reason", &error.code)?;
            map.serialize_entry("detail", &error.message)?;
        }
        map.serialize_entry("checks", &self.checks)?;
        map.serialize_entry("not_checked", &self.not_checked)?;
        map.serialize_entry("findings", &self.findings)?;
        if let Some(work) = &self.work {
            map.serialize_entry("work", work)?;
        }
        map.serialize_entry("cannot_know", &Self::CANNOT_KNOW)?;
        map.end()
    }
}

/// Writes one check's part of a report. A check stays `not_checked` until it fails or says that it ran to its end.
pub(crate) struct Notes<'a> {
    report: &'a mut Report,
    check: Check,
}

impl Notes<'_> {
    pub(crate) fn expect(&mut self, holds: bool, code: &str, otherwise: impl AsRef<str>) {
        if !holds {
            self.fail(code, otherwise);
        }
    }

    pub(crate) fn fail(&mut self, code: &str, message: impl AsRef<str>) {
        self.report.checks.insert(self.check, Outcome::Fail);
        self.report.not_checked.remove(&self.check);
        self.add(Severity::Error, code, message.as_ref());
    }

    pub(crate) fn warn(&mut self, code: &str, message: impl AsRef<str>) {
        self.add(Severity::Warning, code, message.as_ref());
    }

    /// Keeps the check from passing, for want of evidence. It can still fail.
    pub(crate) fn skip(&mut self, reason: impl AsRef<str>) {
        if self.report.outcome(self.check) != Outcome::Fail {
            self.report.checks.insert(self.check, Outcome::NotChecked);
            self.report
                .not_checked
                .entry(self.check)
                .or_insert_with(|| excerpt(reason.as_ref(), 400));
        }
    }

    /// As [`Self::skip`], where the reader would not expect it.
    pub(crate) fn skip_and_warn(&mut self, code: &str, reason: impl AsRef<str>) {
        self.skip(&reason);
        self.warn(code, reason);
    }

    /// Passes the check, unless it has failed or been skipped.
    pub(crate) fn done(&mut self) {
        let is_skipped = self.report.not_checked.contains_key(&self.check);
        if !is_skipped && self.report.outcome(self.check) == Outcome::NotChecked {
            self.report.checks.insert(self.check, Outcome::Pass);
        }
    }

    fn add(&mut self, severity: Severity, code: &str, message: &str) {
        let finding = Finding {
            severity,
            check: self.check,
            code: code.to_owned(),
            message: excerpt(message, 400),
        };
        self.report.findings.push(finding);
    }
}
