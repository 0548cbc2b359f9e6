//! What was asked and answered in a run, and what the manual makes of each descriptor.

use std::fmt;

use super::{
    MILLISECOND,
    exceptions::Grant,
    rules::{Kind, LimitSpec, RuleSpec},
    scenario::{
        Action, Caller, Change, Deployment, DescriptorSpec, Rights, Scenario, Step, Subject,
    },
    wall_clock::Span,
};
use crate::model::{Micros, SECOND};

/// How long a release or an undo that has failed waits to be sent again.
const RESEND_PAUSE: Micros = 250 * MILLISECOND;

/// Orders what happens within one millisecond, too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment {
    pub at: Micros,
    pub order: u64,
}

impl Moment {
    pub fn end_of(at: Micros) -> Self {
        Self {
            at,
            order: u64::MAX,
        }
    }
}

#[derive(Clone, Debug)]
pub struct StatusSeen {
    pub refused: bool,
    pub remaining: Option<u64>,
}

#[derive(Clone, Copy, Debug)]
pub struct UsageSeen {
    pub used: u64,
    pub held: u64,
}

#[derive(Clone, Debug)]
pub enum Reply {
    Verdict {
        refused: bool,
        retry_after: Option<Micros>,
        statuses: Vec<StatusSeen>,
    },
    /// What each limit has in use.
    Usage(Vec<UsageSeen>),
    /// An edit of the exceptions is confirmed.
    Done,
    Failed,
    /// It was shed, and refused all the same.
    Banned,
    /// The caller has left.
    Unheard,
}

#[derive(Clone, Debug)]
pub struct Record {
    pub step: Step,
    /// Of the rules in force on its replica.
    pub version: usize,
    /// Those whose exceptions were in force there.
    pub edits: Vec<usize>,
    pub began: Moment,
    pub replied: Moment,
    pub reply: Reply,
}

impl Record {
    pub fn edit_for(&self, scenario: &Scenario, subject: Subject) -> Option<usize> {
        let mut edits = self.edits.iter().copied();
        edits.find(|edit| scenario.edits[*edit].subject == subject)
    }
}

/// How a call fared with the store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Answered,
    /// It reached the store, but only after its caller had left or had been given a verdict.
    Late,
    /// The link refused it.
    Unsent,
    /// Only its releases and true costs go to the store.
    Shed,
    Unknown,
}

/// Which of a client's keys a rule is counted in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Home {
    pub plain: bool,
    pub in_second_redis: bool,
}

/// A descriptor, with the limits that count it.
#[derive(Clone, Debug)]
pub struct Matched {
    /// Its place in the request.
    pub position: usize,
    pub subject: Subject,
    pub change: Change,
    pub home: Home,
    /// Without the limits that another rule of the request replaces.
    pub rule: RuleSpec,
    /// Whether it is over, where an exception alone says so. It then has no limits.
    pub decreed: Option<bool>,
    pub grant: Option<Grant>,
}

impl Matched {
    pub fn addend(&self) -> u64 {
        match self.change {
            Change::Hit(hits) | Change::Take { hits, .. } => hits,
            Change::Refund(_) | Change::Reset | Change::Release(_) => 0,
        }
    }

    pub fn can_be_refused(&self) -> bool {
        matches!(self.change, Change::Hit(_) | Change::Take { .. })
    }

    /// What it asks of a limit, if that limit can refuse it.
    pub fn asked(&self, limit: &LimitSpec) -> Option<u64> {
        match (limit.kind, self.change) {
            (Kind::InFlight, Change::Take { .. }) => Some(1),
            (Kind::InFlight, _) => None,
            _ => self.can_be_refused().then(|| self.addend()),
        }
    }

    /// On a rule with leases, a hit is the cost of work that has been done.
    pub fn is_true_cost(&self) -> bool {
        self.rule.lease_time.is_some() && matches!(self.change, Change::Hit(_))
    }

    pub fn is_synced(&self) -> bool {
        self.rule.sync_interval.is_some()
    }

    pub fn refuses(&self, limit: &LimitSpec, used: u64) -> bool {
        self.asked(limit)
            .is_some_and(|asked| used + asked > limit.capacity)
    }
}

