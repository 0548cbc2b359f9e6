//! Draws everything that happens in one run from a seed.

use fastrand::Rng;

use super::{
    MILLISECOND,
    exceptions::Edit,
    faults::Fault,
    one_in, pick,
    rules::{Features, LimitSpec, RuleSpec},
    wall_clock::WallClock,
};
use crate::model::{Micros, SECOND};

const BEFORE_MIDNIGHT_IN_TOKYO: Micros = (15 * 3_600 - 8) * SECOND;
const ACTIONS: usize = 120;
/// By then the replicas have connected.
pub const FIRST_STEP: Micros = SECOND;
/// 2026-01-01T00:00:00Z.
const NEW_YEAR: Micros = 1_767_225_600 * SECOND;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OnFailure {
    Error,
    Allow,
    Deny,
    /// At a share of one half.
    Local,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Deployment {
    /// One replica, with no Redis.
    Memory,
    Single,
    /// One more for the limits by the second.
    TwoServers,
    Cluster,
    Proxy,
}

/// What Redis lets the replicas do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rights {
    All,
    NoTime,
    /// Only the commands that the reference needs.
    Reference,
}

#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub deployment: Deployment,
    pub rights: Rights,
    pub replicas: usize,
    pub cache: bool,
    pub stop_increment: bool,
    pub on_failure: OnFailure,
    /// The longest that a message takes to or from the store.
    pub longest_delay: Micros,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    Hit(u64),
    Refund(u64),
    Reset,
    Take { lease: u16, hits: u64 },
    Release(u16),
}

/// The client of one rule.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Subject {
    pub rule: usize,
    pub client: u8,
}

