//! The exchange's records: their shapes, and which of them name which.

use std::collections::BTreeMap;

use vin_atproto::{AtUri, Did, Record};

use crate::lexicon::{
    Authorization, Dispute, ExchangeAttestation, ExchangePolicy, LexiconError, Patronage, Receipt,
    Settlement, StrongRef, TermsAcceptance, TokenGrant, Typed,
};
use crate::report::Notes;
use crate::verify::records::content;
use crate::{RecordSet, codes};

/// An exchange's records, which all have their lexicon's shape.
pub(crate) struct Exchange<'a> {
    pub(crate) settlement: Option<Typed<'a, Settlement>>,
    pub(super) refund: Option<Typed<'a, Settlement>>,
    pub(super) dispute: Option<Typed<'a, Dispute>>,
    pub(super) policy: Option<Typed<'a, ExchangePolicy>>,
    pub(super) attestation: Option<Typed<'a, ExchangeAttestation>>,
    pub(super) terms: Option<Typed<'a, TermsAcceptance>>,
    pub(super) grant: Option<Typed<'a, TokenGrant>>,
    pub(super) patronage: Option<Typed<'a, Patronage>>,
    pub(super) settled_receipt: Option<Typed<'a, Receipt>>,
    pub(super) settled_authorization: Option<Typed<'a, Authorization>>,
    pub(super) proofs: &'a BTreeMap<AtUri, String>,
}

impl<'a> Exchange<'a> {
    pub(crate) fn read(set: &'a RecordSet, notes: &mut Notes) -> Option<Self> {
        let records = &set.exchange;
        let read = || -> Result<_, LexiconError> {
            Ok(Self {
                settlement: records.settlement.as_ref().map(Typed::read).transpose()?,
                refund: records.refund.as_ref().map(Typed::read).transpose()?,
                dispute: records.dispute.as_ref().map(Typed::read).transpose()?,
                policy: records.exchange_policy.as_ref().map(Typed::read).transpose()?,
                attestation: records.exchange_attestation.as_ref().map(Typed::read).transpose()?,
                terms: records.terms_acceptance.as_ref().map(Typed::read).transpose()?,
                grant: records.token_grant.as_ref().map(Typed::read).transpose()?,
                patronage: records.token_patronage.as_ref().map(Typed::read).transpose()?,
                settled_receipt: records.settled_receipt.as_ref().map(Typed::read).transpose()?,
                settled_authorization: records
                    .settled_authorization
                    .as_ref()
                    .map(Typed::read)
                    .transpose()?,
                proofs: &set.repository_proofs,
            })
        };
        read().map_err(|cause| notes.fail(codes::LEXICON_INVALID, cause.to_string())).ok()
    }

    pub(super) fn contents(&self, notes: &mut Notes) {
        content(self.settlement.as_ref(), notes);
        content(self.refund.as_ref(), notes);
        content(self.dispute.as_ref(), notes);
        content(self.policy.as_ref(), notes);
        content(self.attestation.as_ref(), notes);
        content(self.terms.as_ref(), notes);
        content(self.grant.as_ref(), notes);
        content(self.patronage.as_ref(), notes);
        content(self.settled_receipt.as_ref(), notes);
        content(self.settled_authorization.as_ref(), notes);
    }

    /// The policy that a record of `exchange` names, if it is at hand. If not, the check stays open.
    pub(super) fn policy_of(
        &self,
        named: &StrongRef,
        exchange: &Did,
        notes: &mut Notes,
    ) -> Option<&ExchangePolicy> {
        let found = self.policy.as_ref().filter(|policy| is_policy_named(policy.record, named));
        // The set has one policy, which may be there for another of its records.
        if let Some(policy) = self.policy.as_ref().filter(|_| found.is_none()) {
            let is_wanted = self.policy_links().any(|link| is_policy_named(policy.record, link));
            notes.expect(is_wanted, "policy-mismatch", format!("the policy given is not {named}"));
        }
        let message = format!("the policy {} is not one of {exchange}", named.uri);
        notes.expect(named.uri.did() == exchange, codes::POLICY_OWNER_MISMATCH, message);
        match found {
            Some(policy) => {
                is_own(policy.record, &policy.exchange, codes::POLICY_OWNER_MISMATCH, notes)
            }
            None => notes.skip(format!("the policy {named} is not at hand")),
        }
        found.map(|policy| &**policy)
    }

    /// Those of the records that a policy can be given for. An exchange attestation is itself given for another
    /// record, and counts only alone.
    pub(super) fn policy_links(&self) -> impl Iterator<Item = &StrongRef> {
        let settlements = [&self.settlement, &self.refund].into_iter().flatten();
        let links = [
            self.terms.as_ref().map(|terms| &terms.policy),
            self.grant.as_ref().map(|grant| &grant.policy),
            self.patronage.as_ref().map(|patronage| &patronage.policy),
        ];
        settlements
            .filter_map(|settlement| settlement.policy.as_ref())
            .chain(links.into_iter().flatten())
    }
}

/// An exchange's record must be in the repository of the exchange that it names.
pub(super) fn is_own(record: &Record, exchange: &Did, code: &str, notes: &mut Notes) {
    let message = format!("{} speaks for {exchange}, in another's repository", record.uri);
    notes.expect(record.uri.did() == exchange, code, message);
}

/// Whether `link` names this policy, now or before it was retired. That changes its `active`, and so its CID.
pub(crate) fn is_policy_named(policy: &Record, link: &StrongRef) -> bool {
    let with_active = |active: Option<bool>| {
        let mut fields = policy.value.as_object()?.clone();
        fields.remove("active");
        fields.extend(active.map(|active| ("active".to_owned(), active.into())));
        Record::new(policy.uri.clone(), fields.into()).ok()
    };
    let mut earlier = [Some(true), None].into_iter().filter_map(with_active);
    link.names(policy) || earlier.any(|version| link.names(&version))
}
