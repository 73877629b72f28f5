//! One exchange's repository: the settlements, refunds and disputes that concern the account.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use jiff::Timestamp;
use vin_atproto::{AtUri, Did, DidDocument, Record};

use super::account::Account;
use super::entries::{Charge, Remark, Statement, unix};
use crate::fetch::written_at;
use crate::lexicon::{
    Dispute, ExchangeAttestation, ExchangePolicy, Kind, Settlement, StrongRef, Typed,
};
use crate::record_set::ExchangeRecords;
use crate::verify::{is_policy_named, under_authorization};
use crate::{Check, FetchError, Fetcher, RecordSet, Report, Severity, Verifier, codes};

/// The checks of one kind of record. Its report also covers the records that it names, which get their own.
#[derive(Clone, Copy)]
struct OwnChecks {
    rules: &'static [Check],
    signature: Check,
}

const SETTLEMENT: OwnChecks = OwnChecks {
    rules: &[Check::Settlement, Check::SettlementFee],
    signature: Check::SettlementSignature,
};
const REFUND: OwnChecks = OwnChecks { rules: &[Check::Refund], signature: Check::RefundSignature };
const DISPUTE: OwnChecks =
    OwnChecks { rules: &[Check::Dispute], signature: Check::DisputeSignature };

struct Reader<'a, 'b> {
    fetcher: &'a Fetcher,
    account: &'a mut Account<'b>,
    /// It trusts the exchange's DID document.
    verifier: Verifier,
    /// The exchange's policies and attestations, of which many settlements name the same.
    named: HashMap<AtUri, Option<Record>>,
    charges: BTreeMap<AtUri, Charge>,
    /// They are listed before the charges that they reverse, so they wait.
    refunds: BTreeMap<AtUri, Record>,
    /// The settlements that a dispute names.
    disputed: BTreeSet<AtUri>,
    remarks: Vec<Remark>,
    /// How many records were left open for each reason.
    open: BTreeMap<String, usize>,
}

pub(super) async fn read(
    fetcher: &Fetcher,
    exchange: &Did,
    account: &mut Account<'_>,
    since: Timestamp,
    statement: &mut Statement,
) -> Result<(), FetchError> {
    let exchange = fetcher.owner(exchange).await?;
    let mut reader = Reader {
        fetcher,
        account,
        verifier: Verifier::default().allow_documents([&exchange]),
        named: HashMap::new(),
        charges: BTreeMap::new(),
        refunds: BTreeMap::new(),
        disputed: BTreeSet::new(),
        remarks: Vec::new(),
        open: BTreeMap::new(),
    };
    let mut pages = fetcher.pages::<Settlement>(&exchange, since);
    while let Some(page) = pages.next().await? {
        for record in page {
            if reader.account.time_of(&record).is_none_or(|time| time >= unix(Some(since))) {
                reader.settlement(record).await?;
            }
        }
    }
    for refund in std::mem::take(&mut reader.refunds).into_values() {
        reader.refund(refund).await?;
    }
    reader.disputes(&exchange).await?;

    let Reader { charges, disputed, remarks, open, .. } = reader;
    statement.remarks.extend(remarks);
    let marked = charges.values().filter(|it| it.is_disputed && !disputed.contains(&it.settlement));
    let message = "the settlement is marked as disputed, and no dispute names it";
    statement
        .remarks
        .extend(marked.map(|it| it.breaks(codes::OPEN_DISPUTE, message.to_owned()).warning()));
    statement.charges.extend(charges.into_values());
    let line = |(reason, count)| format!("{count} of the records of {}: {reason}", exchange.id());
    statement.not_checked.extend(open.into_iter().map(line));
    Ok(())
}

impl Reader<'_, '_> {
    async fn settlement(&mut self, record: Record) -> Result<(), FetchError> {
        if !self.account.is_concerned_by(&record) || self.charges.contains_key(&record.uri) {
            return Ok(());
        }
        let Ok(settlement) = Typed::<Settlement>::read(&record) else {
            let report = self
                .verify(ExchangeRecords { settlement: Some(record.clone()), ..Default::default() });
            self.note(&record, SETTLEMENT, &report);
            return Ok(());
        };
        if settlement.is_refund() {
            self.refunds.insert(record.uri.clone(), record.clone());
            return Ok(());
        }
        if !settlement.is_settled() && !settlement.is_disputed() {
            self.leave_open("a settlement of an unknown status is not counted as a charge");
            return Ok(());
        }
        let records = ExchangeRecords { settlement: Some(record.clone()), ..Default::default() };
        let mut report = self.verify_under(&settlement, records).await?;
        let (named, mut notes) =
            (&settlement.requester_authorization, report.on(Check::Settlement));
        if *named.uri.did() != self.account.did {
            let message = format!("it charges {} for this account's work", named.uri.did());
            notes.fail(codes::SETTLEMENT_AUTHORIZATION_MISMATCH, message);
        } else if let Some(authorization) =
            self.account.fetch_authorization(self.fetcher, named).await?
        {
            under_authorization(&settlement, authorization, &mut notes);
        } else {
            self.leave_open("the account no longer has the authorization that a charge names");
        }
        self.note(&record, SETTLEMENT, &report);
        let charge = Charge {
            settlement: record.uri.clone(),
            receipt: settlement.receipt.uri.clone(),
            at: self.account.time_of(&record).unwrap_or(0),
            amount: settlement.amount_charged.clone(),
            refunded: 0,
            authorization: settlement.requester_authorization.uri.clone(),
            is_disputed: settlement.is_disputed(),
        };
        self.charges.insert(record.uri.clone(), charge);
        Ok(())
    }

