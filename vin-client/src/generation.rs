//! From a node's reply to a verified bundle.
//!
//! A paid reply whose receipt has expired is judged as of the receipt's date, or the payment's date
//! if that is later. A receipt dated over five minutes before its payment was signed fails `time`.

use std::io;
use std::path::Path;

use vin_core::{Bundle, Failure, NodeKey, Verdict, link, reason};
use vin_summary::signed_payment;
use vin_support::text::excerpt;
use vin_verify::{At, Verifier};
use vin_x402::{Chain, Settlement};

use crate::bundle_file::{create_keeping, file_bytes};
use crate::journal::JournalClaim;
use crate::settlement::{check_is_ours, confirm_settlement};
use crate::streamed_text::StreamedText;
use crate::{Error, JournalError, Order, Pending, Rejected};

/// A bundle that passed verification.
///
/// If it was paid for, it stays in the journal until [`Self::save`] or [`Self::finish`], so that a crash before then
/// loses nothing. Until then, the same order gets this same bundle again once this value is dropped.
#[derive(Debug)]
#[must_use = "a paid generation stays in the journal until it is saved or finished"]
pub struct Generation {
    bundle: Bundle,
    verdict: Verdict,
    claim: Option<JournalClaim>,
}

impl Generation {
    /// `pinned` is the key that was vetted, and `paid` the purchase that the reply answers.
    pub(crate) fn verify(
        verifier: &Verifier,
        order: &Order,
        reply: &[u8],
        pinned: Option<NodeKey>,
        paid: Option<&Pending>,
    ) -> Result<Self, Error> {
        let malformed = |cause: String| Error::Malformed(excerpt(&cause, 300));
        let reply = vin_core::json::parse(reply).map_err(|error| malformed(error.to_string()))?;
        let bundle = Bundle::from_reply(order.request.clone(), reply)
            .map_err(|error| malformed(error.to_string()))?;

        // What was paid for is owed at any later time, but the node cannot choose one before the payment.
        let now = vin_support::now();
        let late = paid.filter(|_| now > bundle.receipt.exp());
        let at = late.map_or(At::Unix(now), |paid| At::IssuedSince(paid.payment.signed_at));
        let mut verdict = verifier.verify_bundle(&bundle, order.node_key, at);
        if late.is_some() {
            verdict.note("this stored reply's receipt has expired; verify it with --at issued");
        }
        // Only a failure is recorded: `signer` passes for a key that the user named.
        if let Some((pinned, signer)) = pinned.zip(verdict.signer()).filter(|(a, b)| a != b) {
            let detail = format!(
                "it is signed by {signer}, but the node that was checked has the key {pinned}"
            );
            verdict.record::<()>(link::SIGNER, Err(Failure::new(reason::SIGNER_MISMATCH, detail)));
        }
        if let Some(paid) = paid.filter(|_| verdict.signer().is_some()) {
            check_is_ours(&bundle, paid, &mut verdict);
        }
        if !verdict.is_valid() {
            let pending = paid.map(|paid| paid.id.clone());
            return Err(Error::Rejected(Box::new(Rejected { bundle, verdict, pending })));
        }
        Ok(Self { bundle, verdict, claim: None })
    }

    /// Takes a rejected reply after all, if it lacked only the chain's word on its payment.
    pub(crate) async fn once_settled(
        mut rejected: Box<Rejected>,
        chain: &Chain,
    ) -> Result<Self, Error> {
        let Rejected { bundle, verdict, .. } = &mut *rejected;
        if let Err(error) = confirm_settlement(chain, bundle, verdict).await {
            verdict.note(format!("settlement: {error}"));
        }
        if !verdict.is_valid() {
            return Err(Error::Rejected(rejected));
        }
        Ok(Self { bundle: rejected.bundle, verdict: rejected.verdict, claim: None })
    }

    /// Rejects the reply if another text than its own has been shown for it.
    pub(crate) fn shown_as(
        mut self,
        shown: &StreamedText,
        paid: Option<&str>,
    ) -> Result<Self, Error> {
        if shown.agrees_with(&self.bundle.output) {
            return Ok(self);
        }
        let detail = "the node streamed another text than it signed";
        self.verdict
            .record::<()>(link::OUTPUT, Err(Failure::new(reason::OUTPUT_HASH_MISMATCH, detail)));
        let Self { bundle, verdict, .. } = self;
        Err(Error::Rejected(Box::new(Rejected {
            bundle,
            verdict,
            pending: paid.map(str::to_owned),
        })))
    }

    pub(crate) fn holding(self, claim: JournalClaim) -> Self {
        Self { claim: Some(claim), ..self }
    }

    /// A paid purchase leaves the journal when its claim is finished.
    pub(crate) fn into_parts(self) -> (Bundle, Verdict, Option<JournalClaim>) {
        (self.bundle, self.verdict, self.claim)
    }

    pub(crate) fn is_in_journal(&self) -> bool {
        self.claim.is_some()
    }

    /// The request, the text and the evidence.
    pub fn bundle(&self) -> &Bundle {
        &self.bundle
    }

    /// Which links passed, and which could not be checked.
    pub fn verdict(&self) -> &Verdict {
        &self.verdict
    }

    /// The payment that the receipt names. This is the node's word: [`crate::confirm_settlement`] asks the chain.
    pub fn settlement(&self) -> Option<Settlement> {
        signed_payment(&self.bundle, &self.verdict)
    }

    /// Writes the bundle to a file, and then finishes the purchase.
    ///
    /// A file that is there is kept as `NAME.earlier.json`, `NAME.earlier-2.json` and so on.
    pub fn save(self, path: &Path) -> io::Result<Bundle> {
        create_keeping(path, &file_bytes(&self.bundle)?, |_| {})?;
        self.finish().map_err(io::Error::other)
    }

    /// Takes the purchase out of the journal. Call it once you have stored the bundle yourself.
    pub fn finish(self) -> Result<Bundle, JournalError> {
        self.claim.map(JournalClaim::finish).transpose()?;
        Ok(self.bundle)
    }
}
