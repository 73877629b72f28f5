//! A buyer's own account of a `batch-settlement` channel.

use alloy_primitives::B256;
use alloy_sol_types::SolCall;
use http::HeaderMap;
use serde::{Deserialize, Serialize};

use crate::escrow::{ChannelConfig, ESCROW, Voucher, abi};
use crate::policy::Method;
use crate::reason::{Kind, Reason};
use crate::wire::{self, ChannelState, Offer, PAYMENT_REQUIRED, PAYMENT_RESPONSE};
use crate::{Amount, Escrowed, Network, Quote, Settlement, SignedPayment, Transaction};

/// How much less is deposited after the account could not cover a deposit, and how much more once
/// it could.
const DEPOSIT_STEP: u128 = 4;

/// A channel, as its buyer knows it. [`Payer::open`](crate::Payer::open) makes one.
///
/// It takes one call at a time. Save it after each change, before anything is sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Channel {
    /// Its chain.
    pub network: Network,
    /// Its parties and terms.
    pub config: ChannelConfig,
    /// All that was deposited and not taken back.
    pub balance: Amount,
    /// The sum of the charges that the buyer has accepted. Each voucher is for this plus one ceiling.
    pub total: Amount,
    /// Deposits that only the seller says are not there.
    pub unconfirmed: Amount,
    /// Whether the payer has begun a withdrawal. It should then take no more calls.
    pub is_withdrawing: bool,
    /// The most that is worth trying to deposit, once the payer's account has been short.
    pub deposit_limit: Option<Amount>,
    /// The deposit of the voucher that is under way.
    pub(crate) depositing: Option<Depositing>,
    /// The Unix second from which no deposit that was signed can still land.
    pub(crate) deposits_end: u64,
    /// What the chain showed as claimed.
    claimed: Amount,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Depositing {
    pub(crate) amount: Amount,
    /// What its voucher cannot do without.
    pub(crate) needed: Amount,
}

/// Why a buyer does not take a seller's figure.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ChargeError {
    /// The reply does not say what was charged to this voucher.
    #[error("the reply does not say what was charged to the voucher")]
    Unstated,
    /// The charge is above what was signed for.
    #[error("{charged} units are charged, and the ceiling was {ceiling}")]
    AboveCeiling {
        /// The seller's figure.
        charged: Amount,
        /// The offer's.
        ceiling: Amount,
    },
    /// The seller's total is not the sum of the accepted charges.
    #[error("the seller counts {stated} units on the channel, and the replies support {supported}")]
    Unsupported {
        /// The seller's total.
        stated: Amount,
        /// The buyer's.
        supported: Amount,
    },
}

impl Channel {
    pub(crate) fn empty(network: Network, config: ChannelConfig) -> Self {
        Self {
            network,
            config,
            balance: Amount::ZERO,
            total: Amount::ZERO,
            unconfirmed: Amount::ZERO,
            is_withdrawing: false,
            deposit_limit: None,
            depositing: None,
            deposits_end: 0,
            claimed: Amount::ZERO,
        }
    }

    /// Its name in the escrow.
    pub fn id(&self) -> B256 {
        self.config.id(self.network)
    }

    /// What is left to spend.
    pub fn left(&self) -> Amount {
        self.balance.saturating_sub(self.spent())
    }

    /// The most that the escrow can hold for the buyer.
    pub fn locked(&self) -> Amount {
        self.balance.saturating_add(self.unconfirmed).saturating_sub(self.spent())
    }

    /// Whether it has the token, the payee and the terms of this offer.
    pub fn takes(&self, quote: &Quote) -> bool {
        let Method::Channel { authorizer, withdraw_delay, .. } = quote.method else { return false };
        let config = &self.config;
        (self.network, config.token) == (quote.token.network, quote.token.address)
            && (config.receiver, config.receiver_authorizer) == (quote.pay_to, authorizer)
            && config.withdraw_delay == withdraw_delay
    }

    /// Books the charge that a receipt signs, if it adds to a total that is known here. Booking it
    /// again changes nothing.
    pub fn book(&mut self, paid: &Settlement) -> Result<(), ChargeError> {
        let is_ours = |it: &Voucher| it.channel_id == self.id() && it.is_genuine(self.network);
        let stated = paid.voucher.filter(is_ours).ok_or(ChargeError::Unstated)?.total;
        let supported = self.total.saturating_add(paid.transfer.amount);
        if stated > supported {
            return Err(ChargeError::Unsupported { stated, supported });
        }
        self.accept(stated);
        Ok(())
    }