    async fn refund(&mut self, record: Record) -> Result<(), FetchError> {
        let Ok(refund) = Typed::<Settlement>::read(&record) else { return Ok(()) };
        let settlement = self.fetcher.named::<Settlement>(refund.refund_of.clone()).await?;
        let records =
            ExchangeRecords { settlement, refund: Some(record.clone()), ..Default::default() };
        let report = self.verify_under(&refund, records).await?;
        let holds = self.note(&record, REFUND, &report);
        let Some(original) = refund.refund_of.as_ref().filter(|_| holds) else {
            return Ok(());
        };
        let (at, returned) = (unix(Some(refund.settled_at)), &refund.amount_charged);
        let remark =
            |code, message: String| Remark::error(code, &record.uri, at, message).of(returned);
        let is_counted = self.charges.contains_key(&original.uri);
        let outside = if is_counted { "" } else { ", which is not among the period's charges" };
        self.remarks
            .push(remark("refund", format!("it reverses {}{outside}", original.uri)).warning());
        if let Some(charge) = self.charges.get_mut(&original.uri) {
            let total = charge.refunded.saturating_add(returned.amount);
            charge.refunded = total.min(charge.amount.amount);
            if total > charge.amount.amount {
                let message =
                    format!("refund-over-charge: the refunds of {} come to {total}", charge.amount);
                self.remarks.push(remark(codes::INVALID_RECORD, message));
            }
        }
        Ok(())
    }

    /// A dispute can stay open for longer than any period, so all are read.
    async fn disputes(&mut self, exchange: &DidDocument) -> Result<(), FetchError> {
        let mut pages = self.fetcher.pages::<Dispute>(exchange, Timestamp::MIN);
        while let Some(page) = pages.next().await? {
            for record in page {
                self.dispute(record).await?;
            }
        }
        Ok(())
    }

    async fn dispute(&mut self, record: Record) -> Result<(), FetchError> {
        let Some(named) = StrongRef::at(&record, "/settlement") else { return Ok(()) };
        let is_open = record.value.get("status").is_some_and(|status| status == "open");
        if !is_open && !self.charges.contains_key(&named.uri) {
            return Ok(());
        }
        let settlement = self.fetcher.named::<Settlement>(Some(named.clone())).await?;
        if !settlement.as_ref().is_some_and(|settlement| self.account.is_concerned_by(settlement)) {
            return Ok(());
        }
        self.disputed.insert(named.uri.clone());
        let amount = settlement
            .as_ref()
            .and_then(|it| Some(Typed::<Settlement>::read(it).ok()?.into_fields().amount_charged));
        let refund = self
            .fetcher
            .named::<Settlement>(StrongRef::at(&record, "/outcome/refundSettlement"))
            .await?;
        let report = self.verify(ExchangeRecords {
            settlement,
            refund,
            dispute: Some(record.clone()),
            ..Default::default()
        });
        self.note(&record, DISPUTE, &report);
        if let Some(dispute) =
            Typed::<Dispute>::read(&record).ok().filter(|dispute| dispute.is_open())
        {
            let (party, category) = (&dispute.raised_by, &dispute.reason.category);
            let message = format!("{party} disputes {} ({category})", named.uri);
            let remark = Remark::error(
                codes::OPEN_DISPUTE,
                &record.uri,
                unix(Some(dispute.raised_at)),
                message,
            );
            self.remarks.push(Remark { amount, ..remark.warning() });
        }
        Ok(())
    }

    fn verify(&self, exchange: ExchangeRecords) -> Report {
        self.verifier.verify_set(&RecordSet { exchange, ..RecordSet::default() }, 0)
    }

    /// With the policy that the settlement names, and the exchange attestation that says which key signed it.
    async fn verify_under(
        &mut self,
        settlement: &Settlement,
        mut records: ExchangeRecords,
    ) -> Result<Report, FetchError> {
        if let Some(named) = &settlement.exchange_attestation {
            let attestation = self.fetch_named::<ExchangeAttestation>(named).await?;
            records.exchange_attestation = attestation.filter(|it| named.names(it));
        }
        if let Some(named) = settlement.policy.as_ref().filter(|_| settlement.is_settled()) {
            let policy = self.fetch_named::<ExchangePolicy>(named).await?;
            records.exchange_policy = policy.filter(|it| is_policy_named(it, named));
        }
        if settlement.is_settled() && records.exchange_policy.is_none() {
            self.leave_open("the fee is not checked, for want of the policy");
        }
        Ok(self.verify(records))
    }

    async fn fetch_named<T: Kind>(
        &mut self,
        link: &StrongRef,
    ) -> Result<Option<Record>, FetchError> {
        if !self.named.contains_key(&link.uri) {
            self.named.insert(link.uri.clone(), self.fetcher.named::<T>(Some(link.clone())).await?);
        }
        Ok(self.named.get(&link.uri).cloned().flatten())
    }

    /// Keeps what a report says of this record, and tells whether the record holds.
    fn note(&mut self, record: &Record, own: OwnChecks, report: &Report) -> bool {
        if let Some(reason) = report.not_checked.get(&own.signature) {
            self.leave_open(&format!("the signature is not checked, since {reason}"));
        }
        let mut errors = report.findings.iter().filter(|it| it.severity == Severity::Error);
        let Some(error) = errors.find(|it| {
            [Check::Records, own.signature].contains(&it.check) || own.rules.contains(&it.check)
        }) else {
            return true;
        };
        let message = format!("{}: {}", error.code, error.message);
        self.remarks.push(Remark::error(
            codes::INVALID_RECORD,
            &record.uri,
            unix(written_at(record)),
            message,
        ));
        false
    }

    fn leave_open(&mut self, reason: &str) {
        *self.open.entry(reason.to_owned()).or_default() += 1;
    }
}
