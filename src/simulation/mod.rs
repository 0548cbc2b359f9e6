//! A seeded, deterministic simulation of replicas that share a store, judged by a naive model.
//!
//! Only the clock, the random source and the bytes are simulated. `scenario` draws a run from a
//! seed, and `fleet` plays it on real limiters, whose real clients reach `redis` over `network`.
//! `judge` holds each reply against `model`, within the tolerances in `ledger` and `leases`.
//! `guards` is a second kind of run, in which the waits of leases and blocks must be exact.

mod exceptions;
mod faults;
mod fleet;
mod guards;
mod history;
mod judge;
mod leases;
mod ledger;
mod model;
mod network;
pub(crate) mod redis;
mod remains;
mod rules;
mod scenario;
mod wall_clock;

use std::{
    cell::Cell,
    fmt::Write,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{
        Arc, Once,
        atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use fastrand::Rng;
use parking_lot::Mutex;

use self::{history::Record, judge::Finding, scenario::Scenario};
use crate::{model::Micros, testing::Server};

/// The binary's allocator. With the system's, a fifth of a seed's time goes to allocating.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const MILLISECOND: Micros = 1_000;
/// How many seeds an ordinary test run plays.
const SEEDS: u64 = 200;
/// One seed in this many holds the simulated Redis against a real one.
const SEEDS_PER_TWIN: u64 = 32;
const SEEDS_PER_GUARDS_RUN: u64 = 3;
const SEEDS_PER_RUN_WITH_TRIALS: u64 = 3;
/// How many calls before a failing one are shown.
const TRACE_LENGTH: usize = 25;

fn one_in(rng: &mut Rng, cases: u32) -> bool {
    rng.u32(..cases) == 0
}

fn pick<T: Copy, const N: usize>(rng: &mut Rng, choices: [T; N]) -> T {
    choices[rng.usize(..N)]
}

fn variable(name: &str) -> Option<u64> {
    let text = std::env::var(name).ok()?;
    Some(
        text.parse()
            .unwrap_or_else(|_| panic!("{name} must be a whole number")),
    )
}

thread_local! {
    /// A task's panic does not end its runtime, and would go unnoticed.
    static HAS_PANICKED: Cell<bool> = const { Cell::new(false) };
}

fn on_a_paused_clock<T>(work: impl Future<Output = T>) -> T {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let print = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            HAS_PANICKED.set(true);
            print(panic);
        }));
    });
    HAS_PANICKED.set(false);
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_time().start_paused(true).build().unwrap();
    let result = runtime.block_on(work);
    assert!(!HAS_PANICKED.get(), "a task has panicked");
    result
}

/// Returns the number of steps, or the report of a failure.
fn run(seed: u64, redis: &Server) -> Result<usize, String> {
    let twin = seed.is_multiple_of(SEEDS_PER_TWIN).then_some(redis);
    let has_trials = seed % SEEDS_PER_RUN_WITH_TRIALS == 1;
    let scenario = Arc::new(match has_trials {
        true => Scenario::draw(seed).with_trials(),
        false => Scenario::draw(seed),
    });
    let (records, complaint) = on_a_paused_clock(fleet::play(scenario.clone(), twin));
    let call = records.len() - 1;
    let left_behind = complaint.map_or(Ok(()), |complaint| Err(Finding { call, complaint }));
    let judged = judge::judge(&scenario, &records).and(left_behind);
    judged.map_err(|finding| report(&scenario, &records, &finding))?;
    if has_trials && scenario.is_exact() {
        agrees_without_trials(seed)?;
    }
    let mut steps = records.len();
    if seed.is_multiple_of(SEEDS_PER_GUARDS_RUN) {
        steps += on_a_paused_clock(guards::play(seed, twin))?;
    }
    Ok(steps)
}

/// The model allows for a range of replies. Trials may not even move one within that.
fn agrees_without_trials(seed: u64) -> Result<(), String> {
    let scenario = || Scenario::draw(seed).one_step_at_a_time();
    let play = |scenario| on_a_paused_clock(fleet::play(scenario, None)).0;
    let tried = Arc::new(scenario().with_trials());
    let (with, without) = (play(tried.clone()), play(Arc::new(scenario())));
    // Calls at one instant may reach the store in either order.
    let is_serial = |pair: &&[Record]| pair[0].replied.at < pair[1].began.at;
    let serial = without.windows(2).take_while(is_serial).count();
    let Some(call) = (0..serial).find(|at| with[*at].to_string() != without[*at].to_string())
    else {
        return Ok(());
    };
    let complaint = format!("with no trial limits, it is {}", without[call]);
    Err(report(&tried, &with, &Finding { call, complaint }))
}