/// A record, read in the light of its scenario.
pub struct Call<'a> {
    pub record: &'a Record,
    pub replica: usize,
    pub began: Moment,
    /// By when the store has applied all that it ever will.
    pub settled: Moment,
    /// By when it also has what the replica sends after a verdict: undos, and hits given back.
    pub finished: Moment,
    pub fate: Fate,
    pub is_alone: bool,
    /// Its counts may have changed between its read and its charge.
    pub may_be_overtaken: bool,
    pub descriptors: Vec<Matched>,
}

impl<'a> Call<'a> {
    /// `records` are in the order that their calls began.
    pub fn all(scenario: &Scenario, records: &'a [Record]) -> Vec<Self> {
        let mut calls: Vec<_> = records.iter().map(|it| Self::new(scenario, it)).collect();
        let mut busy_until = Moment { at: 0, order: 0 };
        for index in 0..calls.len() {
            let next = calls.get(index + 1).map(|next| next.began);
            let call = &mut calls[index];
            call.is_alone = busy_until <= call.began && next.is_none_or(|it| call.settled < it);
            call.may_be_overtaken = !call.is_atomic(scenario) && call.may_race(scenario);
            busy_until = busy_until.max(match call.may_be_overtaken {
                true => call.finished,
                false => call.settled,
            });
        }
        calls
    }

    fn new(scenario: &Scenario, record: &'a Record) -> Self {
        let (replica, began) = (record.step.replica, record.began.at);
        let was_cut_short = match (&record.step.action, &record.reply) {
            (_, Reply::Unheard) | (Action::Call(_, Caller::IsShed), _) => true,
            (Action::Call(_, Caller::WantsAnswerIn(time)), _) => record.replied.at >= began + time,
            _ => false,
        };
        let until = |to| Span { from: began, to };
        let heard = until(record.replied.at);
        let mut faults = scenario.faults_during(replica, heard);
        let is_unsent = !was_cut_short && faults.any(|fault| fault.turns_away(heard));
        let mut settled = record.replied;
        if was_cut_short || (scenario.may_lose(replica, heard) && !is_unsent) {
            let calm = scenario.calm_for(replica, began, scenario.transit());
            settled = Moment::end_of(calm.max(heard.to));
        }
        let fate = match scenario.may_lose(replica, until(settled.at)) {
            _ if matches!(record.step.action, Action::Call(_, Caller::IsShed)) => Fate::Shed,
            _ if is_unsent => Fate::Unsent,
            false if !was_cut_short => Fate::Answered,
            false if settled.at - began < SECOND => Fate::Late,
            _ => Fate::Unknown,
        };
        let mut finished = scenario.calm_for(replica, settled.at, scenario.transit());
        if scenario.may_lose(replica, until(finished)) {
            finished = scenario.calm_for(replica, finished, RESEND_PAUSE);
        }
        Self {
            record,
            replica,
            began: record.began,
            settled,
            finished: Moment::end_of(finished),
            fate,
            is_alone: false,
            may_be_overtaken: false,
            descriptors: match_all(scenario, record),
        }
    }

    /// Whether the manual promises that the request is one step.
    fn is_atomic(&self, scenario: &Scenario) -> bool {
        let setup = scenario.setup;
        let so_far = Span {
            from: 0,
            to: self.settled.at,
        };
        // A server that hangs up on the question of what it is, is taken for a proxy.
        let is_known_single = setup.deployment == Deployment::Single
            && setup.rights != Rights::Reference
            && !scenario.may_lose(self.replica, so_far);
        let has_synced_rule = self.descriptors.iter().any(Matched::is_synced);
        (setup.deployment == Deployment::Memory || is_known_single) && !has_synced_rule
    }

    fn may_race(&self, scenario: &Scenario) -> bool {
        let mut rules = scenario.versions[0].iter();
        self.descriptors.len() > 1
            && (!self.is_alone
                || rules.any(|rule| rule.sync_interval.is_some())
                || scenario.store_clock.has_stepped(self.settled.at))
    }

    /// By when the store has the release at this place in the request.
    pub fn released_by(&self, position: usize) -> Moment {
        let mut counted = self.descriptors.iter().filter(|it| it.decreed.is_none());
        match self.fate == Fate::Answered && counted.any(|it| it.position == position) {
            true => self.settled,
            false => self.finished,
        }
    }

    pub fn span(&self) -> Span {
        Span {
            from: self.began.at,
            to: self.settled.at,
        }
    }

