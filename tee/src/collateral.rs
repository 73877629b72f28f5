//! Intel's signed statements about a family of CPUs, which let a quote be checked offline.

use std::ops::Range;

use dcap_qvl::QuoteCollateralV3;
use serde::{Deserialize, Serialize};
use x509_parser::parse_x509_crl;

/// Revocation lists, TCB levels and the quoting enclave's identity. Intel signs them, so anyone may relay them.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(transparent)]
pub struct Collateral(pub(crate) QuoteCollateralV3);

/// When one part was issued and when it expires, in Unix seconds.
type Dates = (u64, u64);

impl Collateral {
    /// The Unix seconds in which all its parts are valid. `None` if a date cannot be read.
    pub fn validity(&self) -> Option<Range<u64>> {
        let (issued, expires) = crl_dates(&self.0.root_ca_crl)?;
        let narrow =
            |all: Range<u64>, (issued, expires): Dates| all.start.max(issued)..all.end.min(expires);
        Some(self.monthly_parts()?.into_iter().fold(issued..expires, narrow))
    }

    /// When its oldest part was issued. The root's revocation list does not count: Intel renews it once a year.
    pub(crate) fn issued_at(&self) -> Option<u64> {
        self.monthly_parts()?.into_iter().map(|(issue, _)| issue).min()
    }

    fn monthly_parts(&self) -> Option<[Dates; 3]> {
        Some([
            json_dates(&self.0.tcb_info)?,
            json_dates(&self.0.qe_identity)?,
            crl_dates(&self.0.pck_crl)?,
        ])
    }
}

fn json_dates(text: &str) -> Option<Dates> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Dated {
        issue_date: String,
        next_update: String,
    }
    let dated: Dated = serde_json::from_str(text).ok()?;
    let seconds =
        |date: &str| u64::try_from(date.parse::<jiff::Timestamp>().ok()?.as_second()).ok();
    Some((seconds(&dated.issue_date)?, seconds(&dated.next_update)?))
}

fn crl_dates(der: &[u8]) -> Option<Dates> {
    let (_, crl) = parse_x509_crl(der).ok()?;
    Some((
        crl.last_update().timestamp().try_into().ok()?,
        crl.next_update()?.timestamp().try_into().ok()?,
    ))
}

/// A time for a message.
pub(crate) fn date(unix: u64) -> String {
    let time =
        i64::try_from(unix).ok().and_then(|seconds| jiff::Timestamp::from_second(seconds).ok());
    time.map_or_else(|| unix.to_string(), |time| time.to_string())
}