#[derive(Clone, Debug)]
pub struct DescriptorSpec {
    pub subject: Subject,
    pub change: Change,
    pub override_limit: Option<LimitSpec>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Caller {
    Waits,
    WantsAnswerIn(Micros),
    LeavesAfter(Micros),
    /// The replica has no room for its call.
    IsShed,
}

#[derive(Clone, Debug)]
pub enum Action {
    Call(Vec<DescriptorSpec>, Caller),
    Usage(Subject),
    Reset(Subject),
    /// The replica loads this version of the rules.
    Load(usize),
    /// An operator makes this edit of the exceptions.
    Except(usize),
}

/// What follows a call that takes leases.
#[derive(Clone, Copy, Debug)]
pub struct Work {
    /// A call that got no verdict is made again, with the same leases.
    pub retries: bool,
    pub length: Micros,
    /// The replica that is sent the releases.
    pub ends_on: usize,
    pub true_cost: Option<u64>,
    /// Envoy sends them even for a request that was not served, unless it has left.
    pub always_releases: bool,
    /// The call with the releases is shed.
    pub is_shed: bool,
}

#[derive(Clone, Debug)]
pub struct Step {
    pub at: Micros,
    pub replica: usize,
    pub action: Action,
    pub work: Option<Work>,
}

impl Step {
    pub fn new(at: Micros, replica: usize, action: Action) -> Self {
        Self {
            at,
            replica,
            action,
            work: None,
        }
    }
}

pub struct Scenario {
    pub seed: u64,
    pub setup: Setup,
    /// Every replica starts with the first.
    pub versions: Vec<Vec<RuleSpec>>,
    pub replica_clock: WallClock,
    pub store_clock: WallClock,
    pub faults: Vec<Fault>,
    pub edits: Vec<Edit>,
    pub steps: Vec<Step>,
}

/// The kinds of trouble that one run has. Most runs have few, so the judge's bounds stay tight.
struct Troubles {
    edits: bool,
    exceptions: bool,
    faults: bool,
    clock_steps: bool,
    impatience: bool,
    refunds: bool,
    overrides: bool,
}

impl Setup {
    fn draw(rng: &mut Rng) -> Self {
        use Deployment::{Cluster, Memory, Proxy, Single, TwoServers};
        use OnFailure::{Allow, Deny, Error, Local};
        let deployments = [
            Memory, Single, Single, Single, TwoServers, Cluster, Cluster, Proxy,
        ];
        let deployment = pick(rng, deployments);
        let is_shared = deployment != Memory;
        Self {
            deployment,
            rights: match rng.u8(..12) {
                0 if is_shared => Rights::NoTime,
                1 if deployment == Single => Rights::Reference,
                _ => Rights::All,
            },
            replicas: if is_shared { rng.usize(1..=3) } else { 1 },
            cache: rng.bool(),
            stop_increment: rng.bool(),
            on_failure: pick(rng, [Error, Allow, Deny, Local]),
            longest_delay: pick(rng, [0, 0, 2, 6]) * MILLISECOND * u64::from(is_shared),
        }
    }
}

impl Scenario {
    pub fn draw(seed: u64) -> Self {
        let rng = &mut Rng::with_seed(seed);
        let mut scenario = Self::without_steps(seed, rng);
        let setup = scenario.setup;
        let is_shared = setup.deployment != Deployment::Memory;
        let has_rights = setup.rights != Rights::Reference;
        let pace = pick(rng, [30, 30, 150, 150, 600, 600, 4_000]);
        // Exceptions and synced counts are polled, which would take most of a slow run's time.
        let is_slow = pace > 1_000;
        let troubles = Troubles {
            edits: one_in(rng, 3),
            exceptions: one_in(rng, 3) && has_rights && !is_slow,
            faults: rng.bool() && is_shared,
            clock_steps: one_in(rng, 6),
            impatience: one_in(rng, 3),
            refunds: rng.bool() && has_rights,
            overrides: one_in(rng, 5),
        };
        let features = Features {
            only_plain: !has_rights,
            sync: one_in(rng, 4) && is_shared && !is_slow,
            served: one_in(rng, 3),
            leases: one_in(rng, 3) && has_rights,
            block: one_in(rng, 4).then(|| pick(rng, [1, 3, 20]) * SECOND),
        };
        let rules = (0..rng.usize(1..=3)).map(|index| RuleSpec::draw(rng, index, features));
        scenario.versions.push(rules.collect());

        let mut now = FIRST_STEP;
        for number in 0..ACTIONS as u16 {
            now += MILLISECOND
                * match rng.u8(..40) {
                    0..8 => 0,
                    8 => rng.u64(..30 * pace),
                    _ => rng.u64(..2 * pace),
                };
            scenario.add_trouble(rng, &troubles, now);
            let action = scenario.draw_action(rng, &troubles, number);
            let work = Work {
                retries: rng.bool(),
                length: rng.u64(..8 * pace) * MILLISECOND,
                ends_on: rng.usize(..setup.replicas),
                true_cost: rng.bool().then(|| rng.u64(1..4)),
                always_releases: rng.bool(),
                is_shed: troubles.impatience && one_in(rng, 8),
            };
            scenario.steps.push(Step {
                work: features.leases.then_some(work),
                ..Step::new(now, rng.usize(..setup.replicas), action)
            });
        }
        scenario.steps.sort_by_key(|step| step.at);
        scenario
    }

    /// The same run, in which each version of the rules adds, changes and removes trial limits.
    pub fn with_trials(mut self) -> Self {
        let rng = &mut Rng::with_seed(!self.seed);
        for rule in self.versions.iter_mut().flatten() {
            rule.draw_trial(rng);
        }
        self
    }

    pub fn one_step_at_a_time(mut self) -> Self {
        for (number, step) in (0..).zip(&mut self.steps) {
            step.at += number * MILLISECOND;
        }
        self
    }

    /// Whether its replies follow from its steps alone, and not from when each byte is sent.
    pub fn is_exact(&self) -> bool {
        let has_sync = self.versions[0].iter().any(|it| it.sync_interval.is_some());
        self.setup.longest_delay == 0 && self.faults.is_empty() && !has_sync
    }

    /// Replicas on one clock, whose links have no delay and no fault.
    pub fn calm(seed: u64, rng: &mut Rng) -> Self {
        let mut scenario = Self::without_steps(seed, rng);
        scenario.setup.longest_delay = 0;
        scenario.setup.rights = Rights::All;
        scenario.store_clock = scenario.replica_clock.clone();
        scenario
    }

