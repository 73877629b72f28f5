//! Gathering a receipt's records from their owners' PDSs.

mod error;
mod exchange;
mod fetcher;
mod pages;
mod renewal;

use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use tokio::{join, try_join};
use vin_atproto::{AtUri, Error};

pub use self::error::FetchError;
pub use self::fetcher::Fetcher;
use self::fetcher::{Freshness, read};
pub(crate) use self::pages::written_at;
use crate::lexicon::{Authorization, Job, Receipt};
use crate::verify::proves;
use crate::{Evidence, Records, Verifier};

const RETRY_PAUSE: Duration = Duration::from_millis(500);

impl Fetcher {
    /// The receipt, its job and attestation, and, where they can be had, the authorization, the provider's record, a
    /// repository proof, and the DID document of a brokerage that `verifier` trusts. Nothing is verified.
    pub async fn fetch(
        &self,
        receipt: &AtUri,
        verifier: &Verifier,
    ) -> Result<Evidence, FetchError> {
        match self.attempt(receipt, verifier, Freshness::Cached).await {
            // The work has been billed by now, and reading again costs nothing: the PDS may have lagged, or moved.
            Err(error) if !matches!(error.cause, Error::Forbidden(_)) => {
                tracing::debug!(%error, "reading the records again");
                tokio::time::sleep(RETRY_PAUSE).await;
                self.attempt(receipt, verifier, Freshness::Fresh).await
            }
            outcome => outcome,
        }
    }

    async fn attempt(
        &self,
        uri: &AtUri,
        verifier: &Verifier,
        freshness: Freshness,
    ) -> Result<Evidence, FetchError> {
        let (receipt, owner) = self.record::<Receipt>(uri, freshness).await?;
        let links = read::<Receipt>(&receipt)?;
        let requester_side = async {
            let (job, _) = self.record::<Job>(&links.job.uri, freshness).await?;
            let uri = read::<Job>(&job)?.payment_authorization.uri.clone();
            let authorization = match freshness {
                Freshness::Cached => Some(self.record::<Authorization>(&uri, freshness).await?.0),
                // It has been missed once already, so this is no lag.
                Freshness::Fresh => self.optional::<Authorization>(&uri).await?,
            };
            Ok((job, authorization))
        };
        let provider_side = async {
            let named = &links.attestation;
            let (attestation, proof, listings) = join!(
                self.attestation(&named.uri, named.cid),
                self.proof(&named.uri, &owner),
                self.listings(&owner)
            );
            let attestation = attestation?;
            if let Some(car) = &proof {
                match proves(car, &attestation, &owner) {
                    Ok(()) => self.proofs.put(named.uri.clone(), car.clone(), car.len()),
                    // The key may have been rotated since the document or the proof was remembered.
                    Err(cause) if freshness == Freshness::Cached => {
                        self.proofs.remove(&named.uri);
                        return Err(FetchError {
                            what: "repository proof",
                            cause: Error::Invalid(cause.to_string()),
                        });
                    }
                    Err(_for_the_verifier_to_report) => {}
                }
            }
            Ok((attestation, proof, listings))
        };
        let witness = links.countersignature();
        let brokerage = async {
            let authority = witness.as_ref().map(|witness| &witness.authority);
            Ok(match authority.filter(|authority| verifier.names_brokerage(authority)) {
                Some(authority) => self.document(authority, freshness).await.ok(),
                None => None,
            })
        };
        let ((job, authorization), (attestation, proof, listings), brokerage) =
            try_join!(requester_side, provider_side, brokerage)?;

        let countersigned = match witness.as_ref().zip(brokerage.as_ref()) {
            Some((witness, brokerage)) => {
                self.countersigned(&links, witness, brokerage, &owner).await
            }
            None => None,
        };
        let key = attestation.value.get("publicKey");
        let provider =
            listings.into_iter().find(|listing| listing.value.get("attestationPubKey") == key);
        let records = Records {
            receipt,
            job,
            attestation,
            authorization,
            provider,
            settlement: None,
            exchange_policy: None,
        };
        let mut evidence = Evidence::new(records);
        evidence.countersigned_attestation = countersigned;
        evidence.attestation_proof = proof.map(|car| STANDARD.encode(car));
        evidence
            .did_documents
            .extend([owner].into_iter().chain(brokerage).map(|found| (found.id().clone(), found)));
        Ok(evidence)
    }
}
