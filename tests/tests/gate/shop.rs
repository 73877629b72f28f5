//! A gate with its surroundings.

use std::sync::atomic::{AtomicBool, AtomicI64, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::http::{HeaderMap, HeaderName};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use vin_store::{Commit, Entry, SledStore, Store, StoreError, Table, Write};
use vin_support::now;
use vin_tests::facilitator::{FacilitatorDouble, Fault, PAY_TO, Step, payer, sign};
use vin_x402::*;

pub const MINUTES: Duration = Duration::from_secs(600);

#[derive(Clone)]
pub struct Shop {
    pub gate: Gate,
    pub double: Arc<FacilitatorDouble>,
    pub link: Arc<Link>,
    pub runs: Arc<AtomicUsize>,
    pub can_sign: Arc<AtomicBool>,
    pub outcomes: Arc<Outcomes>,
    ahead: Arc<AtomicI64>,
    _dir: Arc<tempfile::TempDir>,
}

pub type Answer = Result<Sold, SaleError<&'static str>>;

impl Shop {
    /// With an RPC URL.
    pub fn new() -> Self {
        Self::with(|_| {})
    }

    pub fn with(change: impl FnOnce(&mut Config)) -> Self {
        let dir = Arc::new(tempfile::tempdir().unwrap());
        let store = Arc::new(SledStore::open(&dir.path().join("store")).unwrap());
        Self::open(Arc::new(FacilitatorDouble::start()), store, Arc::default(), dir, change)
    }

    /// Another gate on the same store: a replica, or this node after a restart.
    pub fn replica(&self, change: impl FnOnce(&mut Config)) -> Self {
        Self::open(
            self.double.clone(),
            self.link.store.clone(),
            self.runs.clone(),
            self._dir.clone(),
            change,
        )
    }

    fn open(
        double: Arc<FacilitatorDouble>,
        store: Arc<SledStore>,
        runs: Arc<AtomicUsize>,
        _dir: Arc<tempfile::TempDir>,
        change: impl FnOnce(&mut Config),
    ) -> Self {
        let (token, outcomes) =
            (Token::usdc(Network::BASE_SEPOLIA).unwrap(), Arc::<Outcomes>::default());
        let mut config = Config::new(token, PAY_TO.parse().unwrap(), Amount::from_units(1_000));
        config.chain = Some(Chain::new(&double.rpc_url()).unwrap());
        config.reconcile_every = Duration::from_millis(50);
        config.observer = Some(outcomes.clone());
        let ahead = Arc::<AtomicI64>::default();
        let offset = ahead.clone();
        config.clock = Arc::new(move || now().saturating_add_signed(offset.load(SeqCst)));
        change(&mut config);
        let link = Arc::new(Link { store, commits_left: usize::MAX.into(), commits: 0.into() });
        let can_sign = Arc::new(AtomicBool::new(true));
        let signer = can_sign.clone();
        let finish = move |draft: &[u8], settlement: &Settlement| match signer.load(SeqCst) {
            true => Ok(json!({ "text": str::from_utf8(draft).unwrap(), "payment": settlement })
                .to_string()
                .into()),
            false => Err("no key".to_owned()),
        };
        let gate = Gate::new(
            config,
            Facilitator::new(double.url(), Credentials::default()).unwrap(),
            link.clone(),
            finish,
        );
        Self { gate, double, link, runs, can_sign, outcomes, ahead, _dir }
    }

    /// Moves the gate's clock, and neither the buyers' nor the chain's.
    pub fn skip(&self, seconds: i64) {
        self.ahead.fetch_add(seconds, SeqCst);
    }

    pub fn pay(&self, who: u32) -> SignedPayment {
        self.pay_for(who, MINUTES)
    }

    pub fn pay_for(&self, who: u32, time: Duration) -> SignedPayment {
        sign(&payer(who), self.gate.challenge(&resource()).headers(), b"", time)
    }

    pub async fn buy(&self, id: &str, payment: &SignedPayment) -> Answer {
        self.buy_with(id, id, payment, async { Ok(()) }).await
    }

    /// Buys `content` under an id. The work runs `during`, and yields a text that no other run does.
    /// An id that starts with `made up` stands for one that the seller chose.
    pub async fn buy_with(
        &self,
        id: &str,
        content: &str,
        payment: &SignedPayment,
        during: impl Future<Output = Result<(), &'static str>> + Send + 'static,
    ) -> Answer {
        let name: HeaderName = payment.header_name.parse().unwrap();
        let headers = HeaderMap::from_iter([(name, payment.header_value.parse().unwrap())]);
        let (runs, resource) = (self.runs.clone(), resource());
        let order = if id.starts_with("made up") { Order::unnamed } else { Order::new };
        let work = async move {
            let run = runs.fetch_add(1, SeqCst);
            during.await.map(|()| format!("text {run}").into_bytes())
        };
        self.gate
            .sell(&headers, order(id, Sha256::digest(content).into(), &resource), || Ok(work))
            .await
    }

    /// Starts a purchase and returns once its work runs. The work ends when the sender is dropped.
    pub async fn begin(
        &self,
        id: &'static str,
        payment: &SignedPayment,
    ) -> (Release, tokio::task::JoinHandle<Answer>) {
        let (shop, payment, before) = (self.clone(), payment.clone(), self.runs.load(SeqCst));
        let (release, released) = tokio::sync::oneshot::channel();
        let during = async { released.await.or(Ok(())) };
        let call = tokio::spawn(async move { shop.buy_with(id, id, &payment, during).await });
        until(async || self.runs.load(SeqCst) > before).await;
        (release, call)
    }

    /// Generations and charges so far.
    pub fn tally(&self) -> (usize, usize) {
        (self.runs.load(SeqCst), self.double.charges().len())
    }

    pub async fn ledger(&self) -> Vec<LedgerEntry> {
        ledger(&*self.link.store, None, 1_000, now()).await.unwrap().entries
    }

    pub async fn states(&self) -> Vec<State> {
        self.ledger().await.iter().map(|entry| entry.state).collect()
    }

    /// Runs the reconciler, and waits until the ledger shows these states.
    pub async fn reconcile_to(&self, states: &[State]) {
        tokio::spawn(self.gate.clone().reconcile());
        until(async || self.states().await == states).await;
    }
}

pub type Release = tokio::sync::oneshot::Sender<()>;

/// A script that verifies honestly and refuses to settle.
pub fn refusing(step: Step, reason: &'static str) -> Fault {
    if step == Step::Settle { Fault::Refuse(reason) } else { Fault::None }
}

pub fn resource() -> Resource {
    Resource::new("https://node.example/v1/generate", "Text")
}

/// The status and code of a refusal.
#[track_caller]
pub fn refusal(answer: Answer) -> String {
    match answer {
        Err(SaleError::Refused(refusal)) => {
            format!("{} {}", refusal.status().as_u16(), refusal.code())
        }
        other => panic!("not refused: {other:?}"),
    }
}

/// A payment whose header has been changed after signing.
pub fn edited(payment: &SignedPayment, pointer: &str, value: Value) -> SignedPayment {
    let mut fields: Value =
        serde_json::from_slice(&STANDARD.decode(&payment.header_value).unwrap()).unwrap();
    *fields.pointer_mut(pointer).unwrap() = value;
    let mut payment = payment.clone();
    payment.header_value = STANDARD.encode(fields.to_string());
    payment
}

pub async fn until(holds: impl AsyncFn() -> bool) {
    vin_tests::eventually("the gate gets there", holds).await;
}

#[derive(Default)]
pub struct Outcomes(pub Mutex<Vec<Outcome>>, pub Mutex<Vec<(&'static str, &'static str)>>);

impl Observer for Outcomes {
    fn outcome(&self, outcome: Outcome) {
        self.0.lock().unwrap().extend((outcome != Outcome::Challenged).then_some(outcome));
    }

    fn timing(&self, _: Stage, _: Duration) {}

    fn payment_failure(&self, reason: &'static str, fault: &'static str) {
        self.1.lock().unwrap().push((reason, fault));
    }
}

/// One gate's way to the store. Once it is cut, that gate is as good as dead to the others.
pub struct Link {
    pub store: Arc<SledStore>,
    commits_left: AtomicUsize,
    pub commits: AtomicUsize,
}

impl Link {
    pub fn cut_after(&self, commits: usize) {
        self.commits_left.store(commits, SeqCst);
    }
}

#[async_trait::async_trait]
impl Store for Link {
    async fn get(&self, table: Table, key: &[u8], now: u64) -> Result<Option<Vec<u8>>, StoreError> {
        self.store.get(table, key, now).await
    }

    async fn commit(&self, writes: Vec<Write>, now: u64) -> Result<Commit, StoreError> {
        let allowed = self.commits_left.fetch_update(SeqCst, SeqCst, |left| left.checked_sub(1));
        allowed.map_err(|_| StoreError::Unavailable("cut".to_owned()))?;
        self.commits.fetch_add(1, SeqCst);
        self.store.commit(writes, now).await
    }

    async fn scan(
        &self,
        table: Table,
        prefix: &[u8],
        after: Option<&[u8]>,
        limit: usize,
        now: u64,
    ) -> Result<Vec<Entry>, StoreError> {
        self.store.scan(table, prefix, after, limit, now).await
    }

    async fn count(&self, table: Table) -> Result<u64, StoreError> {
        self.store.count(table).await
    }

    async fn sweep(&self, now: u64) -> Result<u64, StoreError> {
        self.store.sweep(now).await
    }

    async fn ping(&self) -> Result<(), StoreError> {
        self.store.ping().await
    }
}
