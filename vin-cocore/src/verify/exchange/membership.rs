//! What passes between an exchange and a member apart from jobs: its terms, the first grant, and rebates.

use super::records::{Exchange, is_own};
use crate::lexicon::Patronage;
use crate::report::Notes;

impl Exchange<'_> {
    pub(super) fn terms(&self, notes: &mut Notes) {
        let Some(terms) = &self.terms else { return };
        let Some(policy) = self.policy_of(&terms.policy, &terms.exchange, notes) else { return };
        let pairs = [
            ("termsVersion", &terms.terms_version, &policy.terms_version),
            ("termsUri", &terms.terms_uri, &policy.terms_uri),
        ];
        for (name, accepted, offered) in pairs {
            match offered {
                Some(offered) => {
                    let message = format!(
                        "the {name} accepted is {accepted:?}, and the policy's is {offered:?}"
                    );
                    notes.expect(accepted == offered, "terms-mismatch", message);
                }
                None => notes.skip(format!("the policy has no {name}")),
            }
        }
        notes.done();
    }

    pub(super) fn grant(&self, notes: &mut Notes) {
        let Some(grant) = &self.grant else { return };
        is_own(grant.record, &grant.exchange, "grant-owner-mismatch", notes);
        let Some(policy) = self.policy_of(&grant.policy, &grant.exchange, notes) else { return };
        let Some(due) = policy.token_grant else {
            return notes.skip("the policy names no grant");
        };
        let message = format!("the grant is of {}, and the policy gives {due}", grant.amount);
        notes.expect(grant.amount == due, "grant-amount-mismatch", message);
        notes.done();
    }

    pub(super) fn patronage(&self, notes: &mut Notes) {
        let Some(rebate) = &self.patronage else { return };
        is_own(rebate.record, &rebate.exchange, "patronage-owner-mismatch", notes);
        let is_in_order = rebate.period.start < rebate.period.end;
        notes.expect(is_in_order, "patronage-period", "the period does not end after it starts");
        let (score, total) = (rebate.patronage_score, rebate.total_patronage);
        let message = format!("the member's score is {score}, of a total of {total}");
        notes.expect(score <= total && total > 0, "patronage-score", message);
        let Some(policy) = self.policy_of(&rebate.policy, &rebate.exchange, notes) else { return };
        let Some(rule) = &policy.patronage_distribution else {
            return notes.skip("the policy has no rule for rebates that can be read");
        };
        let Some([exchanges, lexicons]) = shares(rebate, rule.fraction_bps) else {
            return notes.skip("the figures give no share");
        };
        let credited = u128::from(rebate.tokens_credited);
        let message = format!("the rebate is {credited}, and its figures give {exchanges}");
        notes.expect(credited <= lexicons, "patronage-over-share", &message);
        if credited < exchanges {
            let reason = format!(
                "{message}; the exchange divides by a total that also counts members whose share rounds to 0, and does not publish it"
            );
            notes.skip_and_warn("patronage-under-share", reason);
        }
        notes.done();
    }
}

/// The member's share as the exchange rounds it, twice, and as the lexicon does, once.
fn shares(rebate: &Patronage, fraction_bps: u64) -> Option<[u128; 2]> {
    let (score, total) = (u128::from(rebate.patronage_score), u128::from(rebate.total_patronage));
    let pool_in_bps = u128::from(rebate.treasury_before) * u128::from(fraction_bps);
    Some([
        (pool_in_bps / 10_000).checked_mul(score)?.checked_div(total)?,
        pool_in_bps.checked_mul(score)?.checked_div(total * 10_000)?,
    ])
}
