//! The checks that follow the quote's signature.

use std::error::Error;

use crate::binding::binding;
use crate::collateral::date;
use crate::events::{self, Boot, EventLogError, Provider};
use crate::quote::VerifiedQuote;
use crate::trust::{Os, Pins, bare_hex};
use crate::verdict::Status::{Fail, NotChecked, Pass};
use crate::verdict::{Check, Finding, Verdict, needs};
use crate::{Expected, Report};

/// What a report with a genuine quote shows, whoever asks.
#[derive(Clone, Debug)]
pub(crate) struct Evidence {
    pub(crate) quote: VerifiedQuote,
    pub(crate) boot: Result<Boot, EventLogError>,
    claimed_compose_hash: [u8; 32],
    claimed_encryption_key: Option<[u8; 32]>,
}

/// Why a report's `app_compose` is not the one that was measured.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum ComposeHashError {
    #[error("app_compose hashes to {}, but the CVM booted {}", hex::encode(.claimed), hex::encode(.booted))]
    NotBooted { claimed: [u8; 32], booted: Vec<u8> },
    #[error("the quote's mr_config_id names another compose hash than the event log")]
    ConfigId,
}

impl Evidence {
    pub(crate) fn new(quote: VerifiedQuote, report: &Report) -> Self {
        let boot = events::replay(report.0.event_log.get(), &quote.td.rt_mr3);
        let claimed_encryption_key = report.0.encryption_key.map(|key| key.0);
        Self { quote, boot, claimed_compose_hash: report.compose_hash(), claimed_encryption_key }
    }

    pub(crate) fn appraise(&self, expected: &Expected<'_>) -> Verdict {
        let nothing = Pins::default();
        let pins = expected.trust.map_or(&nothing, |trust| &trust.0);
        let boot = self.boot.as_ref();
        let compose = boot.ok().map(|boot| self.compose_hash(boot));
        let measurement = compose.clone().and_then(Result::ok);
        let findings = [
            (
                Pass,
                format!(
                    "signed by Intel TDX hardware; collateral valid until {}",
                    date(self.quote.window.end)
                ),
            ),
            self.tcb_status(pins, expected.at),
            self.key_binding(expected),
            judged(
                boot.map(|boot| format!("replays to RTMR3; app id {}", hex::encode(&boot.app_id))),
            ),
            compose.map_or_else(|| needs(Check::EVENT_LOG), |hash| judged(hash.map(hex::encode))),
            measurement.map_or_else(|| needs(Check::COMPOSE_HASH), |hash| app_trusted(pins, &hash)),
            os_trusted(pins, &self.os_registers()),
            boot.map_or_else(
                |_| needs(Check::EVENT_LOG),
                |boot| key_provider(pins, &boot.key_provider),
            ),
        ];
        Verdict::new(findings, measurement, self.claimed_encryption_key)
    }

    pub(crate) fn os_registers(&self) -> [[u8; 48]; 4] {
        let td = &self.quote.td;
        [td.mr_td, td.rt_mr0, td.rt_mr1, td.rt_mr2]
    }

    pub(crate) fn compose_hash(&self, boot: &Boot) -> Result<[u8; 32], ComposeHashError> {
        let claimed = self.claimed_compose_hash;
        if boot.compose_hash != claimed {
            return Err(ComposeHashError::NotBooted { claimed, booted: boot.compose_hash.clone() });
        }
        // Only this form of the register holds the plain hash.
        match self.quote.td.mr_config_id {
            [1, repeated @ ..] if !repeated.starts_with(&claimed) => {
                Err(ComposeHashError::ConfigId)
            }
            _ => Ok(claimed),
        }
    }

    /// The status with its advisories.
    pub(crate) fn platform(&self) -> String {
        match self.quote.advisories.join(", ") {
            none if none.is_empty() => self.quote.tcb_status.clone(),
            advisories => format!("{} ({advisories})", self.quote.tcb_status),
        }
    }

