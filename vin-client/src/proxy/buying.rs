//! Getting one call its answer: from an earlier purchase if there is one, or else from node after node.

use std::collections::HashSet;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::FutureExt;
use vin_core::{Check, link};
use vin_support::text::{excerpt, suggestion};

use super::active::ActiveCall;
use super::call::Call;
use super::context::{LEAST_REFRESH_AGE, Proxy};
use super::failure::{CallFailure, Fault, causes};
use super::log::{log, warn};
use crate::choice::{CallSize, Candidate, Node, Offer};
use crate::client::FailoverLimits;
use crate::journal::JournalClaim;
use crate::purchase::Purchase;
use crate::{Client, Error, Generation, NodeUrl, Pending, Progress};

/// Each node that is tried sees the prompt.
const MAX_ATTEMPTS: usize = 8;
/// Each payment that buys nothing stays at risk.
const MAX_PAYMENTS: usize = 3;
/// If so many nodes refuse a paid request or its payment, the next would too.
const MAX_PAID_REFUSALS: usize = 2;
const RESTART_TIME: Duration = Duration::from_secs(20);
const WITH_NO_OTHER: FailoverLimits = FailoverLimits {
    quote: Duration::from_secs(10),
    unpaid: RESTART_TIME,
    paid: RESTART_TIME,
    after_text: RESTART_TIME,
};
/// A node that restarts at once keeps its sale.
const WITH_ANOTHER_NODE: FailoverLimits =
    FailoverLimits { unpaid: Duration::ZERO, paid: Duration::from_secs(5), ..WITH_NO_OTHER };
/// A client that leaves sooner says nothing about the node.
const LEAST_SILENCE: Duration = Duration::from_secs(1);

struct Buying<'a> {
    proxy: &'a Proxy,
    call: &'a Call,
    active: &'a Arc<ActiveCall>,
    model: String,
    size: CallSize,
    failed_attempts: Vec<FailedAttempt>,
    /// The purchases in the journal that this call has had a go at.
    taken_up: HashSet<String>,
    /// Only what costs less can still fit the budget.
    cost_limit: f64,
    has_refreshed: bool,
}

/// An attempt that failed.
struct FailedAttempt {
    node: NodeUrl,
    fault: Fault,
    failure: CallFailure,
    /// Whether a new payment went out.
    has_paid: bool,
    /// Whether the node may be tried once more.
    is_excused: bool,
    /// A voucher that it left in the journal.
    voucher: Option<String>,
}

enum Attempt {
    Resume(Box<(JournalClaim, Pending)>),
    Buy(Candidate),
}

/// Works on an active call until it has ended.
pub(super) async fn answer(proxy: Arc<Proxy>, call: Arc<Call>, active: Arc<ActiveCall>) {
    if let Some(answered) = proxy.answered_before(&call) {
        return active.succeed(answered, None);
    }
    let buy = async {
        let buying = Buying {
            model: model_for(&proxy, &call).await?,
            size: CallSize::of(&call.request),
            proxy: &proxy,
            call: &call,
            active: &active,
            failed_attempts: Vec::new(),
            taken_up: HashSet::new(),
            cost_limit: f64::INFINITY,
            has_refreshed: false,
        };
        buying.run().await
    };
    tokio::select! {
        // The purchase is first to see that its clients have gone.
        biased;
        outcome = Box::pin(buy) => if let Err(failure) = outcome {
            if !active.end_if_unwanted() {
                warn(format_args!("a call gets {} {}: {}", failure.status, failure.code, failure.message));
            }
            active.fail(failure);
        },
        () = active.unwanted() => {}
    }
}

/// The one that was asked for, and never another. It may go unnamed if there is only one.
async fn model_for(proxy: &Proxy, call: &Call) -> Result<String, CallFailure> {
    let find = |models: &[String]| match (call.model(), models) {
        (Some(asked), _) => models.iter().find(|model| *model == asked).cloned(),
        (None, [only]) => Some(only.clone()),
        (None, _) => None,
    };
    if let Some(model) = find(&proxy.directory.models()) {
        return Ok(model);
    }
    proxy.refresh().await;
    let models = proxy.directory.models();
    let listed = excerpt(&models.join(", "), 300);
    find(&models).ok_or_else(|| match call.model() {
        _ if models.is_empty() => {
            let nodes = proxy.directory.nodes();
            let problems =
                nodes.iter().filter_map(|node| Some((&node.url, node.problem.as_ref()?)));
            CallFailure::new(
                503,
                "no_node",
                format!("no node is known to be up. {}", causes(problems)),
            )
        }
        Some(asked) => {
            let asked = excerpt(asked, 100);
            let hint = suggestion(&asked, models.iter().map(String::as_str));
            let message = format!("no node offers the model {asked:?}, only {listed}{hint}");
            CallFailure::new(404, "model_not_found", message).about("model")
        }
        None => {
            CallFailure::invalid(format!("model is missing; name one of {listed}")).about("model")
        }
    })
}

