//! Paying for challenges, within a cap for each call, each round and each day.

mod ledger;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::sync::Mutex;
use vin_client::NodeUrl;
use vin_client::transport::Challenge;
use vin_support::now;
use vin_x402::{Amount, Chain, Payer, Policy, SelectError, SignedPayment, Token, Usage};

use self::ledger::{Entry, Ledger, State};
use crate::cause::Cause;
use crate::evidence::Miss;
use crate::plan::Money;
use crate::stats::total;

/// How long a round waits for the chain to say what became of earlier authorizations.
const RECONCILE_TIME: Duration = Duration::from_secs(30);

/// What an orchestrator may spend.
#[derive(Clone)]
pub(crate) struct Allowance {
    pub(crate) token: Token,
    /// It prefers `token`.
    pub(crate) policy: Policy,
    pub(crate) max_price: Amount,
    pub(crate) budget: Amount,
    pub(crate) daily_budget: Amount,
    /// Absent when the budget is zero.
    pub(crate) payer: Option<Payer>,
    pub(crate) chain: Option<Chain>,
    pub(crate) folder: PathBuf,
}

/// The money of one round.
pub(crate) struct Purse {
    allowance: Allowance,
    round_id: String,
    authorized: Mutex<Amount>,
    ledger: Arc<Mutex<Ledger>>,
}

impl Allowance {
    /// What a round states of it.
    pub(crate) fn terms(&self) -> Money {
        let Self { token, max_price, budget, .. } = self;
        let (network, asset, decimals) = (token.network, token.address, token.decimals);
        Money { network, asset, decimals, max_price: *max_price, budget: *budget }
    }
}

impl Purse {
    /// Also frees what earlier rounds authorized and nobody took.
    pub(crate) async fn open(allowance: Allowance, round_id: &str) -> Result<Self> {
        let purse = Self {
            ledger: Arc::new(Mutex::new(Ledger::new(
                allowance.folder.clone(),
                allowance.token.clone(),
            ))),
            round_id: round_id.to_owned(),
            authorized: Mutex::default(),
            allowance,
        };
        if purse.allowance.payer.is_some() {
            let lapsed = stream::iter(purse.in_ledger(|ledger| ledger.lapsed(now())).await?);
            let asked = lapsed
                .map(|entry| purse.ask_chain(entry))
                .buffer_unordered(4)
                .try_collect::<Vec<_>>();
            // What is not known in time stays counted.
            tokio::time::timeout(RECONCILE_TIME, asked).await.ok().transpose()?;
        }
        Ok(purse)
    }

    /// The price asked, and a payment that is already on record or the reason for none.
    pub(crate) async fn pay(
        &self,
        url: &NodeUrl,
        challenge: &Challenge,
    ) -> Result<(Option<Amount>, Result<SignedPayment, Miss>)> {
        let Allowance { token, policy, max_price, budget, daily_budget, payer, .. } =
            &self.allowance;
        let decline = |cause, price: Amount, flag: &str, cap: &Amount| {
            let state = if price > *cap { "is" } else { "has too little left of its" };
            let [asked, cap] = [price, *cap].map(|amount| amount.to_decimal(token.decimals));
            Ok((
                Some(price),
                Err(Miss::new(cause, format_args!("it asks {asked}, and {flag} {state} {cap}"))),
            ))
        };
        let quote = match challenge.select(policy) {
            Ok(quote) if quote.token() == token => quote,
            Ok(quote) => {
                let detail =
                    format!("it asks to be paid on {}; see --pay-network", quote.token().network);
                return Ok((None, Err(Miss::new(Cause::Unpayable, detail))));
            }
            Err(SelectError::TooExpensive { price, .. }) => {
                return decline(Cause::Overpriced, price, "--max-price", max_price);
            }
            Err(error @ SelectError::NoChallenge(_)) => {
                return Ok((None, Err(Miss::new(Cause::Refused, error))));
            }
            Err(error) => return Ok((None, Err(Miss::new(Cause::Unpayable, error)))),
        };
        let mut authorized = self.authorized.lock().await;
        let (price, with_this) = (quote.amount(), total([*authorized, quote.amount()]));
        let Some(payer) = payer.as_ref().filter(|_| with_this <= *budget) else {
            return decline(Cause::NoBudget, price, "--budget", budget);
        };
        let payment = payer.sign(&quote, now())?;
        let (entry, cap) = (self.entry(url, &payment), *daily_budget);
        if !self.in_ledger(move |ledger| ledger.admit(&entry, cap, now())).await? {
            return decline(Cause::NoBudget, price, "--daily-budget", daily_budget);
        }
        *authorized = with_this;
        Ok((Some(price), Ok(payment)))
    }

    /// Whether there is a chain to ask, and it shows this transfer.
    pub(crate) async fn seen_on_chain(
        &self,
        url: &NodeUrl,
        payment: &SignedPayment,
    ) -> Result<bool> {
        self.ask_chain(self.entry(url, payment)).await.map(|state| state == State::Paid)
    }

    async fn ask_chain(&self, entry: Entry) -> Result<State> {
        let Some(chain) = &self.allowance.chain else { return Ok(State::Signed) };
        let usage = chain.usage(&entry.transfer, entry.signed_at, entry.valid_before).await;
        let state = match usage
            .inspect_err(|error| tracing::warn!("a payment stays counted as spent: {error}"))
        {
            Ok(Usage::Paid(_)) => State::Paid,
            Ok(Usage::Expired | Usage::Voided) => State::Unused,
            _ => return Ok(State::Signed),
        };
        self.in_ledger(move |ledger| ledger.resolve(&Entry { state, ..entry }, now())).await?;
        Ok(state)
    }

    fn entry(&self, url: &NodeUrl, payment: &SignedPayment) -> Entry {
        let SignedPayment { transfer, signed_at, valid_before, .. } = *payment;
        Entry {
            state: State::Signed,
            round_id: self.round_id.clone(),
            url: url.clone(),
            transfer,
            signed_at,
            valid_before,
        }
    }

    async fn in_ledger<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Ledger) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let mut ledger = Arc::clone(&self.ledger).lock_owned().await;
        tokio::task::spawn_blocking(move || work(&mut ledger)).await?
    }
}
