//! Gathering an exchange's record, and those that it names.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use vin_atproto::{AtUri, Error, Record};

use super::error::{FetchError, unless_gone};
use super::fetcher::{Fetcher, Freshness, read};
use crate::lexicon::{
    Authorization, Dispute, ExchangeAttestation, ExchangePolicy, Kind, Patronage, Receipt,
    Settlement, StrongRef, TermsAcceptance, TokenGrant,
};
use crate::record_set::ExchangeRecords;
use crate::verify::is_policy_named;
use crate::{Evidence, RecordSet, Verifier};

impl Fetcher {
    /// Adds a settlement, the policy that it names and its exchange's DID document. No record points to a settlement.
    pub async fn add_settlement(
        &self,
        evidence: &mut Evidence,
        settlement: &AtUri,
    ) -> Result<(), FetchError> {
        let (settlement, exchange) =
            self.record::<Settlement>(settlement, Freshness::Cached).await?;
        if let Some(named) = &read::<Settlement>(&settlement)?.policy {
            evidence.records.exchange_policy = self.policy(named).await?;
        }
        evidence.records.settlement = Some(settlement);
        evidence.did_documents.insert(exchange.id().clone(), exchange);
        Ok(())
    }

    /// Adds a receipt or any of an exchange's records, with the records that it names and that still exist.
    /// Nothing is verified.
    pub async fn add_record(
        &self,
        set: &mut RecordSet,
        uri: &AtUri,
        verifier: &Verifier,
    ) -> Result<(), FetchError> {
        let records = &mut set.exchange;
        match uri.collection().as_str() {
            Receipt::COLLECTION => return self.add_work(set, uri, verifier).await,
            Settlement::COLLECTION => self.add_charge(records, uri).await?,
            Dispute::COLLECTION => self.add_dispute(records, uri).await?,
            ExchangePolicy::COLLECTION => {
                records.exchange_policy = self.given::<ExchangePolicy>(uri).await?
            }
            ExchangeAttestation::COLLECTION => {
                records.exchange_attestation = self.given::<ExchangeAttestation>(uri).await?
            }
            TermsAcceptance::COLLECTION => {
                records.terms_acceptance = self.given::<TermsAcceptance>(uri).await?
            }
            TokenGrant::COLLECTION => records.token_grant = self.given::<TokenGrant>(uri).await?,
            Patronage::COLLECTION => records.token_patronage = self.given::<Patronage>(uri).await?,
            other => {
                let cause = format!(
                    "{other} is neither a receipt nor a record of an exchange; a job's records are checked with its receipt"
                );
                return Err(FetchError { what: "record", cause: Error::Invalid(cause) });
            }
        }
        self.add_named(records).await?;
        let receipt = link(&records.settlement, "/receipt").or(link(&records.refund, "/receipt"));
        if let Some(receipt) = receipt.filter(|_| set.work.is_none())
            && unless_gone(self.add_work(set, &receipt.uri, verifier).await)?.is_none()
        {
            self.add_remains(&mut set.exchange, receipt).await?;
        }
        self.add_exchange(set, uri).await
    }

    async fn add_work(
        &self,
        set: &mut RecordSet,
        receipt: &AtUri,
        verifier: &Verifier,
    ) -> Result<(), FetchError> {
        let fetched = RecordSet::from(self.fetch(receipt, verifier).await?);
        set.work = fetched.work;
        set.did_documents.extend(fetched.did_documents);
        Ok(())
    }

    /// The work cannot be checked, but the charge can still be held to its price and its ceiling.
    async fn add_remains(
        &self,
        records: &mut ExchangeRecords,
        receipt: StrongRef,
    ) -> Result<(), FetchError> {
        records.settled_receipt = self.named::<Receipt>(Some(receipt)).await?;
        let authorization = link(&records.settlement, "/requesterAuthorization");
        records.settled_authorization = self.named::<Authorization>(authorization).await?;
        Ok(())
    }

