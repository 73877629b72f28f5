//! Whether the challenger's own wallet is why a node is not paid. Only the chain's word counts.

use vin_x402::{Amount, Transfer};

use super::metered::OpenPayment;
use super::wallet::RoundWallet;
use crate::cause::Cause;
use crate::evidence::Miss;

impl RoundWallet {
    /// Nothing, if there is no chain to ask or it does not answer.
    pub(super) async fn balance(&self) -> Option<Amount> {
        let (chain, payer) = self.config.chain.as_ref().zip(self.config.payer.as_ref())?;
        let balance = chain.balance(self.config.token.address, payer.address()).await;
        balance.inspect_err(|error| tracing::warn!("the wallet's balance is unknown: {error}")).ok()
    }

    pub(super) fn short_of(&self, outlay: Amount) -> Miss {
        Miss::new(
            Cause::NoFunds,
            format_args!("the wallet holds less than {}", self.decimal(outlay)),
        )
    }

    /// What the chain shows in the way of a payment that a node did not take. Other calls may have
    /// emptied the wallet since it was signed.
    pub(crate) async fn obstacle(&self, paying: &OpenPayment) -> Option<Miss> {
        let Some(chain) = &self.config.chain else {
            self.warned_of_funds.call_once(|| {
                tracing::warn!(
                    "a node did not take its payment, and fails; if your wallet may be empty, pass \
                     --rpc-url so that this counts against no node"
                );
            });
            return None;
        };
        let Transfer { network, asset, payer, .. } = paying.payment.transfer;
        if chain.blocks(asset, payer).await.is_ok_and(|is_blocked| is_blocked) {
            return Some(Miss::new(Cause::NoFunds, "the token blocks the wallet"));
        }
        if self.balance().await? >= paying.outlay {
            return None;
        }
        // The wallet is also short once the node has taken the deposit.
        if let Some(channel) = paying.payment.channel_id()
            && chain.escrowed(network, channel).await.ok()?.balance >= paying.funded
        {
            return None;
        }
        Some(self.short_of(paying.outlay))
    }
}
