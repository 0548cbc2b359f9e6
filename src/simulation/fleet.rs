//! Plays a scenario on real limiters, and records what they answer.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until, timeout};

use super::{
    exceptions::edits_in,
    history::{Moment, Record, Reply, StatusSeen, UsageSeen},
    network::{MAIN_HOST, Network, PER_SECOND_HOST},
    redis::SHARDS,
    remains,
    rules::yaml,
    scenario::{
        Action, Caller, Change, Deployment, DescriptorSpec, OnFailure, Scenario, Step, Subject,
        Work,
    },
    wall_clock::WallClock,
};
use crate::{
    Decision, Descriptor, FailureMode, Limiter, Request, Rules, Unit,
    admin::{self, CounterAction, Follower, Registry, Storage},
    limiter::Purpose,
    model::{Clock, Micros, Override, SECOND, TimeSource},
    net::Address,
    store::{
        memory::Memory,
        node::NodeOptions,
        redis::{Connector, RedisOptions, ScriptKeys, Topology},
    },
    testing::Server,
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

    fn leads_store(&self) -> bool {
        false
    }
}

pub struct Replica {
    pub limiter: Arc<Limiter>,
    exceptions: Option<Arc<Registry>>,
    version: AtomicUsize,
}

pub struct Fleet {
    scenario: Arc<Scenario>,
    pub timeline: Timeline,
    pub network: Arc<Network>,
    pub replicas: Vec<Replica>,
    order: AtomicU64,
    records: Mutex<Vec<Record>>,
}

/// Returns the records in the order that their calls began, and what is wrong with the store's keys.
pub async fn play(scenario: Arc<Scenario>, twin: Option<&Server>) -> (Vec<Record>, Option<String>) {
    let fleet = Arc::new(Fleet::start(&scenario, twin, |_| rules(&scenario, 0)));
    let mut calls = Vec::new();
    for step in &scenario.steps {
        fleet.timeline.reach(step.at).await;
        if let Action::Load(version) = step.action {
            let replica = &fleet.replicas[step.replica];
            replica.limiter.set_rules(rules(&scenario, version));
            replica.version.store(version, Relaxed);
        } else {
            calls.push(tokio::spawn(fleet.clone().play_step(step.clone())));
            tokio::task::yield_now().await;
        }
    }
    for call in calls {
        call.await.unwrap();
    }
    let complaint = remains::check(&fleet, &scenario).await.err();
    let mut records = std::mem::take(&mut *fleet.records.lock());
    records.sort_by_key(|record| record.began);
    (records, complaint)
}

pub fn rules(scenario: &Scenario, version: usize) -> Rules {
    Rules::from_yaml(&yaml(&scenario.versions[version])).unwrap()
}

impl Fleet {
    pub fn start(
        scenario: &Arc<Scenario>,
        twin: Option<&Server>,
        mut rules_of: impl FnMut(usize) -> Rules,
    ) -> Self {
        // The product's own source, for jitter and the like.
        fastrand::seed(scenario.seed);
        let timeline = Timeline::start();
        let mut fleet = Self {
            scenario: scenario.clone(),
            timeline,
            network: Network::start(scenario.clone(), timeline, twin),
            replicas: Vec::new(),
            order: AtomicU64::new(0),
            records: Mutex::default(),
        };
        for index in 0..scenario.setup.replicas {
            let replica = fleet.start_replica(index, rules_of(index));
            fleet.replicas.push(replica);
        }
        fleet
    }

    fn start_replica(&self, index: usize, rules: Rules) -> Replica {
        let setup = self.scenario.setup;
        let clock = ReplicaClock(self.timeline, self.scenario.replica_clock.clone());
        let mut builder = Limiter::builder(rules)
            .with_clock(Clock::Other(Arc::new(clock)))
            .memory(|| Arc::new(Memory::new(MOST_KEYS)))
            .on_current_runtime()
            .local_cache(if setup.cache { 1 << 14 } else { 0 })
            .stop_increment(setup.stop_increment)
            .failure_mode(match setup.on_failure {
                OnFailure::Error => FailureMode::Error,
                OnFailure::Allow => FailureMode::Allow,
                OnFailure::Deny => FailureMode::Deny,
                OnFailure::Local => FailureMode::Local { share: 0.5 },
            });
        let mut storage = Storage::Memory;
        if setup.deployment != Deployment::Memory {
            let main = self.redis_options(index, MAIN_HOST);
            let has_second = setup.deployment == Deployment::TwoServers;
            let second = has_second.then(|| self.redis_options(index, PER_SECOND_HOST));
            let redis;
            (builder, redis) = builder.start_redis(&main, second.as_ref(), MOST_KEYS);
            storage = Storage::Redis(Box::new(redis.exception_table()));
        }
        let limiter = Arc::new(builder.build());
        let has_exceptions = !self.scenario.edits.is_empty();
        Replica {
            exceptions: has_exceptions.then(|| {
                let registry = Registry::new(limiter.clone(), storage);
                Follower::start(registry.clone(), true);
                registry
            }),
            limiter,
            version: AtomicUsize::new(0),
        }
    }

    fn redis_options(&self, replica: usize, host: &str) -> RedisOptions {
        let address = |port| Address::Tcp {
            host: host.into(),
            port,
        };
        let seeds = (1..=SHARDS as u16).map(address);
        RedisOptions {
            topology: match self.scenario.setup.deployment {
                Deployment::Cluster => Topology::Cluster(seeds.collect()),
                _ => Topology::Single(address(1)),
            },
            connector: Connector {
                dialler: self.network.dialler(replica),
                ..Connector::default()
            },
            node: NodeOptions::default(),
            key_prefix: String::new(),
            script_keys: ScriptKeys::Auto,
        }
    }

