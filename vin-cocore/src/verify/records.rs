//! The records' shapes, their CIDs, and the references between them.

use vin_atproto::{Cid, Record};

use crate::lexicon::{
    Attestation, Authorization, Job, Kind, LexiconError, Provider, Receipt, StrongRef, Typed,
};
use crate::report::Notes;
use crate::{Evidence, codes};

/// The records of one job, which all have their lexicon's shape.
pub(super) struct ReceiptChain<'a> {
    pub(super) receipt: Typed<'a, Receipt>,
    pub(super) job: Typed<'a, Job>,
    pub(super) attestation: Typed<'a, Attestation>,
    pub(super) authorization: Option<Typed<'a, Authorization>>,
    pub(super) provider: Option<Typed<'a, Provider>>,
}

impl<'a> ReceiptChain<'a> {
    pub(super) fn read(Evidence { records, .. }: &'a Evidence, notes: &mut Notes) -> Option<Self> {
        for count in ["/price/amount", "/tokens/in", "/tokens/out"] {
            let holds = records.receipt.value.pointer(count).is_none_or(|number| number.is_u64());
            notes.expect(
                holds,
                "non-negative-integer",
                format!("the receipt's {count} is not a whole number"),
            );
        }
        let read = || -> Result<_, LexiconError> {
            Ok(Self {
                receipt: Typed::read(&records.receipt)?,
                job: Typed::read(&records.job)?,
                attestation: Typed::read(&records.attestation)?,
                authorization: records.authorization.as_ref().map(Typed::read).transpose()?,
                provider: records.provider.as_ref().map(Typed::read).transpose()?,
            })
        };
        read().map_err(|cause| notes.fail(codes::LEXICON_INVALID, cause.to_string())).ok()
    }
}

pub(super) fn links(chain: &ReceiptChain, notes: &mut Notes) {
    let ReceiptChain { receipt, job, attestation, authorization, provider } = chain;
    content(Some(receipt), notes);
    content(Some(job), notes);
    content(Some(attestation), notes);
    content(authorization.as_ref(), notes);
    content(provider.as_ref(), notes);

    let mut link = |from: &str, to: &StrongRef, record: &Record, code| {
        let given = format!("{} ({})", record.uri, record.cid);
        notes.expect(to.names(record), code, format!("{from} names {to}, not {given}"));
    };
    link("receipt.job", &receipt.job, job.record, "job-cid-mismatch");
    link(
        "receipt.attestation",
        &receipt.attestation,
        attestation.record,
        "attestation-cid-mismatch",
    );
    if let Some(authorization) = authorization {
        link(
            "job.paymentAuthorization",
            &job.payment_authorization,
            authorization.record,
            "auth-job-link",
        );
    }
}

pub(super) fn content<T: Kind>(typed: Option<&Typed<T>>, notes: &mut Notes) {
    if let Some(Typed { record, .. }) = typed {
        notes.expect(
            is_intact(record),
            "cid-mismatch",
            format!("the {} does not hash to {}", T::NAME, record.cid),
        );
    }
}

pub(crate) fn is_intact(record: &Record) -> bool {
    Cid::of_record(&record.value) == Ok(record.cid)
}
