//! A second kind of run, for one rule with leases or blocks.
//!
//! Calls follow each other over links with no delay, so every verdict and wait must be exact. They
//! still go to any replica, leave before their replies, and are refused by another descriptor.

mod model;

use std::{fmt::Write, sync::Arc, time::Duration};

use fastrand::Rng;
use futures_util::FutureExt;
use tokio::time::Instant;

use self::model::{Ask, GuardedLimit, Model};
use super::{
    MILLISECOND,
    fleet::Fleet,
    one_in, pick,
    rules::{Charge, Features, RuleSpec},
    scenario::{FIRST_STEP, Scenario},
};
use crate::{
    Descriptor, Request, Rules,
    admin::{self, CounterAction},
    model::{Micros, SECOND},
    testing::Server,
};

const STEPS: usize = 120;

struct Run {
    rng: Rng,
    model: Model,
    fleet: Fleet,
    /// Each replica has its own, as during a rollout. `None` without leases.
    lease_times: Vec<Option<Micros>>,
    stop_increment: bool,
    trace: String,
}

/// Returns the number of steps, or what went wrong with the run's trace.
pub async fn play(seed: u64, twin: Option<&Server>) -> Result<usize, String> {
    let mut run = Run::draw(seed, twin);
    let timeline = run.fleet.timeline;
    timeline.reach(FIRST_STEP).await;
    let pace = pick(&mut run.rng, [30, 300, 2_000]);
    let mut steps = 0;
    while steps < STEPS {
        // A millisecond lets the work of a caller that has left come to its end.
        let pause = run.rng.u64(1..2 * pace) * MILLISECOND;
        timeline.reach(timeline.now() + pause).await;
        match run.step().await {
            Some(Ok(())) => steps += 1,
            Some(Err(complaint)) => return Err(format!("{complaint}\n{}", run.trace)),
            None => break,
        }
    }
    Ok(steps)
}

impl Run {
    fn draw(seed: u64, twin: Option<&Server>) -> Self {
        let mut rng = Rng::with_seed(seed);
        let scenario = Arc::new(Scenario::calm(seed, &mut rng));
        let has_leases = rng.bool();
        let specs = RuleSpec::draw(&mut rng, 0, Features::default()).limits;
        let mut limits = Vec::new();
        for mut spec in specs {
            if has_leases {
                spec.charge = Charge::Always;
            }
            let blocks = pick(&mut rng, [&[][..], &[], &[3], &[1, 4, 10]]);
            limits.push(GuardedLimit {
                spec,
                block_lengths: blocks.iter().map(|seconds| seconds * SECOND).collect(),
                hits: Vec::new(),
                blocks: Vec::new(),
            });
        }
        if !has_leases && limits[0].block_lengths.is_empty() {
            limits[0].block_lengths.push(2 * SECOND);
        }
        let in_flight = (has_leases && !one_in(&mut rng, 4)).then(|| rng.u64(..6));
        let model = Model::new(scenario.store_clock.clone(), limits, in_flight);

        let mut trace = format!("{:?}\n", scenario.setup);
        let mut lease_times = Vec::new();
        let fleet = Fleet::start(&scenario, twin, |_| {
            let lease_time = has_leases.then(|| pick(&mut rng, [1, 6, 6, 40]) * SECOND);
            lease_times.push(lease_time);
            let rules = yaml(&model, lease_time);
            trace += &rules;
            Rules::from_yaml(&rules).unwrap()
        });
        Self {
            rng,
            model,
            fleet,
            lease_times,
            stop_increment: scenario.setup.stop_increment,
            trace,
        }
    }

    /// `None` once the model cannot tell a verdict.
    async fn step(&mut self) -> Option<Result<(), String>> {
        let replica = self.rng.usize(..self.lease_times.len());
        let has_leases = self.lease_times[replica].is_some();
        let (lease, hits) = (self.rng.u8(..12), pick(&mut self.rng, [0, 1, 1, 1, 2, 5]));
        let ask = match self.rng.u8(..40) {
            // Other replicas' caches would go on refusing for a while.
            0 if has_leases || self.lease_times.len() == 1 => {
                return Some(self.reset(replica).await);
            }
            1..4 => return Some(self.check_held(replica).await),
            4..22 if has_leases => Ask::Take { lease, hits },
            22..36 if has_leases => Ask::Release(lease),
            _ => Ask::Hit(hits),
        };
        self.call(replica, ask).await
    }

