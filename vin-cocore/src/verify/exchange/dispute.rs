//! A dispute, against the settlement that it is about and the refund that ended it.

use super::records::{Exchange, is_own};
use crate::codes;
use crate::lexicon::Dispute;
use crate::report::Notes;
use crate::verify::time::SKEW;

/// The verdicts that call for a refund.
const REFUND_FULL: &str = "refund-full";
const REFUND_PARTIAL: &str = "refund-partial";

impl Exchange<'_> {
    pub(super) fn dispute(&self, notes: &mut Notes) {
        let Some(dispute) = &self.dispute else { return };
        is_own(dispute.record, &dispute.exchange, codes::DISPUTE_OWNER_MISMATCH, notes);
        for named in [Some(&dispute.settlement), dispute.refund()].into_iter().flatten() {
            let message = format!("{} rules on another exchange's {}", dispute.exchange, named.uri);
            notes.expect(
                *named.uri.did() == dispute.exchange,
                codes::DISPUTE_OWNER_MISMATCH,
                message,
            );
        }
        match &self.settlement {
            None => notes.skip("the settlement in dispute is not at hand"),
            Some(settlement) if dispute.settlement.names(settlement.record) => {}
            // The lexicon lets an exchange mark the settlement itself, which changes its CID.
            Some(settlement)
                if dispute.settlement.uri == settlement.record.uri && settlement.is_disputed() =>
            {
                notes.skip("the settlement has been edited since the dispute named it");
            }
            Some(_) => notes.fail(
                "dispute-settlement-mismatch",
                format!("the dispute is about {}", dispute.settlement),
            ),
        }
        match dispute.status.as_str() {
            "resolved" => self.outcome(dispute, notes),
            _ if dispute.is_open() => {
                notes.warn("dispute-open", "the exchange has not decided the dispute")
            }
            other => notes.skip_and_warn(
                "dispute-status-unknown",
                format!("the status {other:?} is unknown"),
            ),
        }
        notes.done();
    }

    fn outcome(&self, dispute: &Dispute, notes: &mut Notes) {
        let Some(outcome) = &dispute.outcome else {
            return notes.fail("dispute-no-outcome", "the dispute is resolved, and has no outcome");
        };
        let is_in_order = dispute.raised_at.duration_since(outcome.decided_at) <= SKEW;
        notes.expect(
            is_in_order,
            "decided-before-raised",
            "the dispute was decided before it was raised",
        );
        let verdict = outcome.verdict.as_str();
        match (verdict, dispute.refund()) {
            (REFUND_FULL | REFUND_PARTIAL, None) => {
                notes.fail(
                    "dispute-no-refund",
                    format!("the verdict is {verdict}, and it names no refund"),
                );
            }
            (REFUND_FULL | REFUND_PARTIAL, Some(named)) => {
                let Some(refund) = &self.refund else {
                    return notes.skip(format!("the refund {} is not at hand", named.uri));
                };
                let message = format!("the dispute's refund is {named}");
                notes.expect(named.names(refund.record), codes::DISPUTE_REFUND_MISMATCH, message);
                let Some(settlement) = &self.settlement else { return };
                let (returned, charged) = (&refund.amount_charged, &settlement.amount_charged);
                let message =
                    format!("the verdict is {verdict}, and the refund is {returned} of {charged}");
                let holds =
                    if verdict == REFUND_FULL { returned == charged } else { returned.amount > 0 };
                notes.expect(holds, "dispute-refund-amount", message);
            }
            ("uphold-charge" | "forfeit-payout", named) => {
                let message = format!("the verdict is {verdict}, yet it names a refund");
                notes.expect(named.is_none(), codes::DISPUTE_REFUND_MISMATCH, message);
            }
            _ => notes.skip_and_warn(
                "dispute-verdict-unknown",
                format!("the verdict {verdict:?} is unknown"),
            ),
        }
    }
}
