//! The payment gate: for one authorization at most one draft and one charge, and a reply for whoever was charged.
//!
//! A sale is three durable commits: the claim, the draft and the reply. `/settle` is only ever sent between the last
//! two, so a crash at any point leaves either nothing charged or a draft from which the reply can still be made.
//! A sale by voucher is two: the claim, and then the reply with the charge.

mod accounts;
mod answer;
mod breaker;
mod call;
mod channels;
mod claims;
mod config;
mod confirm;
mod deliver;
mod follow;
mod format;
mod interrupted;
mod lease;
mod ledger;
mod locks;
mod offers;
mod order;
mod prior;
mod produce;
mod purchase;
mod qualify;
mod reconcile;
mod redeem;
mod refund;
mod sale;
mod settle;
mod shared;
mod store;
mod verify;
mod voucher;

use std::sync::Arc;

use axum::response::Response;
use futures::TryFutureExt;
use http::HeaderMap;
use vin_store::Store;

pub use self::accounts::{Unclaimed, unclaimed};
pub use self::answer::{Refusal, SaleError, Sold};
use self::call::Call;
pub use self::config::{Batching, Config, GateEvent, Observer, Outcome, Stage};
pub use self::ledger::{LedgerEntry, LedgerPage, WriteOffError, ledger, write_off};
pub use self::order::{Admission, Order};
pub use self::sale::State;
use self::shared::Shared;
pub use self::store::ORDERS;
use crate::escrow::Purpose;
use crate::{Amount, Facilitator, Payment, Resource, Scheme, Settlement};

/// Sells work for x402 payments. Clones share everything; gates on one store act as one.
///
/// This route sells a text in capitals for a tenth of a cent:
///
/// ```
/// use std::sync::Arc;
///
/// use alloy_primitives::keccak256;
/// use axum::http::{HeaderMap, StatusCode};
/// use axum::routing::post;
/// use serde_json::json;
/// use vin_store::SledStore;
/// use vin_x402::{Amount, Chain, Config, Credentials, Facilitator, Gate, Network, Order};
/// use vin_x402::{Resource, Token, parse_address};
///
/// # #[tokio::main]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let folder = tempfile::tempdir()?;
/// let usdc = Token::usdc(Network::BASE_SEPOLIA).ok_or("no USDC there")?;
/// let price = Amount::from_decimal("0.001", usdc.decimals)?;
/// let pay_to = parse_address("0x3C44CdDdB6a900fa2b585dd299e03d12FA4293BC")?;
/// let mut config = Config::new(usdc, pay_to, price);
/// config.chain = Some(Chain::new("http://127.0.0.1:8545")?);
/// let facilitator = Facilitator::new("http://127.0.0.1:4022", Credentials::default())?;
/// let store = Arc::new(SledStore::open(&folder.path().join("sales"))?);
///
/// // The last argument makes the reply, once the draft is paid for.
/// let gate = Gate::new(config, facilitator, store, |draft, paid| {
///     let reply = json!({"text": String::from_utf8_lossy(draft), "paid_in": paid.transaction});
///     Ok(reply.to_string().into_bytes())
/// });
/// tokio::spawn(gate.clone().reconcile());
///
/// let resource = Resource::new("https://shop.example/shout", "Your text, in capitals");
/// let shout = async move |headers: HeaderMap, text: String| {
///     // The buyer names no id, so each try gets a new one, and a retry is known by its content.
///     let id = getrandom::u64().unwrap_or_default().to_string();
///     let order = Order::unnamed(&id, keccak256(&text).0, &resource);
///     let draft = async move { Ok::<_, StatusCode>(text.to_uppercase().into_bytes()) };
///     gate.sell(&headers, order, || Ok(draft)).await
/// };
/// let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
/// let url = format!("http://{}/shout", listener.local_addr()?);
/// let routes = axum::Router::new().route("/shout", post(shout));
/// tokio::spawn(axum::serve(listener, routes).into_future());
///
/// let unpaid = reqwest::Client::builder().no_proxy().build()?.post(url).body("hi").send().await?;
/// assert_eq!(unpaid.status(), StatusCode::PAYMENT_REQUIRED);
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct Gate(Arc<Shared>);

impl Gate {
    /// A gate. Spawn [`Gate::reconcile`] beside it.
    ///
    /// `finisher` turns a draft into the reply once it is paid. It may be given a draft from before a restart or from
    /// another replica, and may run more than once; only one of its results is ever served.
    pub fn new(
        config: Config,
        facilitator: Facilitator,
        store: Arc<dyn Store>,
        finisher: impl Fn(&[u8], &Settlement) -> Result<Vec<u8>, String> + Send + Sync + 'static,
    ) -> Self {
        Self(Arc::new(Shared::new(config, facilitator, store, Box::new(finisher))))
    }

    /// The settings.
    pub fn config(&self) -> &Config {
        &self.0.config
    }

    /// The 402 that states the price, in both versions of x402.
    pub fn challenge(&self, resource: &Resource) -> Refusal {
        self.quote(resource, self.0.config.price)
    }

