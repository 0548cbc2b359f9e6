//! Draws everything that happens in one run from a seed.

use fastrand::Rng;

use super::{
    MILLISECOND,
    exceptions::ExceptionSpec,
    one_in, pick,
    rules::{LimitSpec, RuleSpec},
    wall_clock::{Span, WallClock},
};
use crate::clock::{Micros, SECOND};

const BEFORE_MIDNIGHT_IN_TOKYO: Micros = (15 * 3_600 - 8) * SECOND;
const ACTIONS: usize = 120;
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

#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub replicas: usize,
    pub cache: bool,
    pub stop_increment: bool,
    pub on_failure: OnFailure,
    /// The longest that a message takes to or from the store.
    pub longest_delay: Micros,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FaultKind {
    /// Charges wait, and then go through.
    Pause,
    /// Charges fail at once, uncounted.
    Refuse,
    LoseCharges,
    LoseReplies,
}

/// A fault on one replica's link to the store.
#[derive(Clone, Copy, Debug)]
pub struct Fault {
    pub replica: usize,
    pub kind: FaultKind,
    pub span: Span,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    Hit(u64),
    Refund(u64),
    Reset,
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
    pub own_limit: Option<LimitSpec>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Caller {
    Waits,
    WantsAnswerIn(Micros),
    LeavesAfter(Micros),
}

#[derive(Clone, Debug)]
pub enum Action {
    Call(Vec<DescriptorSpec>, Caller),
    Usage(Subject),
    Reset(Subject),
    /// The replica loads this version of the rules.
    Load(usize),
}

#[derive(Clone, Debug)]
pub struct Step {
    pub at: Micros,
    pub replica: usize,
    pub action: Action,
}

pub struct Scenario {
    pub setup: Setup,
    /// Every replica starts with the first.
    pub versions: Vec<Vec<RuleSpec>>,
    pub replica_clock: WallClock,
    pub store_clock: WallClock,
    pub faults: Vec<Fault>,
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

impl Scenario {
    pub fn draw(seed: u64) -> Self {
        let rng = &mut Rng::with_seed(seed);
        let mut scenario = Self::without_steps(rng);
        let troubles = Troubles {
            edits: one_in(rng, 3),
            exceptions: one_in(rng, 4),
            faults: one_in(rng, 3),
            clock_steps: one_in(rng, 6),
            impatience: one_in(rng, 3),
            refunds: rng.bool(),
            overrides: one_in(rng, 5),
        };
        let pace = pick(rng, [30, 150, 600, 4_000]);
        let mut now = 0;
        for _ in 0..ACTIONS {
            now += MILLISECOND
                * match rng.u8(..40) {
                    0..8 => 0,
                    8 => rng.u64(..30 * pace),
                    _ => rng.u64(..2 * pace),
                };
            scenario.add_trouble(rng, &troubles, now);
            let action = scenario.draw_action(rng, &troubles);
            scenario.steps.push(Step {
                at: now,
                replica: rng.usize(..scenario.setup.replicas),
                action,
            });
        }
        scenario.steps.sort_by_key(|step| step.at);
        scenario
    }

    /// Replicas on one clock, whose links have no delay and no fault.
    pub fn calm(rng: &mut Rng) -> Self {
        let mut scenario = Self::without_steps(rng);
        scenario.setup.longest_delay = 0;
        scenario.store_clock = scenario.replica_clock.clone();
        scenario
    }

    fn without_steps(rng: &mut Rng) -> Self {
        use OnFailure::{Allow, Deny, Error, Local};
        let setup = Setup {
            replicas: rng.usize(1..=3),
            cache: rng.bool(),
            stop_increment: rng.bool(),
            on_failure: pick(rng, [Error, Allow, Deny, Local]),
            longest_delay: pick(rng, [0, 0, 2, 12]) * MILLISECOND,
        };
        let may_sync = one_in(rng, 3);
        let rules = (0..rng.usize(1..=3)).map(|index| RuleSpec::draw(rng, index, may_sync));
        let versions = vec![rules.collect()];
        let replica_clock = WallClock {
            start: NEW_YEAR + pick(rng, [0, 59_000_000, 17_345_678, BEFORE_MIDNIGHT_IN_TOKYO]),
            steps: Vec::new(),
        };
        let mut store_clock = replica_clock.clone();
        store_clock.start += pick(rng, [0, 0, 0, 0, 700_000, 7_230_400_000]);
        Self {
            setup,
            versions,
            replica_clock,
            store_clock,
            faults: Vec::new(),
            steps: Vec::new(),
        }
    }

