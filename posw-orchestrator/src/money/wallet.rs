//! One round's payments: choosing an offer, signing it within the budgets, and recording it.

use std::sync::Once;
use std::time::Duration;

use anyhow::Result;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::sync::Mutex;
use vin_buyer::BaseUrl;
use vin_buyer::channels::RecordedVoucher;
use vin_buyer::spending::{self, Admission, Entry, Spending, SpendingError, State};
use vin_client::transport::PaymentChallenge;
use vin_support::now;
use vin_x402::{Amount, Payer, PaymentPolicy, Quote, Scheme, SelectError, SignedPayment};

use super::config::PaymentConfig;
use super::metered::{Metered, OpenPayment};
use crate::cause::Cause;
use crate::evidence::Miss;

/// How long a round waits for the chain to say what became of earlier authorizations.
const RECONCILE_TIME: Duration = Duration::from_secs(30);

/// The money of one round.
pub(crate) struct RoundWallet {
    pub(super) config: PaymentConfig,
    round_id: String,
    authorized: Mutex<Amount>,
    spending: Spending,
    metered: Metered,
    pub(super) warned_of_funds: Once,
}

impl RoundWallet {
    /// Also frees what earlier rounds authorized and nobody took.
    pub(crate) async fn open(config: PaymentConfig, round_id: &str) -> Result<Self> {
        let wallet = Self {
            spending: Spending::at(&config.folder),
            round_id: round_id.to_owned(),
            authorized: Mutex::default(),
            metered: Metered::new(config.channels.clone(), config.max_deposit)?,
            warned_of_funds: Once::new(),
            config,
        };
        if wallet.config.payer.is_some() {
            let mut lapsed = wallet.in_record(Spending::lapsed).await?;
            lapsed.retain(|entry| entry.transfer.network == wallet.config.token.network);
            let asked = stream::iter(lapsed)
                .map(|entry| wallet.ask_chain(entry))
                .buffer_unordered(4)
                .try_collect::<Vec<_>>();
            // What is not known in time stays counted.
            tokio::time::timeout(RECONCILE_TIME, asked).await.ok().transpose()?;
        }
        Ok(wallet)
    }

    /// The offer of `exact` in the round's token, whatever its price.
    pub(crate) fn offer(&self, terms: &PaymentChallenge) -> Result<Quote, SelectError> {
        let any_price = Amount::from_units(u128::MAX);
        terms.select(&PaymentPolicy::default().allow(self.config.token.clone(), any_price))
    }

    pub(crate) fn max_price(&self) -> Amount {
        self.config.max_price
    }

    /// A payment that is already on record, or the reason for none.
    ///
    /// A budget counts ceilings, since a node can take them whatever it signs.
    pub(crate) async fn pay(
        &self,
        url: &BaseUrl,
        terms: &PaymentChallenge,
        may_meter: bool,
    ) -> Result<Result<OpenPayment, Miss>> {
        let PaymentConfig { token, policy, budget, daily_budget, payer, chain, .. } = &self.config;
        let exact = match self.select_exact(terms) {
            Ok(exact) => exact,
            Err(miss) => return Ok(Err(miss)),
        };
        let price = exact.amount();
        let is_covered = |authorized: Amount| authorized.saturating_add(price) <= *budget;
        let over_budget = || Ok(Err(self.decline(Cause::NoBudget, price, "--budget", *budget)));
        let so_far = *self.authorized.lock().await;
        let Some(payer) = payer.as_ref().filter(|_| is_covered(so_far)) else {
            return over_budget();
        };
        let metered = terms.select(policy).ok().filter(|_| may_meter);
        let quote = metered.filter(|it| it.token() == token && it.amount() <= price);
        let quote = quote.as_ref().unwrap_or(&exact);
        let approval_lock = match quote.scheme() {
            Scheme::Upto => {
                self.metered.lock_approvals(chain.as_ref(), payer, quote, *budget).await
            }
            _ => None,
        };
        let balance = self.balance().await;
        let lacks = |amount: Amount| balance.is_some_and(|balance| balance < amount);
        let mut authorized = self.authorized.lock().await;
        if !is_covered(*authorized) {
            return over_budget();
        }
        let mut voucher = match quote.scheme() {
            Scheme::BatchSettlement => self.metered.sign_voucher(url, quote, payer)?,
            _ => None,
        };
        voucher
            .take_if(|voucher| lacks(voucher.deposit))
            .map(RecordedVoucher::discard)
            .transpose()?;
        let payment = match (&voucher, quote.scheme()) {
            (Some(voucher), _) => voucher.payment.clone(),
            (None, Scheme::BatchSettlement) => payer.sign(&exact, now())?,
            (None, _) => payer.sign(quote, now())?,
        };
        let outlay = voucher.as_ref().map_or(payment.transfer.amount, |voucher| voucher.deposit);
        if lacks(outlay) {
            return Ok(Err(self.short_of(outlay)));
        }
        let (entry, cap) = (self.entry(url, &payment), *daily_budget);
        if self.in_record(move |record| record.admit(&entry, Some(cap))).await?
            != Admission::Admitted
        {
            voucher.map(RecordedVoucher::discard).transpose()?;
            return Ok(Err(self.decline(Cause::NoBudget, price, "--daily-budget", cap)));
        }
        *authorized = authorized.saturating_add(price);
        let channel = voucher.map(|voucher| voucher.held);
        let funded = channel.as_ref().map_or(Amount::ZERO, |held| held.saved.channel.balance);
        Ok(Ok(OpenPayment { payment, channel, outlay, funded, approval_lock }))
    }

