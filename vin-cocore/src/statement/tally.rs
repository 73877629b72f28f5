//! The rules across charges: a receipt is settled once, a single job's consent is spent once, and a session keeps its
//! budget.

use std::collections::{HashMap, HashSet};

use super::account::Account;
use super::entries::Statement;
use crate::codes;

/// The charges must be oldest first.
pub(super) fn check(account: &Account, Statement { charges, remarks, .. }: &mut Statement) {
    // An exchange may mark a dispute with a second record, which charges nothing.
    let settled = charges.iter().filter(|charge| !charge.is_disputed);
    let settled: HashSet<_> = settled.map(|charge| charge.receipt.clone()).collect();
    charges.retain(|charge| !charge.is_disputed || !settled.contains(&charge.receipt));

    let mut by_receipt = HashMap::new();
    let mut by_authorization = HashMap::new();
    let mut session_totals = HashMap::new();
    for charge in charges.iter() {
        let first = *by_receipt.entry(&charge.receipt).or_insert(&charge.settlement);
        let is_repeat = *first != charge.settlement;
        if is_repeat {
            remarks
                .push(charge.breaks("settled-twice", format!("{first} settled the same receipt")));
        }
        // Free work spends no consent.
        let authorization =
            account.authorization(&charge.authorization).filter(|_| charge.amount.amount > 0);
        match authorization.map(|it| (it.scope.as_str(), &it.session_budget)) {
            Some(("singleJob", _)) if !is_repeat => {
                let first =
                    *by_authorization.entry(&charge.authorization).or_insert(&charge.settlement);
                if *first != charge.settlement {
                    let message =
                        format!("its authorization is for a single job, and {first} spent it");
                    remarks.push(charge.breaks(codes::NONCE_REUSED, message));
                }
            }
            Some(("session", Some(budget))) => {
                let total: &mut u64 = session_totals.entry(&charge.authorization).or_default();
                *total = total.saturating_add(charge.amount.amount);
                if *total > budget.amount {
                    let message = format!(
                        "it brings the session {} to {total}, and the budget is {budget}",
                        charge.authorization
                    );
                    remarks.push(charge.breaks(codes::SESSION_BUDGET_EXCEEDED, message));
                }
            }
            _ => {}
        }
    }
}