    pub fn is_request(&self) -> bool {
        matches!(self.record.step.action, Action::Call(..))
    }

    pub fn status(&self, descriptor: &Matched) -> Option<&StatusSeen> {
        match &self.record.reply {
            Reply::Verdict { statuses, .. } => Some(&statuses[descriptor.position]),
            _ => None,
        }
    }
}

fn match_all(scenario: &Scenario, record: &Record) -> Vec<Matched> {
    let (rules, action) = (&scenario.versions[record.version], &record.step.action);
    let alone = |subject: &Subject, change| {
        vec![DescriptorSpec {
            subject: *subject,
            change,
            override_limit: None,
        }]
    };
    let descriptors = match action {
        Action::Call(descriptors, _) => descriptors.clone(),
        Action::Usage(subject) => alone(subject, Change::Hit(0)),
        Action::Reset(subject) => alone(subject, Change::Reset),
        Action::Load(_) | Action::Except(_) => Vec::new(),
    };
    let grant_of = |subject: Subject| {
        let grant = scenario.edits[record.edit_for(scenario, subject)?].grant;
        rules[subject.rule].fitting(grant)
    };
    let own_rule = |spec: &DescriptorSpec| {
        rules[spec.subject.rule].for_client(grant_of(spec.subject), spec.override_limit)
    };
    let by_rule = descriptors.iter().filter(|spec| own_rule(spec).is_some());
    let replaced: Vec<_> = by_rule
        .filter_map(|spec| rules[spec.subject.rule].replaces)
        .collect();

    let mut matched = Vec::new();
    for (position, spec) in descriptors.iter().enumerate() {
        let own = own_rule(spec);
        let is_replaced = own.is_some() && replaced.contains(&spec.subject.rule);
        let mut rule = own.unwrap_or_else(|| RuleSpec::of_override(spec.override_limit.unwrap()));
        let has_second_redis = scenario.setup.deployment == Deployment::TwoServers;
        let home = Home {
            plain: rule.is_plain(),
            in_second_redis: has_second_redis && rule.is_by_the_second(),
        };
        if is_replaced {
            rule.limits.remove(0);
        }
        if rule.limits.is_empty() {
            continue;
        }
        let grant = grant_of(spec.subject);
        let decreed = match (grant, action, spec.change) {
            (Some(Grant::Exempt), Action::Call(..) | Action::Usage(_), _) => Some(false),
            (Some(Grant::Ban), Action::Call(..), Change::Hit(_) | Change::Take { .. }) => {
                Some(true)
            }
            _ => None,
        };
        if decreed.is_some() {
            rule.limits.clear();
        }
        // An operator always asks the store.
        if decreed.is_some() || !matches!(action, Action::Call(..)) {
            rule.sync_interval = None;
        }
        matched.push(Matched {
            position,
            subject: spec.subject,
            change: spec.change,
            home,
            rule,
            decreed,
            grant,
        });
    }
    matched
}

/// One line of a trace.
impl fmt::Display for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (began, replied) = (self.began.at / MILLISECOND, self.replied.at / MILLISECOND);
        let (replica, version) = (self.step.replica, self.version);
        write!(
            f,
            "{began}..{replied} ms, replica {replica}, rules {version}, edits {:?}:",
            self.edits
        )?;
        match &self.step.action {
            Action::Call(descriptors, caller) => {
                for spec in descriptors {
                    let Subject { rule, client } = spec.subject;
                    write!(f, " r{rule}={client} {:?}", spec.change)?;
                    if let Some(limit) = spec.override_limit {
                        write!(f, " @{}/{}s", limit.requests, limit.window / SECOND)?;
                    }
                }
                write!(f, ", {caller:?}")?;
            }
            other => write!(f, " {other:?}")?,
        }
        match &self.reply {
            Reply::Verdict {
                retry_after,
                statuses,
                ..
            } => {
                let mark = |status: &StatusSeen| match (status.refused, status.remaining) {
                    (true, _) => "refused".to_owned(),
                    (false, Some(remaining)) => format!("{remaining} left"),
                    (false, None) => "ok".to_owned(),
                };
                let marks: Vec<_> = statuses.iter().map(mark).collect();
                write!(f, " -> {}; retry after {retry_after:?}", marks.join(", "))
            }
            other => write!(f, " -> {other:?}"),
        }
    }
}