    fn select_exact(&self, terms: &PaymentChallenge) -> Result<Quote, Miss> {
        let PaymentConfig { token, policy, max_price, .. } = &self.config;
        match terms.select(&policy.clone().scheme(Scheme::Exact)) {
            Ok(quote) if quote.token() == token => Ok(quote),
            Ok(quote) => {
                let network = quote.token().network;
                let detail = format!("it asks to be paid on {network}; see --pay-network");
                Err(Miss::new(Cause::Unpayable, detail))
            }
            Err(SelectError::TooExpensive { price, .. }) => {
                Err(self.decline(Cause::Overpriced, price, "--max-price", *max_price))
            }
            Err(error @ SelectError::NoChallenge(_)) => Err(Miss::new(Cause::Refused, error)),
            Err(error) => Err(Miss::new(Cause::Unpayable, error)),
        }
    }

    fn decline(&self, cause: Cause, price: Amount, flag: &str, cap: Amount) -> Miss {
        let state = if price > cap { "is" } else { "has too little left of its" };
        let [asked, cap] = [price, cap].map(|amount| self.decimal(amount));
        Miss::new(cause, format_args!("it asks {asked}, and {flag} {state} {cap}"))
    }

    /// In whole tokens.
    pub(crate) fn decimal(&self, amount: Amount) -> String {
        amount.to_decimal(self.config.token.decimals)
    }

    /// Adds the approval that a 402 asks of an `upto` payment, and says whether it could.
    pub(crate) async fn approve(
        &self,
        paying: &mut OpenPayment,
        refusal: &PaymentChallenge,
    ) -> bool {
        let PaymentConfig { token, payer, chain, .. } = &self.config;
        if paying.approval_lock.is_none() || !refusal.refusal().lacks_approval() {
            return false;
        }
        let nonce = match chain {
            Some(chain) => chain.approval_nonce(&paying.payment.transfer).await.ok().flatten(),
            None => refusal.approval_nonce(),
        };
        let approve =
            |(payer, nonce): (&Payer, u64)| payer.approve(&mut paying.payment, token, nonce);
        payer.as_ref().zip(nonce).map(approve).is_some_and(|approved| approved.is_ok())
    }

    /// Ends a payment that has its reply.
    pub(crate) fn book(&self, paying: OpenPayment, request: &Bytes, reply: &[u8]) -> Result<()> {
        self.metered.book(paying, request, reply)
    }

    /// Whether there is a chain to ask, and it shows this transfer.
    pub(crate) async fn seen_on_chain(
        &self,
        url: &BaseUrl,
        payment: &SignedPayment,
    ) -> Result<bool> {
        self.ask_chain(self.entry(url, payment)).await.map(|state| state == State::Paid)
    }

    async fn ask_chain(&self, mut entry: Entry) -> Result<State> {
        let Some(chain) = &self.config.chain else { return Ok(State::Signed) };
        let state = spending::on_chain(chain, &entry).await.unwrap_or_else(|error| {
            tracing::warn!("a payment stays counted as spent: {error}");
            State::Signed
        });
        entry.state = state;
        self.in_record(move |record| record.resolve(&entry)).await?;
        Ok(state)
    }

    fn entry(&self, url: &BaseUrl, payment: &SignedPayment) -> Entry {
        let mut entry = Entry::new(url, payment);
        entry.round_id = Some(self.round_id.clone());
        entry
    }

    async fn in_record<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Spending) -> Result<T, SpendingError> + Send + 'static,
    ) -> Result<T> {
        let spending = self.spending.clone();
        Ok(tokio::task::spawn_blocking(move || work(&spending)).await??)
    }
}
