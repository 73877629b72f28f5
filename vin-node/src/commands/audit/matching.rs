//! Each charge, set against the sale that it should have.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use serde::Serialize;
use vin_atproto::{AtUri, Did};
use vin_cocore::{Charge, Dealings, Money, Remark, Severity, Statement};
use vin_support::text::excerpt;
use vin_x402::{Amount, LedgerEntry, State};

use super::margin::{Tally, Totals};
use crate::commands::ledger::is_paid;
use crate::payment::{CocoreWork, Memo};

/// How long after its sale a charge can come: co/core's authorizations last an hour.
pub(super) const SETTLEMENT_LAG: u64 = 3600;

/// The ledger, as far as it bears on co/core's charges.
pub(super) struct Sales {
    by_receipt: HashMap<AtUri, Sale>,
    /// Before this time a charge may be for a sale that does not name its receipt.
    unnamed_until: u64,
    /// When the oldest sale began that is still at work, and so names no receipt yet.
    working_since: u64,
}

struct Sale {
    entry: LedgerEntry,
    work: CocoreWork,
}

pub(super) struct Audit {
    pub(super) accounts: BTreeSet<Did>,
    pub(super) since: u64,
    pub(super) jobs: usize,
    /// Oldest first.
    pub(super) findings: Vec<Finding>,
    pub(super) not_checked: Vec<String>,
    pub(super) totals: Totals,
}

#[derive(Serialize)]
pub(super) struct Finding {
    pub(super) time: u64,
    pub(super) kind: &'static str,
    /// Refunds and open disputes are listed, but are nobody's mistake.
    pub(super) is_discrepancy: bool,
    pub(super) amount: Option<String>,
    pub(super) currency: Option<String>,
    pub(super) record: AtUri,
    /// The id of the sale that it concerns.
    pub(super) request: Option<String>,
    pub(super) detail: String,
}

impl Sales {
    pub(super) fn new(entries: Vec<LedgerEntry>) -> Self {
        let mut sales =
            Self { by_receipt: HashMap::new(), unnamed_until: 0, working_since: u64::MAX };
        for entry in entries {
            match Memo::of_sale(&entry) {
                Some(Memo { cocore: Some(work), .. }) => {
                    sales.by_receipt.insert(work.receipt.clone(), Sale { entry, work });
                }
                Some(_of_another_backend) => {}
                None if entry.state == State::Working => {
                    sales.working_since = sales.working_since.min(entry.created_at);
                }
                None => {
                    let last_charge = entry.created_at.saturating_add(SETTLEMENT_LAG);
                    sales.unnamed_until = sales.unnamed_until.max(last_charge);
                }
            }
        }
        sales
    }

    pub(super) fn accounts(&self) -> BTreeSet<Did> {
        self.by_receipt.values().map(|sale| sale.work.account.clone()).collect()
    }

    /// What the sales since this time show of an account's dealings.
    pub(super) fn dealings(&self, account: &Did, since: u64) -> Dealings {
        let mut dealings = Dealings::default();
        let sales = self.by_receipt.values().filter(|sale| sale.entry.created_at >= since);
        for work in sales.map(|sale| &sale.work).filter(|work| work.account == *account) {
            dealings.exchanges.extend(work.exchange.clone());
            dealings.receipts.insert(work.receipt.clone());
        }
        dealings
    }

    /// Why the ledger cannot tell whether a charge that no sale names had one.
    fn blind_spot(&self, charge: &Charge, kept_since: u64) -> Option<&'static str> {
        if charge.at < kept_since {
            Some("the ledger is not kept that far back")
        } else if charge.at < self.unnamed_until {
            Some("the sales of that time were made by a release that did not note their receipts")
        } else {
            (charge.at >= self.working_since).then_some("a sale is still at work")
        }
    }
}

impl Sale {
    /// What is wrong with a charge for this sale's work.
    fn faults(&self, charge: &Charge) -> impl Iterator<Item = Finding> {
        let (state, price) = (self.entry.state, &self.work.price);
        let is_lost = !is_paid(&self.entry) && !state.is_open() && charge.amount.amount > 0;
        let cause = if state == State::Paid { "not on the chain" } else { state.as_str() };
        let faults = [
            is_lost.then(|| ("no-sale", format!("the buyer's payment is {cause}"))),
            (charge.amount != *price)
                .then(|| ("wrong-amount", format!("the provider signed a price of {price}"))),
        ];
        faults.into_iter().flatten().map(|(kind, detail)| Finding::of_charge(charge, kind, detail))
    }
}

