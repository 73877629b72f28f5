//! That the exchange wrote its records: by their `sig`, or for those that have none, by its repository.

use serde_json::Value;
use vin_atproto::{Did, DidDocument, Record};

use super::records::{Exchange, is_own};
use crate::canonical::{canonical, signed_text};
use crate::lexicon::{ExchangeAttestation, StrongRef};
use crate::report::Notes;
use crate::signature::Key;
use crate::verify::documents::DidDocuments;
use crate::verify::error::{MissingKey, SignatureError, Unverified};
use crate::verify::repository;
use crate::{Check, Report, codes};

/// The length of a SHA-256 in base64url.
const FINGERPRINT_LENGTH: usize = 43;

/// A record that may have a `sig`.
struct Signed<'a> {
    check: Check,
    /// What codes and messages call it.
    name: &'static str,
    record: &'a Record,
    exchange: &'a Did,
    attestation: Option<&'a StrongRef>,
}

impl Exchange<'_> {
    pub(super) fn signatures(&self, documents: &DidDocuments, report: &mut Report) {
        for signed in self.signed() {
            let Signed { check, name, record, exchange, .. } = signed;
            let mut notes = report.on(check);
            let Some(signature) =
                record.value.get("sig").filter(|sig| !sig.is_null() && **sig != "")
            else {
                notes.skip_and_warn(
                    &format!("{name}-unsigned"),
                    format!("the exchange did not sign the {name}"),
                );
                continue;
            };
            let verify = |document: &DidDocument| match is_signed(record, signature, document) {
                true => Ok(()),
                false => Err(self.why_unverified(&signed, document)),
            };
            if let Err(cause) = documents.apply(exchange, &mut notes, verify) {
                notes.fail(&format!("{name}-signature-invalid"), cause.to_string());
            }
            notes.done();
        }
    }

    /// An exchange that has changed its key need not publish the old one, which its attestation still names.
    fn why_unverified(&self, signed: &Signed, document: &DidDocument) -> Unverified {
        let fingerprint = self.attestation_of(signed).map(|it| it.signing_key_fingerprint.as_str());
        match fingerprint.filter(|fingerprint| fingerprint.len() == FINGERPRINT_LENGTH) {
            Some(fingerprint) if !Key::has_fingerprint(document, fingerprint) => {
                no_key(document, fingerprint)
            }
            _ => Unverified::of_signature(
                document,
                SignatureError::NotSigned { exchange: signed.exchange.clone(), name: signed.name },
            ),
        }
    }

    pub(super) fn attestation(&self, documents: &DidDocuments, notes: &mut Notes) {
        let Some(attestation) = &self.attestation else { return };
        let exchange = &attestation.exchange;
        is_own(attestation.record, exchange, codes::EXCHANGE_ATTESTATION_OWNER_MISMATCH, notes);
        let message = format!("the policy {} is not one of {exchange}", attestation.policy.uri);
        notes.expect(
            attestation.policy.uri.did() == exchange,
            codes::POLICY_OWNER_MISMATCH,
            message,
        );
        if self.policy.is_some() && self.policy_links().next().is_none() {
            self.policy_of(&attestation.policy, exchange, notes);
        }
        let naming: Vec<_> = self.signed().filter(|signed| signed.attestation.is_some()).collect();
        notes.expect(
            naming.is_empty() || naming.iter().any(|signed| self.attestation_of(signed).is_some()),
            "exchange-attestation-mismatch",
            "the other records name another exchange attestation",
        );
        let fingerprint = attestation.signing_key_fingerprint.as_str();
        if fingerprint == "unsigned" {
            return notes.skip("the exchange attests that it signs nothing");
        }
        let is_published =
            |document: &DidDocument| match Key::has_fingerprint(document, fingerprint) {
                true => Ok(()),
                false => Err(no_key(document, fingerprint)),
            };
        if let Err(cause) = documents.apply(exchange, notes, is_published) {
            notes.fail(codes::EXCHANGE_ATTESTATION_OWNER_MISMATCH, cause.to_string());
        }
        notes.done();
    }

    pub(super) fn repository(&self, documents: &DidDocuments, notes: &mut Notes) {
        let unsigned = [
            self.policy.as_ref().map(|policy| policy.record),
            self.attestation.as_ref().map(|attestation| attestation.record),
            self.grant.as_ref().map(|grant| grant.record),
            self.patronage.as_ref().map(|patronage| patronage.record),
        ];
        for record in unsigned.into_iter().flatten() {
            match self.proofs.get(&record.uri) {
                Some(proof) => repository::holds(record, proof, documents, notes),
                None => notes.skip(format!(
                    "{} has no signature, and no repository proof was given",
                    record.uri
                )),
            }
            notes.done();
        }
    }

    fn signed(&self) -> impl Iterator<Item = Signed<'_>> {
        let settlements = [
            (Check::SettlementSignature, "settlement", &self.settlement),
            (Check::RefundSignature, "refund", &self.refund),
        ];
        let settlements = settlements.into_iter().filter_map(|(check, name, settlement)| {
            let settlement = settlement.as_ref()?;
            let attestation = settlement.exchange_attestation.as_ref();
            Some(Signed {
                check,
                name,
                record: settlement.record,
                exchange: settlement.owner(),
                attestation,
            })
        });
        let dispute = self.dispute.as_ref().map(|dispute| Signed {
            check: Check::DisputeSignature,
            name: "dispute",
            record: dispute.record,
            exchange: dispute.owner(),
            attestation: None,
        });
        let terms = self.terms.as_ref().map(|terms| Signed {
            check: Check::TermsSignature,
            name: "acceptance",
            record: terms.record,
            exchange: &terms.exchange,
            attestation: terms.attestation.as_ref(),
        });
        settlements.chain(dispute).chain(terms)
    }

    fn attestation_of(&self, signed: &Signed) -> Option<&ExchangeAttestation> {
        let attestation = self.attestation.as_ref()?;
        let is_named = signed.attestation?.names(attestation.record);
        (is_named && attestation.owner() == signed.exchange).then_some(attestation)
    }
}

fn no_key(document: &DidDocument, fingerprint: &str) -> Unverified {
    let did = document.id().clone();
    Unverified::NoKey(MissingKey::Fingerprint { did, fingerprint: fingerprint.to_owned() })
}

/// The exchange leaves `$type` out of what it signs for a settlement, and in for the rest.
fn is_signed(record: &Record, signature: &Value, document: &DidDocument) -> bool {
    let mut typed = record.value.as_object().cloned().unwrap_or_default();
    typed.remove("sig");
    let texts = [signed_text(&record.value, &["sig"]), canonical(&typed.into())];
    let signature = signature.as_str().unwrap_or_default();
    Key::all_in(document)
        .any(|key| texts.iter().flatten().any(|text| key.signed_es256(text, signature)))
}
