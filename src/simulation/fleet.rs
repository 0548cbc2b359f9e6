//! Plays a scenario on real limiters, and records what they answer.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::{
    exceptions,
    history::{Moment, Record, Reply, StatusSeen},
    network::Link,
    rules::yaml,
    scenario::{Action, Caller, Change, DescriptorSpec, OnFailure, Scenario, Step, Subject},
    shared_store::SharedStore,
    wall_clock::WallClock,
};
use crate::{
    Decision, Descriptor, FailureMode, Limiter, Request, Rules, Unit,
    clock::{Clock, Micros, SECOND, TimeSource},
    descriptor::Override,
    limiter::CounterAction,
    store::memory::Memory,
};

/// More than a run ever uses.
const MOST_KEYS: usize = 1_000;

/// The simulation's own time, which is the paused runtime's.
#[derive(Clone, Copy)]
pub struct Timeline(Instant);

impl Timeline {
    pub fn start() -> Self {
        Self(Instant::now())
    }

    pub fn now(self) -> Micros {
        self.0.elapsed().as_micros() as Micros
    }

    pub async fn reach(self, time: Micros) {
        if time > self.now() {
            sleep_until(self.0 + Duration::from_micros(time)).await;
        }
    }
}

struct ReplicaClock(Timeline, WallClock);

impl TimeSource for ReplicaClock {
    fn now(&self) -> Micros {
        self.1.reading(self.0.now())
    }

    fn steady(&self) -> Micros {
        self.0.now()
    }
}

/// Returns the records in the order that their calls began.
pub async fn play(scenario: Arc<Scenario>, store: SharedStore) -> Vec<Record> {
    let timeline = Timeline::start();
    let store = Arc::new(parking_lot::Mutex::new(store));
    let start = |replica| Arc::new(limiter(&scenario, replica, timeline, store.clone()));
    let limiters: Vec<_> = (0..scenario.setup.replicas).map(start).collect();
    let mut versions = vec![0; limiters.len()];
    let order = Arc::new(AtomicU64::new(0));

    let mut calls = Vec::new();
    for step in &scenario.steps {
        timeline.reach(step.at).await;
        let limiter = limiters[step.replica].clone();
        if let Action::Load(version) = step.action {
            limiter.set_rules(rules(&scenario, version));
            limiter.set_exceptions(exceptions::table(&scenario.versions[version]));
            versions[step.replica] = version;
            continue;
        }
        let (step, version, order) = (step.clone(), versions[step.replica], order.clone());
        let moment = move || Moment {
            at: timeline.now(),
            order: order.fetch_add(1, Relaxed),
        };
        calls.push(tokio::spawn(async move {
            let began = moment();
            let reply = perform(&limiter, &step).await;
            Record {
                step,
                version,
                began,
                replied: moment(),
                reply,
            }
        }));
        // Lets the call begin under the rules that are in force now.
        tokio::task::yield_now().await;
    }
    let mut records = Vec::new();
    for call in calls {
        records.push(call.await.unwrap());
    }
    // The links run in tasks of their own, whose panics would go unnoticed.
    assert!(store.lock().is_sound(), "the Lua has failed its comparison");
    records
}

pub fn rules(scenario: &Scenario, version: usize) -> Rules {
    Rules::from_yaml(&yaml(&scenario.versions[version])).unwrap()
}

pub fn limiter(
    scenario: &Arc<Scenario>,
    replica: usize,
    timeline: Timeline,
    store: Arc<parking_lot::Mutex<SharedStore>>,
) -> Limiter {
    let link = Link::start(scenario.clone(), replica, timeline, store);
    let clock = Clock::Other(Arc::new(ReplicaClock(
        timeline,
        scenario.replica_clock.clone(),
    )));
    let setup = scenario.setup;
    let failure_mode = match setup.on_failure {
        OnFailure::Error => FailureMode::Error,
        OnFailure::Allow => FailureMode::Allow,
        OnFailure::Deny => FailureMode::Deny,
        OnFailure::Local => FailureMode::Local { share: 0.5 },
    };
    Limiter::builder(rules(scenario, 0))
        .with_clock(clock)
        .shared_store(Arc::new(link), MOST_KEYS)
        .memory(|| Arc::new(Memory::new(MOST_KEYS)))
        .local_cache(if setup.cache { 1 << 16 } else { 0 })
        .stop_increment(setup.stop_increment)
        .failure_mode(failure_mode)
        .build()
}

async fn perform(limiter: &Limiter, step: &Step) -> Reply {
    match &step.action {
        Action::Call(descriptors, caller) => {
            let request = Request::new("d", descriptors.iter().map(descriptor));
            decide(limiter, &request, *caller).await
        }
        Action::Usage(subject) | Action::Reset(subject) => {
            let request = Request::new("d", [bare_descriptor(*subject)]);
            let action = match step.action {
                Action::Reset(_) => CounterAction::Reset,
                _ => CounterAction::Read,
            };
            let deadline = Instant::now() + Duration::from_secs(60);
            match limiter.usage(&request, action, deadline).await {
                Ok(usage) => Reply::Usage(usage[0].limits.iter().map(|it| it.used).collect()),
                Err(_) => Reply::Failed,
            }
        }
        Action::Load(_) => unreachable!("a load is no call"),
    }
}

async fn decide(limiter: &Limiter, request: &Request, caller: Caller) -> Reply {
    let decided = match caller {
        Caller::Waits => limiter.decide(request).await,
        Caller::WantsAnswerIn(time) => {
            let deadline = sleep(Duration::from_micros(time));
            limiter.decide_by(request, deadline, ()).await
        }
        Caller::LeavesAfter(time) => {
            match timeout(Duration::from_micros(time), limiter.decide(request)).await {
                Ok(decided) => decided,
                Err(_) => return Reply::Unheard,
            }
        }
    };
    decided.map_or(Reply::Failed, |decision| verdict(&decision))
}

fn verdict(decision: &Decision) -> Reply {
    let statuses = decision.statuses().iter().map(|status| StatusSeen {
        refused: status.is_over_limit(),
        remaining: status.remaining(),
    });
    Reply::Verdict {
        refused: decision.is_over_limit(),
        retry_after: decision
            .retry_after()
            .map(|wait| wait.as_micros() as Micros),
        statuses: statuses.collect(),
    }
}

fn bare_descriptor(Subject { rule, client }: Subject) -> Descriptor {
    Descriptor::new([(format!("r{rule}"), client.to_string())])
}

fn descriptor(spec: &DescriptorSpec) -> Descriptor {
    let mut descriptor = bare_descriptor(spec.subject);
    descriptor.limit = spec.own_limit.map(|limit| Override {
        requests: limit.requests as u32,
        unit: Some(if limit.window == SECOND {
            Unit::Second
        } else {
            Unit::Minute
        }),
        multiplier: None,
    });
    match spec.change {
        Change::Hit(addend) => descriptor.hits(addend),
        Change::Refund(amount) => descriptor.refund(amount),
        Change::Reset => unreachable!("only an operator resets"),
    }
}
