//! The queue before simulated backends, on a clock that jumps, so every run is the same.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, timeout};
use vin_x402::Address;

use super::{Caller, Queue, Settings};

const HOUR: f64 = 3600.0;

#[derive(Clone)]
enum Server {
    /// So many calls at once, and the others in order of arrival.
    Slots(Arc<Semaphore>),
    /// Every call at once, all slower when there are more than this many.
    Shared(u32, Arc<AtomicU32>),
}

impl Server {
    fn slots(count: usize) -> Self {
        Self::Slots(Arc::new(Semaphore::new(count)))
    }

    fn shared(count: u32) -> Self {
        Self::Shared(count, Arc::default())
    }

    async fn work(&self, seconds: f64) {
        struct Busy<'a>(&'a AtomicU32);
        impl Drop for Busy<'_> {
            fn drop(&mut self) {
                self.0.fetch_sub(1, Ordering::Relaxed);
            }
        }
        match self {
            Self::Slots(slots) => {
                let _slot = slots.acquire().await;
                sleep(Duration::from_secs_f64(seconds)).await;
            }
            Self::Shared(count, busy) => {
                busy.fetch_add(1, Ordering::Relaxed);
                let _busy = Busy(busy);
                let mut left = seconds;
                while left > 1e-9 {
                    sleep(Duration::from_millis(20)).await;
                    let load = busy.load(Ordering::Relaxed).max(*count);
                    left -= 0.02 * f64::from(*count) / f64::from(load);
                }
            }
        }
    }
}

#[derive(Clone)]
struct Rig {
    queue: Queue,
    server: Server,
    deadline: Duration,
}

#[derive(Debug, Default)]
struct Tally {
    /// The seconds of work in the answers that came while calls were offered.
    work: f64,
    answered: usize,
    refused: usize,
    timed_out: usize,
    last_wait: f64,
    slowest_refusal: f64,
}

/// The seconds that a call takes alone, and its tokens.
type Call = (f64, usize);

impl Rig {
    fn new(server: Server, deadline: f64, concurrency: Option<usize>) -> Self {
        let deadline = Duration::from_secs_f64(deadline);
        let queue = Queue::new(Settings { concurrency, max_generations: 2048, timeout: deadline });
        Self { queue, server, deadline }
    }

    /// `None` for a refusal, or else whether it was answered.
    async fn call(self, payer: u8, (seconds, tokens): Call) -> Option<bool> {
        let started = Instant::now();
        let mut permit = self.queue.admit(payer_of(payer)).ok()?;
        permit.ready().await.ok()?;
        let left = self.deadline.saturating_sub(started.elapsed());
        let is_answered = timeout(left, self.server.work(seconds)).await.is_ok();
        if is_answered {
            permit.finished(tokens)
        } else {
            permit.timed_out()
        }
        Some(is_answered)
    }

    async fn offer(&self, payer: u8, rate: f64, span: f64, call: impl Fn(u32) -> Call) -> Tally {
        let end = Instant::now() + Duration::from_secs_f64(span);
        let mut ticks = tokio::time::interval(Duration::from_secs_f64(1.0 / rate));
        let mut calls = Vec::new();
        for number in 0..(rate * span) as u32 {
            ticks.tick().await;
            let (rig, call, started) = (self.clone(), call(number), Instant::now());
            calls.push(tokio::spawn(async move {
                (rig.call(payer, call).await, call.0, started, Instant::now())
            }));
        }
        let mut tally = Tally::default();
        for call in calls {
            let (outcome, work, started, ended) = call.await.unwrap();
            let took = (ended - started).as_secs_f64();
            match outcome {
                Some(true) => {
                    tally.answered += 1;
                    tally.work += if ended <= end { work } else { 0.0 };
                    tally.last_wait = took;
                }
                Some(false) => tally.timed_out += 1,
                None => {
                    tally.refused += 1;
                    tally.slowest_refusal = tally.slowest_refusal.max(took);
                }
            }
        }
        tally
    }
}

fn payer_of(byte: u8) -> Caller {
    Caller::Payer(Address::repeat_byte(byte))
}