    fn add_trouble(&mut self, rng: &mut Rng, troubles: &Troubles, now: Micros) {
        if troubles.edits && one_in(rng, 30) {
            self.add_edit(rng, now, RuleSpec::edit);
        }
        if troubles.exceptions && one_in(rng, 20) {
            self.add_edit(rng, now, |rule, rng| {
                rule.exception = (!one_in(rng, 4)).then(|| ExceptionSpec::draw(rng, rule));
            });
        }
        let is_calm = self.faults.iter().all(|fault| fault.span.to < now);
        if troubles.faults && is_calm && one_in(rng, 15) {
            use FaultKind::{LoseCharges, LoseReplies, Pause, Refuse};
            let length = pick(rng, [30, 300, 300, 2_000, 9_000]) * MILLISECOND;
            self.faults.push(Fault {
                replica: rng.usize(..self.setup.replicas),
                kind: pick(
                    rng,
                    [Pause, Pause, Refuse, Refuse, LoseCharges, LoseReplies],
                ),
                span: Span {
                    from: now,
                    to: now + length,
                },
            });
        }
        if troubles.clock_steps && one_in(rng, 60) {
            let clock = if rng.bool() {
                &mut self.store_clock
            } else {
                &mut self.replica_clock
            };
            clock.add_step(rng, now);
        }
    }

    fn add_edit(&mut self, rng: &mut Rng, now: Micros, edit: fn(&mut RuleSpec, &mut Rng)) {
        let mut rules = self.versions.last().unwrap().clone();
        let edited = rng.usize(..rules.len());
        edit(&mut rules[edited], rng);
        self.versions.push(rules);
        for replica in 0..self.setup.replicas {
            self.steps.push(Step {
                at: now + pick(rng, [0, 1, 10]) * SECOND,
                replica,
                action: Action::Load(self.versions.len() - 1),
            });
        }
    }

    fn draw_action(&self, rng: &mut Rng, troubles: &Troubles) -> Action {
        let mut rules: Vec<_> = (0..self.versions[0].len()).collect();
        rng.shuffle(&mut rules);
        rules.truncate(rng.usize(1..=rules.len()));
        let subject = |rng: &mut Rng, rule| Subject {
            rule,
            client: u8::from(one_in(rng, 6)),
        };
        match rng.u8(..60) {
            0 if troubles.refunds => return Action::Reset(subject(rng, rules[0])),
            1..=6 => return Action::Usage(subject(rng, rules[0])),
            _ => {}
        }

        let descriptors = rules.iter().map(|rule| DescriptorSpec {
            subject: subject(rng, *rule),
            change: match rng.u8(..20) {
                0 | 1 if troubles.refunds => Change::Refund(pick(rng, [1, 2, 5, 40])),
                2 => Change::Hit(0),
                3..=6 => Change::Hit(pick(rng, [2, 3, 5, 40])),
                _ => Change::Hit(1),
            },
            own_limit: (troubles.overrides && one_in(rng, 4))
                .then(|| LimitSpec::draw_override(rng)),
        });
        let descriptors = descriptors.collect();
        let caller = match rng.u8(..4) {
            0 if troubles.impatience => Caller::WantsAnswerIn(13 * MILLISECOND),
            1 if troubles.impatience => Caller::LeavesAfter(rng.u64(1..20) * MILLISECOND),
            _ => Caller::Waits,
        };
        Action::Call(descriptors, caller)
    }
}
