//! The payment gate: for one authorization at most one draft and one charge, and a reply for whoever was charged.
//!
//! A sale is three durable commits: the claim, the draft and the reply. `/settle` is only ever sent between the last
//! two, so a crash at any point leaves either nothing charged or a draft from which the reply can still be made.

mod answer;
mod breaker;
mod call;
mod config;
mod confirm;
mod deliver;
mod follow;
mod format;
mod ledger;
mod locks;
mod prior;
mod produce;
mod reconcile;
mod sale;
mod settle;
mod store;
mod verify;

use std::sync::Arc;

use http::{HeaderMap, StatusCode};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use vin_store::Store;

pub use self::answer::{Refusal, SaleError, Sold};
use self::breaker::{Admitted, Breaker};
use self::call::Call;
pub use self::config::{Config, Observer, Outcome, Stage};
pub use self::ledger::{LedgerEntry, LedgerPage, WriteOffError, ledger, write_off};
use self::locks::SaleLocks;
pub use self::sale::State;
pub use self::store::ORDERS;
use self::store::SaleStore;
use crate::wire::Offer;
use crate::{Address, Facilitator, Payment, PaymentError, Resource, Settlement, scheme};

/// How many of the reconciler's pauses lie between two trials, while settlements fail.
const PASSES_TO_A_TRIAL: u32 = 30;

type Finisher = dyn Fn(&[u8], &Settlement) -> Result<Vec<u8>, String> + Send + Sync;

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

struct Shared {
    config: Arc<Config>,
    offer: Offer,
    facilitator: Facilitator,
    sales: SaleStore,
    finisher: Box<Finisher>,
    /// The sales that a task here is changing. Between processes the store's conditions decide.
    locks: SaleLocks,
    /// The unnamed sales that a request here is waiting for.
    awaited: SaleLocks,
    breaker: Breaker,
    tasks: TaskTracker,
    stopping: CancellationToken,
}

/// What a request asks for.
#[derive(Clone, Copy, Debug)]
pub struct Order<'a> {
    id: &'a str,
    fingerprint: [u8; 32],
    resource: &'a Resource,
    is_named: bool,
}

impl<'a> Order<'a> {
    /// `id` is served once in the id window, and is at most 512 bytes. Two requests are the same if their fingerprints
    /// are, so it must cover all that the buyer sent, the id too.
    pub fn new(id: &'a str, fingerprint: [u8; 32], resource: &'a Resource) -> Self {
        Self { id, fingerprint, resource, is_named: true }
    }

    /// An order whose id the seller made up for this try, and left out of the fingerprint.
    ///
    /// The same payer with the same fingerprint then resumes a sale whose reply was never handed over and that no
    /// request here is waiting for. Otherwise it makes a new purchase.
    pub fn unnamed(id: &'a str, fingerprint: [u8; 32], resource: &'a Resource) -> Self {
        Self { id, fingerprint, resource, is_named: false }
    }
}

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
        let config = Arc::new(config);
        Self(Arc::new(Shared {
            offer: scheme::offer(config.asked(), config.time_offered()),
            sales: SaleStore { store, config: config.clone() },
            breaker: Breaker::new(config.passes(PASSES_TO_A_TRIAL).max(1)),
            config,
            facilitator,
            finisher: Box::new(finisher),
            locks: SaleLocks::default(),
            awaited: SaleLocks::default(),
            tasks: TaskTracker::new(),
            stopping: CancellationToken::new(),
        }))
    }

    /// The settings.
    pub fn config(&self) -> &Config {
        &self.0.config
    }

    /// The 402 that states the price, in both versions of x402.
    pub fn challenge(&self, resource: &Resource) -> Refusal {
        self.0.config.count(Outcome::Challenged);
        self.0.ask(resource, "payment_required", "this call needs an x402 payment")
    }

    /// Answers a request that has been validated: with a new sale, with the reply of an earlier one, or with a refusal.
    ///
    /// `start` is called only if a verified payment needs new work, and before anything is claimed, so it is the place
    /// to refuse for overload. Its future yields the draft. That future must do nothing until it is polled, since it is
    /// dropped if another request wins the claim. From the claim on, dropping this call does not stop the sale.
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
        let refusal = match Payment::from_headers(headers) {
            Ok(Some(payment)) => {
                return Call::new(&self.0, order, payment).answer(start).await;
            }
            Ok(None) => return Err(self.challenge(order.resource).into()),
            Err(error @ PaymentError::UnsupportedScheme) => {
                self.0.ask(order.resource, "unsupported_scheme", &error.to_string())
            }
            Err(error) => {
                Refusal::new(StatusCode::BAD_REQUEST, "invalid_payment", &error.to_string())
            }
        };
        Err(self.0.reject(refusal).into())
    }

    /// Answers from an earlier sale of this very request, for a seller that would no longer take it as a new one.
    /// Without such a sale it gives `None`, and has not called the facilitator.
    pub async fn resume(
        &self,
        headers: &HeaderMap,
        order: Order<'_>,
    ) -> Option<Result<Sold, Refusal>> {
        let payment = Payment::from_headers(headers).ok()??;
        Call::new(&self.0, order, payment).resume().await
    }

    /// Resolves sales that a refusal, a crash or a lost replica left open, and checks paid ones
    /// against the chain. It returns once [`Gate::drain`] is called.
    pub async fn reconcile(self) {
        let gate = &self.0;
        let confirm = async {
            if let Some(chain) = &gate.config.chain {
                gate.confirm(chain).await;
            }
        };
        gate.stopping.run_until_cancelled(async { tokio::join!(gate.reconcile(), confirm) }).await;
    }

    /// The code of the last failure, while so many settlements fail that no new work is taken.
    pub fn paused_by(&self) -> Option<&'static str> {
        self.0.breaker.cause(self.0.config.now()).map(|reason| reason.code)
    }

    /// Stops taking new work, and waits until the sales under way have ended or are safely stored as unknown.
    pub async fn drain(&self) {
        self.0.stopping.cancel();
        self.0.tasks.close();
        self.0.tasks.wait().await;
    }
}

impl Shared {
    fn ask(&self, resource: &Resource, code: &str, message: &str) -> Refusal {
        Refusal::challenge(&self.offer, &self.config, resource, code, message)
    }

    /// Lets one new sale start.
    fn admit(&self, payer: Address) -> Result<Admitted, Refusal> {
        if self.stopping.is_cancelled() {
            let message = "the seller is stopping; nothing was charged";
            return Err(Refusal::unavailable("shutting_down", message));
        }
        self.breaker.admit(payer, self.config.now()).map_err(|reason| {
            let message = format!(
                "the seller cannot settle payments just now ({}), so it takes no new work; \
                 nothing was charged",
                reason.code
            );
            self.reject(Refusal::unavailable("settlement_unavailable", &message).retry_after(10))
        })
    }

    fn reject(&self, refusal: Refusal) -> Refusal {
        self.config.count(Outcome::Rejected);
        refusal
    }
}