/// From 0.01 to 5, with a mean of 1.
fn length(number: u32) -> f64 {
    let mixed = (u64::from(number) + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let mixed = (mixed ^ (mixed >> 31)).wrapping_mul(0xd6e8_feb8_6659_fd93);
    (-(((mixed >> 40) as f64 + 0.5) / f64::from(1 << 24)).ln()).clamp(0.01, 5.0)
}

#[tokio::test(start_paused = true)]
async fn an_overloaded_backend_delivers_nine_tenths_and_the_rest_is_refused_quickly() {
    for (parallel, seconds, deadline) in [
        (1, 0.4, 3.0),
        (1, 0.4, HOUR),
        (4, 0.4, 3.0),
        (8, 1.0, 3.0),
        (32, 2.0, 120.0),
        (1, 1.0, 3.0),
    ] {
        for times in [1.2, 2.0, 10.0] {
            for (kind, server, concurrency) in [
                ("slots", Server::slots(parallel), None),
                ("shared", Server::shared(parallel as u32), None),
                ("fixed", Server::slots(parallel), Some(parallel)),
            ] {
                // It would slow down faster than it works, and give no answer to learn from.
                if kind == "shared" && times > 2.0 {
                    continue;
                }
                let span = 150.0 * seconds;
                let rate = times * parallel as f64 / seconds;
                let rig = Rig::new(server, deadline, concurrency);
                let tally = rig.offer(1, rate, span, |_| (seconds, 40)).await;
                let case = format!("{kind} {parallel} {seconds} {deadline} {times}: {tally:?}");
                assert!(tally.work >= 0.9 * span * parallel as f64, "{case}");
                assert!(tally.refused > 0, "{case}");
                assert!(tally.last_wait <= 12.0 * seconds, "{case}");
                assert!(tally.slowest_refusal <= 3.0 * seconds, "{case}");
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_new_node_loses_little_while_it_learns() {
    for (rate, most_timed_out) in [(5.0, 0), (25.0, 3)] {
        let tally = Rig::new(Server::slots(1), 3.0, None).offer(1, rate, 14.0, |_| (0.4, 3)).await;
        assert!(tally.answered >= 35, "{tally:?}");
        assert!(tally.timed_out <= most_timed_out, "{tally:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn answers_of_every_length_keep_a_full_backend_busy_and_its_queue_short() {
    let call = |number| (length(number), (100.0 * length(number)) as usize);
    for (parallel, deadline) in [(1, HOUR), (4, HOUR), (4, 20.0)] {
        for server in [Server::slots(parallel), Server::shared(parallel as u32)] {
            let rig = Rig::new(server, deadline, None);
            let tally = rig.offer(1, 2.0 * parallel as f64, 1500.0, call).await;
            assert!(tally.work >= 0.9 * 1500.0 * parallel as f64, "{parallel} {tally:?}");
            assert!(tally.last_wait < 90.0, "{parallel} {tally:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_short_answer_does_not_make_long_ones_that_waited_look_quick() {
    for (cold, overhead) in [(0.0, 0.0), (0.3, 0.0), (0.0, 0.05), (0.3, 0.05), (1.0, 0.02)] {
        let call = |number: u32| {
            let tokens = [4, 4, 60, 12][number as usize % 4];
            (overhead + 0.02 * tokens as f64 + if number == 0 { cold } else { 0.0 }, tokens)
        };
        let tally = Rig::new(Server::slots(1), 3.0, None).offer(1, 5.0, 60.0, call).await;
        assert!(tally.work >= 0.9 * 60.0, "{cold} {overhead}: {tally:?}");
        assert!(tally.timed_out <= 5, "{cold} {overhead}: {tally:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn long_prompts_with_answers_of_every_length_keep_a_wide_backend_busy() {
    let call = |number| {
        (length(number + 99_999) + 4.0 * length(number), 1 + (200.0 * length(number)) as usize)
    };
    for server in [Server::slots(32), Server::shared(32)] {
        let tally = Rig::new(server, 120.0, None).offer(1, 12.8, 900.0, call).await;
        assert!(tally.work >= 0.9 * 900.0 * 32.0, "{tally:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_backend_that_hung_takes_a_burst_once_it_has_rested() {
    let rig = Rig::new(Server::slots(1000), 3.0, None);
    rig.offer(1, 1.0, 3.0, |_| (0.4, 3)).await;
    assert!(rig.offer(1, 10.0, 5.0, |_| (HOUR, 3)).await.refused > 0);
    sleep(Duration::from_secs(15)).await;
    assert_eq!(rig.offer(1, 1000.0, 0.03, |_| (0.4, 3)).await.answered, 30);
}

#[tokio::test(start_paused = true)]
async fn a_backend_with_room_is_refused_nothing() {
    let calls: [fn(u32) -> Call; 4] = [
        |_| (2.0, 40),
        |number| (2.0 * length(number), (200.0 * length(number)) as usize),
        // Prompts of every length, with answers of one.
        |number| (2.0 * length(number), 3),
        |number| (if number % 10 == 0 { 0.02 } else { 2.0 }, 40),
    ];
    for (kind, call) in calls.into_iter().enumerate() {
        for deadline in [120.0, HOUR] {
            let rig = Rig::new(Server::slots(2000), deadline, None);
            for (rate, span) in [(0.2, 30.0), (200.0, 1.0), (10.0, 200.0), (100.0, 10.0)] {
                let tally = rig.offer(1, rate, span, call).await;
                assert_eq!(tally.refused + tally.timed_out, 0, "{kind} {rate}: {tally:?}");
            }
        }
    }
    let half = Rig::new(Server::slots(1), 3.0, None).offer(1, 1.25, 60.0, |_| (0.4, 3)).await;
    assert_eq!(half.answered, 75);
}

#[tokio::test(start_paused = true)]
async fn a_backend_that_gains_room_or_only_becomes_slower_is_used_in_full_again() {
    let slots = Arc::new(Semaphore::new(1));
    let rig = Rig::new(Server::Slots(slots.clone()), 120.0, None);
    assert!(rig.offer(1, 20.0, 30.0, |_| (0.4, 3)).await.refused > 400);
    slots.add_permits(999);
    assert!(rig.offer(1, 100.0, 30.0, |_| (0.4, 3)).await.refused < 150);

    let slower = |number| (if number < 100 { 0.2 } else { 8.0 }, 3);
    let tally = rig.offer(1, 10.0, 1500.0, slower).await;
    assert!(tally.refused < tally.answered / 8, "{tally:?}");
}

#[tokio::test(start_paused = true)]
async fn one_payer_does_not_starve_another() {
    for (deadline, concurrency) in [(3.0, None), (120.0, None), (3.0, Some(1)), (120.0, Some(1))] {
        let rig = Rig::new(Server::slots(1), deadline, concurrency);
        let modest = async {
            sleep(Duration::from_secs(15)).await;
            rig.offer(2, 0.25, 120.0, |_| (0.4, 3)).await
        };
        let (_, modest) = tokio::join!(rig.offer(1, 25.0, 135.0, |_| (0.4, 3)), modest);
        assert_eq!(modest.answered, 30, "{deadline} {concurrency:?}: {modest:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn callers_take_turns_and_one_who_leaves_frees_its_place() {
    let queue = Rig::new(Server::slots(1), 120.0, Some(1)).queue;
    let [first, mut second, mut third] =
        [1, 1, 2].map(|payer| queue.admit(payer_of(payer)).unwrap());
    drop(first);
    let moment = Duration::from_secs(1);
    assert!(timeout(moment, second.ready()).await.is_err());
    third.ready().await.unwrap();
    drop(third);
    second.ready().await.unwrap();
    drop(second);
    assert_eq!(queue.depth(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_caller_whom_the_cap_shut_out_finds_room_next_time() {
    let timeout = Duration::from_secs(120);
    let queue = Queue::new(Settings { concurrency: None, max_generations: 2, timeout });
    let [first, _second] = [1, 1].map(|payer| queue.admit(payer_of(payer)).unwrap());
    assert!(queue.admit(payer_of(2)).is_err());
    drop(first);
    assert!(queue.admit(payer_of(1)).is_err());
    assert!(queue.admit(payer_of(2)).is_ok());
}