    async fn call(&mut self, replica: usize, ask: Ask) -> Option<Result<(), String>> {
        let (limiter, lease_time) = (
            &self.fleet.replicas[replica].limiter,
            self.lease_times[replica],
        );
        let (is_gated, leaves) = (one_in(&mut self.rng, 8), one_in(&mut self.rng, 8));
        let gate = is_gated.then(|| Descriptor::new([("gate", "shut")]));
        let request = Request::new("d", [descriptor(ask)].into_iter().chain(gate));
        let decision = match leaves {
            true => limiter.decide(&request).now_or_never(),
            false => Some(limiter.decide(&request).await),
        };
        // A take that finds no place in flight is decided by its second try.
        let now = self.fleet.timeline.now();
        let status = decision.map(|decision| decision.unwrap().statuses()[0].clone());
        let seen = status.as_ref().map(|status| status.retry_after());
        writeln!(
            self.trace,
            "{now} µs, replica {replica}: {ask:?}, gated {is_gated} -> {seen:?}"
        )
        .unwrap();

        let verdict = self.model.verdict(ask, now)?;
        let is_held_back = is_gated && self.stop_increment && lease_time.is_none();
        self.model.start_blocks(&verdict, now);
        match (ask, lease_time) {
            (Ask::Hit(hits), _) if verdict.is_refused || !is_held_back => {
                self.model.count(hits, &verdict, lease_time.is_some(), now);
            }
            (Ask::Take { lease, hits }, Some(time))
                if !verdict.is_refused && !is_gated && status.is_some() =>
            {
                self.model.take(lease, hits, now, time);
            }
            (Ask::Release(lease), _) => self.model.release(lease, now),
            _ => {}
        }

        let Some(wait) = seen else {
            return Some(Ok(()));
        };
        if wait.is_some() != verdict.is_refused {
            return Some(Err("the verdict is wrong".into()));
        }
        wait.map_or(Some(Ok(())), |wait| self.check_wait(ask, now, wait))
    }

    /// The wait is that for the hits alone. Where leases are in the way, it is at least a second.
    fn check_wait(&self, ask: Ask, now: Micros, wait: Duration) -> Option<Result<(), String>> {
        let is_refused_at = |time| Some(self.model.verdict_once_released(ask, time)?.is_refused);
        let end = now + wait.as_micros() as Micros;
        let never_passes = is_refused_at(now + 30 * 86_400 * SECOND)?;
        let awaits_release = end == now + SECOND && self.model.held(now).0 > 0;
        let is_exact =
            never_passes || (!is_refused_at(end)? && (awaits_release || is_refused_at(end - 1)?));
        Some(
            is_exact
                .then_some(())
                .ok_or_else(|| "the wait is wrong".into()),
        )
    }

    async fn check_held(&mut self, replica: usize) -> Result<(), String> {
        let (places, hits) = self.model.held(self.fleet.timeline.now());
        let mut expected = vec![hits; self.model.limits.len()];
        expected.extend(self.model.in_flight.map(|_| places));
        let held = self.usage(replica, CounterAction::Read).await;
        let is_right = held == expected;
        is_right
            .then_some(())
            .ok_or_else(|| format!("{held:?} is held, and not {expected:?}"))
    }

    async fn reset(&mut self, replica: usize) -> Result<(), String> {
        self.usage(replica, CounterAction::Reset).await;
        self.model.reset();
        self.trace += "reset\n";
        self.check_held(replica).await
    }

    /// What leases hold of each limit.
    async fn usage(&self, replica: usize, action: CounterAction) -> Vec<u64> {
        let request = Request::new("d", [descriptor(Ask::Hit(0))]);
        let deadline = Instant::now() + Duration::from_secs(60);
        let usage = admin::usage(
            &self.fleet.replicas[replica].limiter,
            &request,
            action,
            deadline,
        )
        .await;
        usage.unwrap()[0]
            .limits
            .iter()
            .map(|limit| limit.held)
            .collect()
    }
}

fn descriptor(ask: Ask) -> Descriptor {
    let leased = |lease: u8| Descriptor::new([("user", "a"), ("request", &lease.to_string())]);
    match ask {
        Ask::Hit(hits) => Descriptor::new([("user", "a")]).hits(hits),
        Ask::Take { lease, hits } => leased(lease).hits(hits),
        Ask::Release(lease) => leased(lease).refund(1),
    }
}

fn yaml(model: &Model, lease_time: Option<Micros>) -> String {
    let mut text = String::from("domain: d\ndescriptors:\n");
    text += "- {key: gate, rate_limit: {unit: hour, requests_per_unit: 0, algorithm: gcra}}\n";
    text += "- key: user\n";
    if let Some(time) = lease_time {
        writeln!(text, "  lease_key: request\n  lease_time: {time}us").unwrap();
    }
    text += "  rate_limits:\n";
    for limit in &model.limits {
        let lengths = limit
            .block_lengths
            .iter()
            .map(|length| format!("{length}us"));
        let lengths = Vec::from_iter(lengths).join(", ");
        writeln!(
            text,
            "  - {{{}, block_for: [{lengths}]}}",
            limit.spec.fields()
        )
        .unwrap();
    }
    if let Some(places) = model.in_flight {
        writeln!(text, "  - {{in_flight: {places}}}").unwrap();
    }
    text
}
