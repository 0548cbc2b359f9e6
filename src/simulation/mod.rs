//! A seeded, deterministic simulation of replicas that share a store, judged by a naive model.
//!
//! `scenario` draws a run from a seed, `fleet` plays it on real limiters over `network`, and
//! `judge` holds each reply against `model`, within the tolerances in `ledger`. `guards` is a second
//! kind of run, for leases and blocks.
//!
//! `SIMULATION_SECONDS=600` tries new seeds for that long. `SIMULATION_SEED=7` replays one.

mod exceptions;
mod fleet;
mod guards;
mod history;
mod judge;
mod ledger;
mod model;
mod network;
mod rules;
mod scenario;
mod shared_store;
mod wall_clock;

use std::{
    fmt::Write,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
    time::{Duration, Instant},
};

use fastrand::Rng;

use self::{history::Record, judge::Finding, scenario::Scenario, shared_store::SharedStore};
use crate::{clock::Micros, testing::Server};

const MILLISECOND: Micros = 1_000;
/// How many seeds an ordinary test run plays.
const SEEDS: u64 = 200;
/// One seed in this many also runs the Lua, on a real Redis.
const SEEDS_PER_REDIS_RUN: u64 = 4;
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

fn on_a_paused_clock<T>(work: impl Future<Output = T>) -> T {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime
        .enable_time()
        .start_paused(true)
        .build()
        .unwrap()
        .block_on(work)
}

fn play(scenario: &Arc<Scenario>, store: SharedStore) -> Vec<Record> {
    on_a_paused_clock(fleet::play(scenario.clone(), store))
}

/// Returns the number of steps, or the report of a failure.
fn run(seed: u64, new_store: impl Fn() -> SharedStore) -> Result<usize, String> {
    let scenario = Arc::new(Scenario::draw(seed));
    let records = play(&scenario, new_store());
    let judged = judge::judge(&scenario, &records);
    judged.map_err(|finding| report(&scenario, &records, &finding))?;
    let guarded_steps = on_a_paused_clock(guards::play(seed, new_store()))?;
    Ok(scenario.steps.len() + guarded_steps)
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
    let trace = &records[finding.call.saturating_sub(TRACE_LENGTH)..=finding.call];
    for (version, rules) in scenario.versions.iter().enumerate() {
        if trace.iter().any(|record| record.version == version) {
            write!(text, "rules {version}: {}", rules::yaml(rules)).unwrap();
            let exceptions = Vec::from_iter(rules.iter().map(|rule| rule.exception));
            writeln!(text, "exceptions: {exceptions:?}").unwrap();
        }
    }
    for record in trace {
        writeln!(text, "{record}").unwrap();
    }
    text
}

fn seeds() -> Box<dyn Iterator<Item = u64>> {
    if let Some(seed) = variable("SIMULATION_SEED") {
        return Box::new(std::iter::once(seed));
    }
    let Some(seconds) = variable("SIMULATION_SECONDS") else {
        return Box::new(0..SEEDS);
    };
    let end = Instant::now() + Duration::from_secs(seconds);
    Box::new((fastrand::u64(..1 << 48)..).take_while(move |_| Instant::now() < end))
}

#[test]
fn every_reply_agrees_with_the_model() {
    let (mut runs, mut steps) = (0, 0);
    let mut failures = Vec::new();
    let redis = Server::redis();
    for seed in seeds() {
        runs += 1;
        let new_store = || match seed % SEEDS_PER_REDIS_RUN {
            0 => SharedStore::with_redis(&redis),
            _ => SharedStore::default(),
        };
        let outcome = catch_unwind(AssertUnwindSafe(|| run(seed, new_store)));
        match outcome.unwrap_or_else(|_| Err("it panicked".into())) {
            Ok(played) => steps += played,
            Err(report) => {
                let failure = format!("SIMULATION_SEED={seed}: {report}");
                println!("{}", failure.lines().next().unwrap());
                failures.push(failure);
            }
        }
    }
    println!("{runs} seeds, {steps} steps, {} failed", failures.len());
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
        let trace = || format!("{:?}", play(&scenario, SharedStore::default()));
        assert_eq!(trace(), trace(), "seed {seed}");
    }
}