impl Audit {
    pub(super) fn new(
        accounts: BTreeSet<Did>,
        statements: Vec<Statement>,
        sales: &Sales,
        since: u64,
        kept_since: u64,
        credit_price: Option<Amount>,
    ) -> Self {
        let (mut findings, mut tally) = (Vec::new(), Tally::default());
        let mut unmatched = BTreeMap::<&str, usize>::new();
        let mut requests = HashMap::new();
        let mut charged = HashSet::new();
        for charge in statements.iter().flat_map(|statement| &statement.charges) {
            match sales.by_receipt.get(&charge.receipt) {
                Some(sale) => {
                    findings.extend(sale.faults(charge));
                    requests.insert(&charge.settlement, &sale.entry.order);
                    charged.insert(&charge.receipt);
                }
                None if charge.amount.amount == 0 => {}
                None => {
                    if let Some(reason) = sales.blind_spot(charge, kept_since) {
                        *unmatched.entry(reason).or_default() += 1;
                        continue;
                    }
                    let detail = format!("no sale has the receipt {}", charge.receipt);
                    findings.push(Finding::of_charge(charge, "no-sale", detail));
                }
            }
            tally.add_charge(charge);
        }

        let mut unresolved = 0;
        for sale in sales.by_receipt.values().filter(|sale| accounts.contains(&sale.work.account)) {
            let is_charged = charged.contains(&sale.work.receipt);
            if !is_charged && sale.entry.created_at < since {
                continue;
            }
            if !is_charged {
                tally.add_unsettled(&sale.work.price);
            }
            match is_paid(&sale.entry) {
                true => tally.add_sale(&sale.entry.transfer),
                false => unresolved += usize::from(sale.entry.state.is_open()),
            }
        }

        findings
            .extend(statements.iter().flat_map(|statement| &statement.remarks).map(Finding::from));
        for finding in &mut findings {
            finding.request = requests.get(&finding.record).map(|order| (*order).clone());
        }
        findings.sort_by(|one, other| (one.time, &one.record).cmp(&(other.time, &other.record)));
        let mut not_checked: Vec<_> =
            statements.iter().flat_map(|it| it.not_checked.clone()).collect();
        not_checked.extend(unmatched.into_iter().map(|(reason, count)| {
            format!("{count} of the charges, which the totals leave out: {reason}")
        }));
        not_checked.extend((unresolved > 0).then(|| {
            format!("{unresolved} of the sales, which are not counted as earned: the payment is not resolved")
        }));
        let jobs = statements.iter().map(|statement| statement.jobs).sum();
        Self { accounts, since, jobs, findings, not_checked, totals: tally.totals(credit_price) }
    }

    pub(super) fn discrepancies(&self) -> usize {
        self.findings.iter().filter(|finding| finding.is_discrepancy).count()
    }
}

impl Finding {
    fn of_charge(charge: &Charge, kind: &'static str, detail: String) -> Self {
        let detail = match charge.refunded {
            0 => detail,
            refunded => format!("{detail}; {refunded} of it was refunded"),
        };
        Self::new(kind, &charge.settlement, charge.at, Some(&charge.amount), &detail)
    }

    fn new(
        kind: &'static str,
        record: &AtUri,
        time: u64,
        money: Option<&Money>,
        detail: &str,
    ) -> Self {
        Self {
            time,
            kind,
            is_discrepancy: true,
            amount: money.map(|money| money.amount.to_string()),
            currency: money.map(|money| excerpt(&money.currency, 16)),
            record: record.clone(),
            request: None,
            detail: excerpt(detail, 400),
        }
    }
}

impl From<&Remark> for Finding {
    fn from(remark: &Remark) -> Self {
        let finding = Self::new(
            remark.code,
            &remark.record,
            remark.at,
            remark.amount.as_ref(),
            &remark.message,
        );
        Self { is_discrepancy: remark.severity == Severity::Error, ..finding }
    }
}