    fn without_steps(seed: u64, rng: &mut Rng) -> Self {
        let setup = Setup::draw(rng);
        let replica_clock = WallClock {
            start: NEW_YEAR + pick(rng, [0, 58_000_000, 17_345_678, BEFORE_MIDNIGHT_IN_TOKYO]),
            steps: Vec::new(),
        };
        let mut store_clock = replica_clock.clone();
        if setup.deployment != Deployment::Memory {
            store_clock.start += pick(rng, [0, 0, 0, 0, 700_000, 7_230_400_000]);
        }
        Self {
            seed,
            setup,
            versions: Vec::new(),
            replica_clock,
            store_clock,
            faults: Vec::new(),
            edits: Vec::new(),
            steps: Vec::new(),
        }
    }

    fn add_trouble(&mut self, rng: &mut Rng, troubles: &Troubles, now: Micros) {
        if troubles.edits && one_in(rng, 30) {
            self.add_version(rng, now);
        }
        if troubles.exceptions && one_in(rng, 15) {
            let rules = self.versions.last().unwrap();
            let rule = rng.usize(..rules.len());
            let subject = Subject::draw(rng, rule);
            let action = Action::Except(self.edits.len());
            self.edits.push(Edit::draw(rng, subject, &rules[rule]));
            let replica = rng.usize(..self.setup.replicas);
            self.steps.push(Step::new(now, replica, action));
        }
        let is_calm = self.faults.iter().all(|it| it.felt().to + SECOND < now);
        if troubles.faults && is_calm && one_in(rng, 12) {
            let fault = Fault::draw(rng, self, now);
            self.faults.push(fault);
        }
        if troubles.clock_steps && one_in(rng, 60) {
            if self.setup.deployment == Deployment::Memory {
                self.replica_clock.add_step(rng, now);
                self.store_clock = self.replica_clock.clone();
            } else if rng.bool() {
                self.store_clock.add_step(rng, now);
            } else {
                self.replica_clock.add_step(rng, now);
            }
        }
    }

    fn add_version(&mut self, rng: &mut Rng, now: Micros) {
        let mut rules = self.versions.last().unwrap().clone();
        let edited = rng.usize(..rules.len());
        rules[edited].edit(rng);
        self.versions.push(rules);
        for replica in 0..self.setup.replicas {
            let at = now + pick(rng, [0, 1, 10]) * SECOND;
            let action = Action::Load(self.versions.len() - 1);
            self.steps.push(Step::new(at, replica, action));
        }
    }

    /// Any lease that it takes is named `lease`.
    fn draw_action(&self, rng: &mut Rng, troubles: &Troubles, lease: u16) -> Action {
        let mut rules: Vec<_> = (0..self.versions[0].len()).collect();
        rng.shuffle(&mut rules);
        rules.truncate(rng.usize(1..=rules.len()));
        match rng.u8(..60) {
            0 if troubles.refunds => return Action::Reset(Subject::draw(rng, rules[0])),
            1..=6 => return Action::Usage(Subject::draw(rng, rules[0])),
            _ => {}
        }

        let descriptors = rules.iter().map(|rule| {
            let is_leased = self.versions[0][*rule].lease_time.is_some();
            let hits = match rng.u8(..18) {
                0 => 0,
                1..=4 => pick(rng, [2, 3, 5, 40]),
                _ => 1,
            };
            DescriptorSpec {
                subject: Subject::draw(rng, *rule),
                change: match rng.u8(..10) {
                    0 if troubles.refunds => Change::Refund(pick(rng, [1, 2, 5, 40])),
                    2.. if is_leased => Change::Take { lease, hits },
                    _ => Change::Hit(hits),
                },
                override_limit: (troubles.overrides && !is_leased && one_in(rng, 4))
                    .then(|| LimitSpec::draw_override(rng)),
            }
        });
        let descriptors = descriptors.collect();
        let caller = match rng.u8(..4) {
            0 if troubles.impatience => Caller::WantsAnswerIn(13 * MILLISECOND),
            1 if troubles.impatience => Caller::LeavesAfter(rng.u64(1..20) * MILLISECOND),
            2 if troubles.impatience && one_in(rng, 3) => Caller::IsShed,
            _ => Caller::Waits,
        };
        Action::Call(descriptors, caller)
    }
}

impl Subject {
    fn draw(rng: &mut Rng, rule: usize) -> Self {
        let client = u8::from(one_in(rng, 6));
        Self { rule, client }
    }
}