    /// As [`Self::book`] for a seller that signs nothing, from the headers of its reply.
    pub fn book_response(
        &mut self,
        sent: &SignedPayment,
        headers: &HeaderMap,
    ) -> Result<(), ChargeError> {
        #[derive(Deserialize)]
        struct Response {
            extra: Charged,
        }
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Charged {
            charged_amount: Amount,
            channel_state: ChannelState,
        }
        let Response { extra } =
            wire::read_header(headers, &PAYMENT_RESPONSE).ok_or(ChargeError::Unstated)?;
        let (charged, stated) = (extra.charged_amount, extra.channel_state.total);
        let ceiling = sent.transfer.amount;
        let on = sent.channel.filter(|on| on.id == self.id()).ok_or(ChargeError::Unstated)?;
        if charged > ceiling {
            return Err(ChargeError::AboveCeiling { charged, ceiling });
        }
        let supported = on.total.saturating_add(charged);
        if stated != supported {
            return Err(ChargeError::Unsupported { stated, supported });
        }
        self.accept(supported);
        Ok(())
    }

    /// Reads the 402 that refused a voucher, and says whether a new voucher would differ.
    ///
    /// It takes the seller's word for a lower total, a lower balance, a withdrawal or an account
    /// that cannot cover the deposit, and never for a higher total.
    pub fn correct(&mut self, refusal: &HeaderMap) -> Result<bool, ChargeError> {
        #[derive(Deserialize)]
        struct Challenge {
            error: String,
            accepts: Vec<serde_json::Value>,
        }
        let challenge = wire::read_header::<Challenge>(refusal, &PAYMENT_REQUIRED);
        let reason = challenge.as_ref().and_then(|it| Reason::parse(&it.error));
        if reason.is_some_and(|reason| reason.kind == Kind::NoFunds) {
            return Ok(self.deposit_less());
        }
        let challenge = challenge.filter(|it| it.error == Reason::WRONG_TOTAL.code);
        let offers = challenge.into_iter().flat_map(|challenge| challenge.accepts);
        let mut states = offers.filter_map(|it| Offer::deserialize(it).ok()?.extra?.channel_state);
        let Some(state) = states.find(|state| state.channel_id == self.id()) else {
            return Ok(false);
        };
        if state.total > self.total {
            return Err(ChargeError::Unsupported { stated: state.total, supported: self.total });
        }
        let before = *self;
        self.total = state.total;
        self.believe(state.balance);
        self.is_withdrawing = state.withdraw_requested_at != 0;
        Ok(*self != before && !self.is_withdrawing)
    }

    /// Takes the seller's word that it has refunded `amount`, and that nothing is left. Whatever
    /// that does not account for becomes unconfirmed.
    pub fn book_refund(&mut self, amount: Amount) {
        self.unconfirmed = self.locked().saturating_sub(amount);
        self.balance = self.spent();
    }

    /// Takes the balance from the chain, as read after the Unix second `now`.
    pub fn recount(&mut self, shown: &Escrowed, now: u64) {
        self.believe(shown.balance);
        self.balance = shown.balance;
        self.claimed = shown.claimed;
        self.is_withdrawing = shown.withdrawing_since != 0;
        if now >= self.deposits_end {
            self.unconfirmed = Amount::ZERO;
        }
    }

    /// A seller can claim a voucher for which the buyer has no receipt.
    fn spent(&self) -> Amount {
        self.total.max(self.claimed)
    }

    fn accept(&mut self, total: Amount) {
        self.total = self.total.max(total);
        if let Some(Depositing { amount, .. }) = self.depositing.take() {
            let more = Amount::from_units(amount.units().saturating_mul(DEPOSIT_STEP));
            self.deposit_limit = self.deposit_limit.and(Some(more));
        }
    }

    /// Says whether a smaller deposit would do. The refused one can still land, so it stays counted.
    fn deposit_less(&mut self) -> bool {
        let Some(Depositing { amount, needed }) = self.depositing.take() else { return false };
        self.believe(self.balance.saturating_sub(amount.min(self.left())));
        self.deposit_limit = Some(Amount::from_units(amount.units() / DEPOSIT_STEP));
        amount > needed
    }

    fn believe(&mut self, balance: Amount) {
        let most = self.balance.saturating_add(self.unconfirmed);
        self.balance = balance.min(most);
        self.unconfirmed = most.saturating_sub(self.balance);
    }

    /// The two transactions that take `amount` back without the seller. The second can be sent
    /// `withdraw_delay` seconds after the first.
    pub fn withdrawal(&self, amount: Amount) -> [Transaction; 2] {
        let begin = abi::initiateWithdrawCall { config: self.config.abi(), amount: amount.units() };
        let finish = abi::finalizeWithdrawCall { config: self.config.abi() };
        [begin.abi_encode(), finish.abi_encode()]
            .map(|data| Transaction { to: ESCROW, data: data.into() })
    }
}