impl Buying<'_> {
    async fn run(mut self) -> Result<(), CallFailure> {
        let conversation = self.call.conversation();
        while self.may_go_on() {
            let candidates = self.candidates();
            let drawn = || self.proxy.directory.draw(&candidates, conversation).cloned();
            let attempt = self.unfinished(&candidates)?.or_else(|| drawn().map(Attempt::Buy));
            let Some(attempt) = attempt else {
                if self.look_again().await {
                    continue;
                }
                break;
            };
            let node = attempt.node().clone();
            if let Some(generation) = self.attempt(attempt, &candidates).await? {
                self.proxy.directory.note_answer(&node, conversation);
                self.give_up_vouchers();
                self.proxy.keep(self.active, &node, Some(&self.model), generation);
                return Ok(());
            }
        }
        let told = self.failed_attempts.iter().rev().min_by_key(|failed| failed.fault);
        Err(match told {
            Some(failed) => failed.failure.clone(),
            None => CallFailure::all_excluded(&self.model, &self.candidates()),
        })
    }

    fn may_go_on(&self) -> bool {
        let paid = || self.failed_attempts.iter().filter(|failed| failed.has_paid);
        let refusals = paid().filter(|it| matches!(it.fault, Fault::Request | Fault::Payment));
        self.failed_attempts.len() < MAX_ATTEMPTS
            && paid().count() < MAX_PAYMENTS
            && refusals.count() < MAX_PAID_REFUSALS
            && self.failed_attempts.iter().all(|failed| failed.fault != Fault::Own)
            && !self.active.end_if_unwanted()
    }

    fn candidates(&self) -> Vec<Candidate> {
        let is_open = |node: &Node, offer: &Offer| {
            offer.cost(self.size) < self.cost_limit
                && self.failed_attempts.iter().all(|it| it.is_excused || it.node != node.url)
        };
        self.proxy.directory.candidates(&self.model, self.size, is_open)
    }

    /// Asks the nodes again, once, if what was last seen of them may be why none is left.
    async fn look_again(&mut self) -> bool {
        let has_changed = self.failed_attempts.iter().any(|it| it.fault == Fault::Changed);
        let may_help = self.failed_attempts.is_empty() || has_changed;
        if !may_help || std::mem::replace(&mut self.has_refreshed, true) {
            return false;
        }
        let seen = self.proxy.directory.nodes();
        self.proxy.refresh().await;
        // They were asked only just now, but before the change.
        if has_changed && Arc::ptr_eq(&seen, &self.proxy.directory.nodes()) {
            tokio::time::sleep(LEAST_REFRESH_AGE).await;
            self.proxy.refresh().await;
        }
        self.failed_attempts.iter_mut().for_each(|it| it.is_excused |= it.fault == Fault::Changed);
        true
    }

    /// A purchase of this same call that nobody is at work on, and that can still be finished.
    fn unfinished(&mut self, candidates: &[Candidate]) -> Result<Option<Attempt>, CallFailure> {
        let found = self.proxy.journal.abandoned(&self.call.key.to_string());
        let mut found = found.map_err(|error| CallFailure::new(500, "proxy_failed", error))?;
        let is_open = |url: &NodeUrl| {
            candidates.iter().any(|it| it.node.url == *url && it.exclusion.is_none())
        };
        found.retain(|(_, it)| {
            !self.taken_up.contains(&it.id) && (it.reply.is_some() || is_open(&it.order.node))
        });
        let best =
            found.into_iter().max_by_key(|(_, it)| (it.reply.is_some(), it.payment.signed_at));
        self.taken_up.extend(best.iter().map(|(_, pending)| pending.id.clone()));
        Ok(best.map(|best| Attempt::Resume(Box::new(best))))
    }

    /// `None` if it failed, which is noted.
    async fn attempt(
        &mut self,
        attempt: Attempt,
        candidates: &[Candidate],
    ) -> Result<Option<Generation>, CallFailure> {
        let node = attempt.node().clone();
        let has_another = candidates.iter().any(|it| it.exclusion.is_none() && it.node.url != node);
        let client =
            self.client(&node, if has_another { WITH_ANOTHER_NODE } else { WITH_NO_OTHER });
        let mut purchase = Purchase::start(&client);
        let mut cost = None;
        let buy = match attempt {
            Attempt::Resume(found) => purchase.resume(found.0, found.1).left_future(),
            Attempt::Buy(Candidate { node, offer, .. }) => {
                let mut order = self.call.order(&node.url)?;
                order.node_key = node.key;
                order.listed = Some(offer.listed_price(self.size));
                cost = Some(offer.cost(self.size));
                purchase.place(order).right_future()
            }
        };
        let outcome = tokio::select! {
            outcome = buy => outcome,
            never = self.blame_silence(&node) => match never {},
        };
        Ok(outcome.inspect_err(|error| self.note(node, error, cost)).ok())
    }

    /// A node that outwaits its clients has failed them, long before `--wait` is over.
    async fn blame_silence(&self, node: &NodeUrl) -> Infallible {
        let began = Instant::now();
        if !self.active.deserted().await && began.elapsed() > LEAST_SILENCE {
            let waited = began.elapsed().as_secs();
            warn(format_args!("{node}: a client has left after {waited} s without a word"));
            self.proxy.directory.note_failure(node);
        }
        std::future::pending().await
    }

    fn client(&self, node: &NodeUrl, failover: FailoverLimits) -> Client {
        let (active, url) = (self.active.clone(), node.clone());
        let mut client = self.proxy.client_for(node).on_progress(move |progress| match progress {
            Progress::Paying(_) | Progress::PayingAtMost(_) | Progress::Resuming(_) => {
                active.mark_paid()
            }
            Progress::Depositing(_) => log(progress),
            Progress::Attested { is_encrypted: true } => log(format_args!("{url}: {progress}")),
            Progress::Unattested { .. } | Progress::Attested { .. } => {
                warn(format_args!("{url}: {progress}"));
            }
            _ => {}
        });
        client.failover = Some(failover);
        if self.call.can_be_live() && !self.proxy.holds_text {
            let active = self.active.clone();
            client.watcher = Some(Arc::new(move |piece| active.show(piece)));
        }
        client
    }

    /// `cost` is that of a new purchase.
    fn note(&mut self, node: NodeUrl, error: &Error, cost: Option<f64>) {
        let payer = self.proxy.client.payer.as_ref().map(|(payer, _)| payer.address());
        let failure = CallFailure::of_purchase(&node, payer.unwrap_or_default(), error);
        let mut fault = Fault::of(error);
        let mut voucher = None;
        match error {
            Error::Rejected(rejected) => {
                // A node that the user named may have a new key.
                if rejected.verdict.check(link::SIGNER) == Check::Fail && rejected.pending.is_none()
                {
                    fault = Fault::Changed;
                } else {
                    self.proxy.reject(&node, rejected);
                }
            }
            Error::Unfinished(unfinished) => {
                let pending = self.proxy.journal.get(&unfinished.id).ok().flatten();
                voucher = pending.filter(|it| it.payment.channel_id().is_some()).map(|it| it.id);
                // A stream that broke off may have left a good answer.
                if !matches!(unfinished.cause, Error::AnsweredAnew) {
                    self.taken_up.insert(unfinished.id.clone());
                }
            }
            Error::OverBudget { .. } => self.cost_limit = cost.unwrap_or(self.cost_limit),
            _ => {}
        }
        // An old payment that a node no longer takes says nothing about a new one.
        let is_excused = cost.is_none() && fault == Fault::Payment;
        if fault >= Fault::Payment && !is_excused {
            warn(&failure.message);
            self.proxy.directory.note_failure(&node);
        }
        let has_paid = self.active.fail_attempt(failure.clone()) && cost.is_some();
        self.failed_attempts.push(FailedAttempt {
            node,
            fault,
            failure,
            has_paid,
            is_excused,
            voucher,
        });
    }

    /// Sending one again would buy the same answer a second time. Each stays counted as at risk.
    fn give_up_vouchers(&self) {
        for id in self.failed_attempts.iter().filter_map(|failed| failed.voucher.as_deref()) {
            let _taken_up_meanwhile = self.proxy.journal.forget(id);
        }
    }
}

impl Attempt {
    fn node(&self) -> &NodeUrl {
        match self {
            Self::Resume(found) => &found.1.order.node,
            Self::Buy(candidate) => &candidate.node.url,
        }
    }
}
