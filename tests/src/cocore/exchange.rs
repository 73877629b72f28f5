//! The double's exchange, and a hand in every repository for a test that plants records.

use serde_json::Value;
use vin_atproto::Record;

use super::double::Cocore;
use super::repos::{DOCUMENT_KEY, Owner};
use super::signer::{self, Signer};

impl Cocore {
    pub fn did(&self, owner: Owner) -> &str {
        self.service.repos.did(owner)
    }

    /// The key that the exchange signs with. A PDS double publishes it; a real PLC directory, like co/core's, does not.
    pub fn exchange_key(&self) -> Signer {
        Signer::new(DOCUMENT_KEY)
    }

    /// The receipt and the authorization of each job so far.
    pub fn work(&self) -> Vec<(Value, Value)> {
        self.service.work.lock().unwrap().clone()
    }

    /// Stores a record, and gives it back as `{uri, cid, value}`.
    pub async fn put(&self, owner: Owner, value: Value) -> Value {
        self.service.repos.put(owner, value).await
    }

    pub async fn put_all(&self, owner: Owner, values: Vec<Value>) -> Vec<Value> {
        self.service.repos.put_all(owner, values).await
    }

    /// Writes another value at a stored record's address.
    pub async fn replace(&self, owner: Owner, stored: &Value, value: Value) -> Value {
        let uri = stored["uri"].as_str().unwrap().parse().unwrap();
        self.service.repos.put_at(owner, Record::new(uri, value).unwrap()).await
    }

    pub async fn delete(&self, owner: Owner, stored: &Value) {
        self.service.repos.delete(owner, &stored["uri"].as_str().unwrap().parse().unwrap()).await;
    }

    /// Has the exchange publish a policy.
    pub async fn policy(&self) -> Value {
        let policy = signer::exchange_policy(self.did(Owner::Exchange), vin_support::now());
        self.put(Owner::Exchange, policy).await
    }

    /// Has the exchange settle the last job, unsigned, and gives the settlement's URI.
    pub async fn settle(&self) -> String {
        let (receipt, authorization) = self.work().pop().unwrap();
        let settlement =
            signer::settlement(&receipt, &authorization, &self.policy().await, vin_support::now());
        self.put(Owner::Exchange, settlement).await["uri"].as_str().unwrap().to_owned()
    }
}
