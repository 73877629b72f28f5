//! The checks of the exchange's records, in their order.

mod dispute;
mod fee;
mod membership;
mod records;
mod settlement;
mod signatures;

use self::records::is_own;
pub(crate) use self::records::{Exchange, is_policy_named};
pub(crate) use self::settlement::under_authorization;
use super::documents::DidDocuments;
use super::records::ReceiptChain;
use crate::{Check, Report, codes};

impl Exchange<'_> {
    pub(super) fn check(
        &self,
        chain: Option<&ReceiptChain>,
        documents: &DidDocuments,
        report: &mut Report,
    ) {
        self.contents(&mut report.on(Check::Records));
        self.settlement(chain, &mut report.on(Check::Settlement));
        self.fee(chain, &mut report.on(Check::SettlementFee));
        self.refund(chain, &mut report.on(Check::Refund));
        self.dispute(&mut report.on(Check::Dispute));
        self.terms(&mut report.on(Check::TermsAcceptance));
        self.grant(&mut report.on(Check::TokenGrant));
        self.patronage(&mut report.on(Check::TokenPatronage));
        self.attestation(documents, &mut report.on(Check::ExchangeAttestation));
        self.signatures(documents, report);
        self.repository(documents, &mut report.on(Check::ExchangeRepository));
        if let Some(policy) = self.policy.as_ref().filter(|_| self.policy_links().next().is_none())
        {
            is_own(
                policy.record,
                &policy.exchange,
                codes::POLICY_OWNER_MISMATCH,
                &mut report.on(Check::Records),
            );
        }
    }
}
