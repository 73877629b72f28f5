//! The result of verifying a report, check by check.

use vin_support::text::excerpt;

/// The checks, in the order in which they are made.
pub(crate) const CHECKS: [&str; 8] = [
    Check::QUOTE,
    Check::TCB_STATUS,
    Check::KEY_BINDING,
    Check::EVENT_LOG,
    Check::COMPOSE_HASH,
    Check::APP_TRUSTED,
    Check::OS_TRUSTED,
    Check::KEY_PROVIDER,
];

/// How a check ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    /// It was made, and holds.
    Pass,
    /// It was made, and does not hold.
    Fail,
    /// It could not be made.
    NotChecked,
}

/// One check.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Check {
    /// `quote`, `tcb_status`, `key_binding`, `event_log`, `compose_hash`, `app_trusted`, `os_trusted` or
    /// `key_provider`.
    pub name: &'static str,
    /// How it ended.
    pub status: Status,
    /// What was found, on one line that is safe to print.
    pub detail: String,
}

/// [`Check`], by a name that is not also that of a link's state.
pub type CheckResult = Check;

impl Check {
    /// The quote's signature verifies up to Intel's root.
    pub const QUOTE: &str = "quote";
    /// The platform is up to date, or its status is allowed, and the CVM is not in debug mode.
    pub const TCB_STATUS: &str = "tcb_status";
    /// The quote binds the node key and the nonce.
    pub const KEY_BINDING: &str = "key_binding";
    /// The event log replays to the quote's RTMR3.
    pub const EVENT_LOG: &str = "event_log";
    /// The report's `app-compose.json` is the one that the CVM booted.
    pub const COMPOSE_HASH: &str = "compose_hash";
    /// The trust file lists the app.
    pub const APP_TRUSTED: &str = "app_trusted";
    /// The trust file lists the OS.
    pub const OS_TRUSTED: &str = "os_trusted";
    /// The trust file lists the key provider.
    pub const KEY_PROVIDER: &str = "key_provider";
}

/// Every check of one report.
#[derive(Clone, Debug)]
#[must_use]
pub struct Verdict {
    checks: Vec<Check>,
    measurement: Option<String>,
    claimed_encryption_key: Option<[u8; 32]>,
}

pub(crate) type Finding = (Status, String);

/// The finding of a check that cannot be made, because an earlier one did not pass.
pub(crate) fn needs(earlier: &str) -> Finding {
    (Status::NotChecked, format!("needs {earlier} to pass"))
}

impl Verdict {
    pub(crate) fn new(
        findings: [Finding; CHECKS.len()],
        measurement: Option<[u8; 32]>,
        claimed_encryption_key: Option<[u8; 32]>,
    ) -> Self {
        let check = |(name, (status, detail)): (_, Finding)| Check {
            name,
            status,
            detail: excerpt(&detail, 600),
        };
        Self {
            checks: CHECKS.into_iter().zip(findings).map(check).collect(),
            measurement: measurement.map(hex::encode),
            claimed_encryption_key,
        }
    }

    /// Whether every check passed. Without a trust file that pins app, OS and key provider, none does.
    pub fn is_valid(&self) -> bool {
        self.obstacle().is_none()
    }

    /// Why the report is not valid: the first check that failed, or else the first that could not be made.
    pub fn obstacle(&self) -> Option<&Check> {
        let first = |status| self.checks.iter().find(|check| check.status == status);
        first(Status::Fail).or_else(|| first(Status::NotChecked))
    }

    /// All the checks, in order.
    pub fn checks(&self) -> &[Check] {
        &self.checks
    }

    /// The compose hash in hex, if the `compose_hash` check passed.
    pub fn measurement(&self) -> Option<&str> {
        self.measurement.as_deref()
    }

    /// The X25519 key that the quote binds, if every check passed.
    ///
    /// A valid report over an [`encryption_nonce`](crate::encryption_nonce) lacks one only if the trusted code has none.
    pub fn encryption_key(&self) -> Option<[u8; 32]> {
        self.claimed_encryption_key.filter(|_| self.is_valid())
    }
}