    async fn play_step(self: Arc<Self>, step: Step) {
        let mut reply = self.record(step.clone()).await;
        let (Action::Call(descriptors, _), Some(work)) = (&step.action, step.work) else {
            return;
        };
        let endings = endings(descriptors, work);
        if endings.is_empty() {
            return;
        }
        if work.retries && matches!(reply, Reply::Failed | Reply::Unheard) {
            let again = Action::Call(descriptors.clone(), Caller::Waits);
            reply = self.record(Step::new(step.at, work.ends_on, again)).await;
        }
        let was_served = matches!(reply, Reply::Verdict { refused: false, .. });
        if was_served || (work.always_releases && !matches!(reply, Reply::Unheard)) {
            self.timeline.reach(self.timeline.now() + work.length).await;
            let Action::Call(_, caller) = step.action else {
                return;
            };
            let ending = Action::Call(endings, if work.is_shed { Caller::IsShed } else { caller });
            self.record(Step::new(step.at, work.ends_on, ending)).await;
        }
    }

    pub async fn record(&self, step: Step) -> Reply {
        let moment = || Moment {
            at: self.timeline.now(),
            order: self.order.fetch_add(1, Relaxed),
        };
        let replica = &self.replicas[step.replica];
        let version = replica.version.load(Relaxed);
        let edits = edits_in(&replica.limiter.exception_table());
        let began = moment();
        let reply = self.perform(replica, &step.action).await;
        self.records.lock().push(Record {
            step,
            version,
            edits,
            began,
            replied: moment(),
            reply: reply.clone(),
        });
        reply
    }

    async fn perform(&self, replica: &Replica, action: &Action) -> Reply {
        match action {
            Action::Call(descriptors, caller) => {
                let request = Request::new("d", descriptors.iter().map(descriptor));
                decide(&replica.limiter, &request, *caller).await
            }
            Action::Usage(subject) => usage(&replica.limiter, *subject, CounterAction::Read).await,
            Action::Reset(subject) => usage(&replica.limiter, *subject, CounterAction::Reset).await,
            Action::Except(number) => {
                let edit = self.scenario.edits[*number];
                let request = Request::new("d", [Descriptor::new([entry(edit.subject)])]);
                let registry = replica.exceptions.as_ref().unwrap();
                let changed = match edit.grant {
                    Some(grant) => registry
                        .set(&request, &grant.order(*number))
                        .await
                        .map(drop),
                    None => registry.remove(&request).await.map(drop),
                };
                changed.map_or(Reply::Failed, |()| Reply::Done)
            }
            Action::Load(_) => unreachable!("a load is no call"),
        }
    }
}

/// The release of each take, and its true cost.
fn endings(descriptors: &[DescriptorSpec], work: Work) -> Vec<DescriptorSpec> {
    let mut endings = Vec::new();
    for spec in descriptors {
        if let Change::Take { lease, .. } = spec.change {
            let changes = work.true_cost.map(Change::Hit).into_iter();
            for change in changes.chain([Change::Release(lease)]) {
                endings.push(DescriptorSpec { change, ..*spec });
            }
        }
    }
    endings
}

async fn usage(limiter: &Limiter, subject: Subject, action: CounterAction) -> Reply {
    let request = Request::new("d", [Descriptor::new([entry(subject)])]);
    let deadline = Instant::now() + Duration::from_secs(60);
    let Ok(usages) = admin::usage(limiter, &request, action, deadline).await else {
        return Reply::Failed;
    };
    let limits = usages[0].limits.iter().map(|limit| UsageSeen {
        used: limit.used,
        held: limit.held,
    });
    Reply::Usage(limits.collect())
}

async fn decide(limiter: &Limiter, request: &Request, caller: Caller) -> Reply {
    let decided = match caller {
        Caller::Waits => limiter.decide(request).await,
        Caller::WantsAnswerIn(time) => {
            let deadline = Instant::now() + Duration::from_micros(time);
            let (active, plan) = limiter.plan(request, Purpose::Decide).unwrap();
            limiter.carry_out(&active, plan, Some(deadline), ()).await
        }
        Caller::IsShed => {
            let (active, plan) = limiter.plan(request, Purpose::Decide).unwrap();
            return limiter
                .shed(&active, plan)
                .map_or(Reply::Failed, |_| Reply::Banned);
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

fn entry(Subject { rule, client }: Subject) -> (String, String) {
    (format!("r{rule}"), client.to_string())
}

fn descriptor(spec: &DescriptorSpec) -> Descriptor {
    let mut entries = vec![entry(spec.subject)];
    if let Change::Take { lease, .. } | Change::Release(lease) = spec.change {
        entries.push(("request".into(), lease.to_string()));
    }
    let mut descriptor = Descriptor::new(entries);
    descriptor.limit = spec.override_limit.map(|limit| Override {
        requests: limit.requests as u32,
        unit: Some(if limit.window == SECOND {
            Unit::Second
        } else {
            Unit::Minute
        }),
        multiplier: None,
    });
    match spec.change {
        Change::Hit(hits) | Change::Take { hits, .. } => descriptor.hits(hits),
        Change::Release(_) => descriptor.refund(1),
        Change::Refund(amount) => descriptor.refund(amount),
        Change::Reset => unreachable!("only an operator resets"),
    }
}
