//! The store that the replicas share: counters in memory, and for some seeds a real Redis beside them.

use std::collections::HashMap;

use bytes::Bytes;

use crate::{
    Charge, Counter,
    algorithm::Op,
    clock::Micros,
    store::{Answer, redis::script_tests::ScriptRunner},
    testing::Server,
};

#[derive(Default)]
pub struct SharedStore {
    counters: HashMap<Bytes, Counter>,
    redis: Option<RedisTwin>,
    /// Batches that were begun and not finished.
    unfinished: usize,
}

/// Runs the Lua on every batch, and insists that it answers as the Rust does.
struct RedisTwin {
    runner: ScriptRunner,
    /// By the simulation's clock, which Redis's own expiry knows nothing of.
    expiries: HashMap<Bytes, Micros>,
}

impl SharedStore {
    pub fn with_redis(server: &Server) -> Self {
        let mut runner = ScriptRunner::new(server);
        runner.flush();
        Self {
            redis: Some(RedisTwin {
                runner,
                expiries: HashMap::new(),
            }),
            ..Self::default()
        }
    }

    /// Plain counters are named by the replica's clock, and the others run on the store's.
    pub fn apply(&mut self, charges: &[Charge], clock: Micros) -> Vec<Answer> {
        self.unfinished += 1;
        let mut answers = Vec::new();
        // A reset is a command of its own, between two scripts.
        for batch in charges.chunk_by(|a, b| a.op != Op::Reset && b.op != Op::Reset) {
            let is_gone = |charge: &&Charge| {
                let counter = self.counters.get(&charge.key);
                charge.op == Op::Reset || counter.is_some_and(|counter| counter.is_expired(clock))
            };
            let gone: Vec<_> = batch.iter().filter(is_gone).collect();

            let first = answers.len();
            for charge in batch {
                let counter = self.counters.entry(charge.key.clone()).or_default();
                let time = if charge.policy.plain {
                    charge.now
                } else {
                    clock
                };
                answers.push(charge.apply_at(counter, time));
            }
            if let Some(redis) = &mut self.redis {
                redis.forget(&gone);
                redis.agree(batch, &answers[first..], clock);
                redis.outlast(batch, &self.counters, clock);
            }
        }
        self.unfinished -= 1;
        answers
    }

    pub fn is_sound(&self) -> bool {
        self.unfinished == 0
    }
}

impl RedisTwin {
    /// A key lives a second longer than its counter, which matters only to its skew.
    fn forget(&mut self, gone: &[&Charge]) {
        for charge in gone {
            if self.expiries.remove(&charge.key).is_some() {
                self.runner.delete(&charge.key);
            }
        }
    }

    fn agree(&mut self, batch: &[Charge], expected: &[Answer], clock: Micros) {
        let scripted = batch.iter().zip(expected);
        let scripted =
            scripted.filter(|(charge, _)| !charge.policy.plain && charge.op != Op::Reset);
        let (charges, expected): (Vec<_>, Vec<_>) = scripted.unzip();
        let answers = self.runner.run(&charges, clock);
        for ((charge, expected), answer) in charges.iter().zip(expected).zip(answers) {
            assert_eq!(
                answer.tally, expected.tally,
                "Lua and Rust differ on {charge:?}"
            );
            if let (Some(mut lua), Some(mut rust)) = (answer.snapshot, expected.snapshot.clone()) {
                let trial = charge.with_op(Op::Trial(1));
                let tally = |counter| trial.apply_at(counter, clock).tally;
                assert_eq!(
                    tally(&mut lua.counter),
                    tally(&mut rust.counter),
                    "snapshots differ"
                );
            }
        }
    }

    fn outlast(&mut self, batch: &[Charge], counters: &HashMap<Bytes, Counter>, clock: Micros) {
        for charge in batch.iter().filter(|charge| !charge.policy.plain) {
            if let Some(life) = self.runner.take_expiry(&charge.key) {
                self.expiries.insert(charge.key.clone(), clock + life);
            }
            let expiry = self.expiries.get(&charge.key).copied().unwrap_or(clock);
            assert!(
                counters[&charge.key].is_expired(expiry),
                "the key ends early: {charge:?}"
            );
        }
    }
}