    /// The same for another price.
    pub fn quote(&self, resource: &Resource, price: Amount) -> Refusal {
        self.0.ask_for_payment(resource, price)
    }

    /// Answers a request that has been validated: with a new sale, with the reply of an earlier one, or with a refusal.
    ///
    /// `start` is called only if a verified payment needs new work, and before anything is claimed, so it is the place
    /// to refuse for overload. Its future yields the draft. That future must do nothing until it is polled, since it is
    /// dropped if another request wins the claim. From the claim on, dropping this call does not stop the sale.
    ///
    /// # Errors
    /// [`SaleError::Work`] with the error of `start` or of its future; nothing was charged.
    /// [`SaleError::Refused`] with any other answer, such as the 402 for a request without a payment.
    pub async fn sell<E, Work>(
        &self,
        headers: &HeaderMap,
        order: Order<'_>,
        start: impl FnOnce() -> Result<Work, E>,
    ) -> Result<Sold, SaleError<E>>
    where
        E: Send + 'static,
        Work: Future<Output = Result<Vec<u8>, E>> + Send + 'static,
    {
        let whole = Amount::from_units(u128::MAX);
        self.sell_metered(headers, order, |_| Ok(start()?.map_ok(move |draft| (draft, whole))))
            .await
    }

    /// As [`Self::sell`], for work that yields what it used beside its draft. `upto` and
    /// `batch-settlement` charge that, up to the order's price.
    pub async fn sell_metered<E, Work>(
        &self,
        headers: &HeaderMap,
        order: Order<'_>,
        start: impl FnOnce(Admission) -> Result<Work, E>,
    ) -> Result<Sold, SaleError<E>>
    where
        E: Send + 'static,
        Work: Future<Output = Result<(Vec<u8>, Amount), E>> + Send + 'static,
    {
        let ceiling = order.price.unwrap_or(self.0.config.price);
        let payment = self.0.payment(headers, order.resource, ceiling)?;
        Call::new(&self.0, order, payment).answer(start).await
    }

    /// Answers a GET of a paid route, which is how a buyer asks for what is left on its channel.
    /// Without such a request it gives the 402, from which the buyer learns the terms.
    pub async fn refund(
        &self,
        headers: &HeaderMap,
        resource: &Resource,
    ) -> Result<Response, Refusal> {
        let gate = &self.0;
        let payment = gate.payment(headers, resource, gate.config.price)?;
        if !gate.schemes.contains(&payment.scheme()) {
            return Err(gate.ask_for_another_scheme(resource, gate.config.price));
        }
        let asked = payment.channel().filter(|payload| payload.purpose == Purpose::Refund);
        let Some((channels, payload)) = gate.config.channels().zip(asked) else {
            let message = "a GET takes only a refund; send a call by POST";
            return Err(Refusal::invalid_payment(message));
        };
        gate.refund(channels, payload, resource).await
    }

    /// Learns from the facilitator what the offer of `upto` needs. Await it before serving, or that
    /// offer is missing until [`Gate::reconcile`] has learnt it.
    pub async fn prepare(&self) {
        if self.0.config.upto {
            self.0.learn_spender().await;
        }
    }

    /// Answers from an earlier sale of this very request, for a seller that would no longer take it as a new one.
    /// Without such a sale it gives `None`, and has not called the facilitator.
    pub async fn resume(
        &self,
        headers: &HeaderMap,
        order: Order<'_>,
    ) -> Option<Result<Sold, Refusal>> {
        let payment = Payment::among(headers, &Scheme::ALL).ok()??;
        Call::new(&self.0, order, payment).resume().await
    }

    /// Resolves sales that a refusal, a crash or a lost replica left open, checks paid ones against
    /// the chain, and claims vouchers. It returns once [`Gate::drain`] is called.
    pub async fn reconcile(self) {
        let gate = &self.0;
        let confirm = async {
            if let Some(chain) = &gate.config.chain {
                gate.confirm(chain).await;
            }
        };
        let claim = async {
            if let Some((chain, batching)) = gate.config.channels() {
                let watch = gate.watch_withdrawals(chain, batching);
                tokio::join!(gate.claim_in_time(chain, batching), watch);
            }
        };
        let all = async { tokio::join!(gate.reconcile(), confirm, claim, gate.follow_spender()) };
        gate.stopping.run_until_cancelled(all).await;
    }

    /// The code of the last failure, while so many settlements fail that no new work is taken.
    pub fn paused_by(&self) -> Option<&'static str> {
        self.0.breaker.cause(self.0.config.now()).map(|reason| reason.code)
    }

    /// Stops taking new work, and waits until the sales under way have ended or are safely stored as unknown.
    /// Then it claims every voucher.
    pub async fn drain(&self) {
        self.0.stopping.cancel();
        self.0.tasks.close();
        self.0.tasks.wait().await;
        if let Some((chain, batching)) = self.0.config.channels() {
            self.0.claim_all(chain, batching).await;
        }
    }
}