fn report(scenario: &Scenario, records: &[Record], finding: &Finding) -> String {
    let mut text = format!("{}\n", finding.complaint);
    let failed = &records[finding.call];
    writeln!(text, "{:?}", scenario.setup).unwrap();
    writeln!(text, "replicas' {:?}", scenario.replica_clock).unwrap();
    writeln!(text, "store's {:?}", scenario.store_clock).unwrap();
    for fault in &scenario.faults {
        if fault.span.from <= failed.replied.at {
            writeln!(text, "{fault:?}").unwrap();
        }
    }
    let length = variable("SIMULATION_TRACE").map_or(TRACE_LENGTH, |length| length as usize);
    // The calls that began while it was under way may have come before it.
    let end = records.partition_point(|record| record.began < failed.replied);
    let trace = &records[finding.call.saturating_sub(length)..end.max(finding.call + 1)];
    writeln!(text, "the call that failed: {failed}").unwrap();
    for (version, rules) in scenario.versions.iter().enumerate() {
        if trace.iter().any(|record| record.version == version) {
            write!(text, "rules {version}: {}", rules::yaml(rules)).unwrap();
        }
    }
    for (number, edit) in scenario.edits.iter().enumerate() {
        writeln!(text, "edit {number}: {edit:?}").unwrap();
    }
    for record in trace {
        writeln!(text, "{record}").unwrap();
    }
    text
}

/// Plays seeds on every core.
struct Search {
    next_seed: AtomicU64,
    end_seed: u64,
    end: Option<Instant>,
    /// It stops once so many seeds have failed.
    most_failures: usize,
    steps: AtomicUsize,
    failures: Mutex<Vec<String>>,
}

impl Search {
    fn from_variables() -> Self {
        let seconds = variable("SIMULATION_SECONDS");
        let seeds = match (variable("SIMULATION_SEED"), seconds) {
            (Some(seed), None) => seed..seed + 1,
            (first, Some(_)) => first.unwrap_or_else(|| fastrand::u64(..1 << 48))..u64::MAX,
            (None, None) => 0..SEEDS,
        };
        Self {
            next_seed: seeds.start.into(),
            end_seed: seeds.end,
            end: seconds.map(|seconds| Instant::now() + Duration::from_secs(seconds)),
            most_failures: variable("SIMULATION_FAILURES").unwrap_or(1) as usize,
            steps: AtomicUsize::new(0),
            failures: Mutex::default(),
        }
    }

    fn next_seed(&self) -> Option<u64> {
        let is_over = self.end.is_some_and(|end| Instant::now() > end)
            || self.failures.lock().len() >= self.most_failures;
        let seed = self.next_seed.fetch_add(1, Relaxed);
        (!is_over && seed < self.end_seed).then_some(seed)
    }

    fn play_seeds(&self) {
        let redis = Server::redis();
        while let Some(seed) = self.next_seed() {
            let outcome = catch_unwind(AssertUnwindSafe(|| run(seed, &redis)));
            match outcome.unwrap_or_else(|_| Err("it panicked".into())) {
                Ok(steps) => _ = self.steps.fetch_add(steps, Relaxed),
                Err(report) => {
                    let failure = format!("SIMULATION_SEED={seed}: {report}");
                    println!("{}", failure.lines().next().unwrap());
                    self.failures.lock().push(failure);
                }
            }
        }
    }
}

#[test]
fn every_reply_agrees_with_the_model() {
    let (search, started) = (Search::from_variables(), Instant::now());
    let first_seed = search.next_seed.load(Relaxed);
    std::thread::scope(|threads| {
        for _ in 0..std::thread::available_parallelism().unwrap().get() {
            threads.spawn(|| search.play_seeds());
        }
    });
    let (steps, failures) = (search.steps.into_inner(), search.failures.into_inner());
    let rate = steps as f64 / started.elapsed().as_secs_f64();
    let failed = failures.len();
    println!("from seed {first_seed}: {steps} steps, {rate:.0} a second, {failed} seeds failed");
    assert!(failures.is_empty(), "{}", failures[0]);
}

#[test]
fn an_edit_keeps_the_count_or_warns() {
    for seed in 0..SEEDS {
        let scenario = Scenario::draw(seed);
        for (version, pair) in scenario.versions.windows(2).enumerate() {
            let [old, new] = [version, version + 1].map(|version| fleet::rules(&scenario, version));
            let mut rules = pair[0].iter().zip(&pair[1]);
            let loses_a_count = rules.any(|(old, new)| ledger::loses_a_count(old, new));
            let warns = !new.counts_lost_since(&old).is_empty();
            assert_eq!(warns, loses_a_count, "seed {seed}: {pair:?}");
        }
    }
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..20 {
        let scenario = Arc::new(Scenario::draw(seed));
        let play = || on_a_paused_clock(fleet::play(scenario.clone(), None));
        let trace = || format!("{:?}", play());
        assert_eq!(trace(), trace(), "seed {seed}");
    }
}