    /// A settlement, or a refund with the settlement that it reverses.
    async fn add_charge(
        &self,
        records: &mut ExchangeRecords,
        uri: &AtUri,
    ) -> Result<(), FetchError> {
        let given = self.given::<Settlement>(uri).await?;
        let original = self.named::<Settlement>(link(&given, "/refundOf")).await?;
        match original {
            Some(_) => (records.settlement, records.refund) = (original, given),
            None => records.settlement = given,
        }
        Ok(())
    }

    async fn add_dispute(
        &self,
        records: &mut ExchangeRecords,
        uri: &AtUri,
    ) -> Result<(), FetchError> {
        records.dispute = self.given::<Dispute>(uri).await?;
        records.settlement =
            self.named::<Settlement>(link(&records.dispute, "/settlement")).await?;
        let refund = link(&records.dispute, "/outcome/refundSettlement");
        records.refund = self.named::<Settlement>(refund).await?;
        Ok(())
    }

    /// The exchange attestation and the policy, in the versions that the records name.
    async fn add_named(&self, records: &mut ExchangeRecords) -> Result<(), FetchError> {
        let named = link(&records.settlement, "/exchangeAttestation")
            .or(link(&records.terms_acceptance, "/attestation"));
        if let Some(named) = named {
            let fetched = self.named::<ExchangeAttestation>(Some(named.clone())).await?;
            records.exchange_attestation = fetched.filter(|record| named.names(record));
        }
        let naming = [
            &records.settlement,
            &records.terms_acceptance,
            &records.token_grant,
            &records.token_patronage,
            &records.exchange_attestation,
        ];
        if let Some(named) = naming.into_iter().find_map(|record| link(record, "/policy")) {
            records.exchange_policy = self.policy(&named).await?;
        }
        Ok(())
    }

    /// The exchange's DID document, and its repository's proofs of the records that have no signature.
    async fn add_exchange(&self, set: &mut RecordSet, given: &AtUri) -> Result<(), FetchError> {
        let records = &set.exchange;
        // An acceptance is in the member's repository.
        let named = records
            .terms_acceptance
            .as_ref()
            .and_then(|terms| terms.value.get("exchange")?.as_str()?.parse().ok());
        let Some(exchange) = unless_gone(self.owner(named.as_ref().unwrap_or(given.did())).await)?
        else {
            return Ok(());
        };
        let unsigned = [
            &records.exchange_policy,
            &records.exchange_attestation,
            &records.token_grant,
            &records.token_patronage,
        ];
        for Record { uri, .. } in unsigned.into_iter().flatten() {
            if let Some(car) = self.proof(uri, &exchange).await {
                set.repository_proofs.insert(uri.clone(), STANDARD.encode(car));
            }
        }
        set.did_documents.insert(exchange.id().clone(), exchange);
        Ok(())
    }

    /// `None` too if the exchange has changed more of it than `active`: the version that was named is then gone.
    async fn policy(&self, named: &StrongRef) -> Result<Option<Record>, FetchError> {
        let policy = self.named::<ExchangePolicy>(Some(named.clone())).await?;
        Ok(policy.filter(|policy| is_policy_named(policy, named)))
    }

    /// The record that the caller asked for, which must exist.
    async fn given<T: Kind>(&self, uri: &AtUri) -> Result<Option<Record>, FetchError> {
        Ok(Some(self.record::<T>(uri, Freshness::Cached).await?.0))
    }

    /// A link into another collection leads to nothing.
    pub(crate) async fn named<T: Kind>(
        &self,
        link: Option<StrongRef>,
    ) -> Result<Option<Record>, FetchError> {
        match link.filter(|link| link.uri.collection().as_str() == T::COLLECTION) {
            Some(link) => self.optional::<T>(&link.uri).await,
            None => Ok(None),
        }
    }
}

fn link(record: &Option<Record>, pointer: &str) -> Option<StrongRef> {
    StrongRef::at(record.as_ref()?, pointer)
}
