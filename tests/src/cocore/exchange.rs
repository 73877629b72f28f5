//! The double's exchange.

use super::repos::Owner;
use super::{Cocore, signer};

impl Cocore {
    /// Has the exchange settle the last job, unsigned, and gives the settlement's URI.
    pub async fn settle(&self) -> String {
        let (repos, now) = (&self.service.repos, vin_support::now());
        let (receipt, authorization) = self.service.work.lock().unwrap().last().unwrap().clone();
        let policy = repos
            .put(Owner::Exchange, signer::exchange_policy(repos.did(Owner::Exchange), now))
            .await;
        let settlement = repos
            .put(Owner::Exchange, signer::settlement(&receipt, &authorization, &policy, now))
            .await;
        settlement["uri"].as_str().unwrap().to_owned()
    }
}