    fn tcb_status(&self, pins: &Pins, at: u64) -> Finding {
        let VerifiedQuote { td, tcb_status, collateral_issued_at, .. } = &self.quote;
        // dcap-qvl refuses this too. It is too grave to rest on another crate's default.
        if matches!(td.td_attributes, [first, ..] if first & 1 == 1) {
            return (Fail, "the CVM is in debug mode, so its host can read its memory".to_owned());
        }
        let age = at.saturating_sub(*collateral_issued_at);
        if let Some(days) =
            pins.max_collateral_age_days.filter(|days| age > u64::from(*days) * 86_400)
        {
            let issued = date(*collateral_issued_at);
            return (
                Fail,
                format!(
                    "the collateral dates from {issued}, and max_collateral_age_days is {days}"
                ),
            );
        }
        let platform = self.platform();
        if tcb_status == "UpToDate" {
            (Pass, platform)
        } else if pins.allow_tcb_status.iter().any(|allowed| allowed.0 == *tcb_status) {
            (Pass, format!("{platform}, which the trust file allows"))
        } else {
            (
                Fail,
                format!(
                    "the platform is {platform}, which is not in a trust file's allow_tcb_status"
                ),
            )
        }
    }

    fn key_binding(&self, expected: &Expected<'_>) -> Finding {
        let encryption_key = self.claimed_encryption_key.as_ref();
        let wanted = binding(&expected.node_key, encryption_key, expected.nonce.as_ref());
        let ((key, nonce), (wanted_key, wanted_nonce)) =
            (self.quote.td.report_data.split_at(32), wanted.split_at(32));
        let (status, detail) = match (key == wanted_key, nonce == wanted_nonce, expected.nonce) {
            (false, _, _) if encryption_key.is_some() => {
                (Fail, "the quote does not bind this node key with the report's encryption key")
            }
            (false, _, _) => (Fail, "the quote does not bind this node key"),
            (_, false, Some(_)) => (Fail, "the quote binds the node key, but not this nonce"),
            (_, false, None) => {
                (Fail, "the quote binds the node key and a nonce, but no nonce was expected")
            }
            (_, true, Some(_)) => (Pass, "the quote binds the node key and the nonce"),
            (_, true, None) => {
                (Pass, "the quote binds the node key; with no nonce, its age is unknown")
            }
        };
        (status, detail.to_owned())
    }
}

fn judged(result: Result<String, impl Error>) -> Finding {
    result.map_or_else(|cause| (Fail, cause.to_string()), |detail| (Pass, detail))
}

fn unpinned(section: &str) -> Finding {
    (NotChecked, format!("no trust file lists an entry under [[{section}]]"))
}

fn listed(name: Option<&String>) -> Finding {
    (
        Pass,
        name.map_or_else(
            || "in the trust file".to_owned(),
            |name| format!("in the trust file as {name:?}"),
        ),
    )
}

fn app_trusted(pins: &Pins, hash: &[u8; 32]) -> Finding {
    match pins.app.iter().find(|app| app.compose_hash == *hash) {
        Some(app) => listed(app.name.as_ref()),
        None if pins.app.is_empty() => unpinned("app"),
        None => (Fail, format!("compose hash {} is not in the trust file", hex::encode(hash))),
    }
}

fn os_trusted(pins: &Pins, registers: &[[u8; 48]; 4]) -> Finding {
    let differences = |os: &Os| -> Vec<&str> {
        let pairs = os.registers().into_iter().zip(registers).zip(Os::REGISTERS);
        pairs.filter(|((pinned, found), _)| pinned != *found).map(|(_, name)| name).collect()
    };
    match pins
        .os
        .iter()
        .map(|os| (os, differences(os)))
        .min_by_key(|(_, differences)| differences.len())
    {
        Some((os, differences)) if differences.is_empty() => listed(os.name.as_ref()),
        Some((_, differences)) => (
            Fail,
            format!(
                "the OS is not in the trust file; the closest entry differs in {}",
                differences.join(", ")
            ),
        ),
        None => unpinned("os"),
    }
}

fn key_provider(pins: &Pins, Provider { name, id }: &Provider) -> Finding {
    if pins
        .key_provider
        .iter()
        .any(|pin| pin.name == *name && bare_hex(&pin.id).eq_ignore_ascii_case(bare_hex(id)))
    {
        (Pass, format!("{name}, with an id that is in the trust file"))
    } else if pins.key_provider.is_empty() {
        unpinned("key_provider")
    } else {
        (Fail, format!("key provider {name:?} with id {id:?} is not in the trust file"))
    }
}

#[cfg(test)]
mod tests;
