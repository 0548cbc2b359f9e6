//! What was asked and answered in a run, and what the manual makes of each descriptor.

use std::fmt;

use super::{
    MILLISECOND,
    exceptions::Grant,
    rules::{LimitSpec, RuleSpec},
    scenario::{Action, Caller, Change, DescriptorSpec, FaultKind, Scenario, Step, Subject},
    wall_clock::Span,
};
use crate::clock::{Micros, SECOND};

/// A call reads, perhaps checks a cached refusal, and charges: three round trips.
const MESSAGES_PER_CALL: u64 = 6;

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

#[derive(Clone, Debug)]
pub enum Reply {
    Verdict {
        refused: bool,
        retry_after: Option<Micros>,
        statuses: Vec<StatusSeen>,
    },
    /// What each limit has in use.
    Usage(Vec<u64>),
    Failed,
    /// The caller has left.
    Unheard,
}

#[derive(Clone, Debug)]
pub struct Record {
    pub step: Step,
    /// Of the rules in force on its replica.
    pub version: usize,
    pub began: Moment,
    pub replied: Moment,
    pub reply: Reply,
}

/// How a call fared with the store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Answered,
    /// It reached the store, but only after its caller had left or had been given a verdict.
    Late,
    /// The link refused it.
    Unsent,
    Unknown,
}

/// A descriptor, with the limits that count it.
#[derive(Clone, Debug)]
pub struct Matched {
    /// Its place in the request.
    pub position: usize,
    pub subject: Subject,
    pub change: Change,
    pub plain: bool,
    /// Without the limits that another rule of the request replaces.
    pub rule: RuleSpec,
    /// Whether it is over, where an exception alone says so. It then has no limits.
    pub decreed: Option<bool>,
}

impl Matched {
    pub fn addend(&self) -> u64 {
        match self.change {
            Change::Hit(addend) => addend,
            Change::Refund(_) | Change::Reset => 0,
        }
    }

    pub fn is_synced(&self) -> bool {
        self.rule.sync_interval.is_some()
    }

    pub fn refuses(&self, limit: &LimitSpec, used: u64) -> bool {
        matches!(self.change, Change::Hit(addend) if used + addend > limit.capacity)
    }
}

/// A record, read in the light of its scenario.
pub struct Call<'a> {
    pub record: &'a Record,
    pub replica: usize,
    pub began: Moment,
    /// By when the store has applied all that it ever will.
    pub settled: Moment,
    pub fate: Fate,
    pub descriptors: Vec<Matched>,
}

impl<'a> Call<'a> {
    pub fn new(scenario: &Scenario, record: &'a Record) -> Self {
        let replica = record.step.replica;
        let was_cut_short = match (&record.step.action, &record.reply) {
            (_, Reply::Unheard) => true,
            (Action::Call(_, Caller::WantsAnswerIn(time)), _) => {
                record.replied.at >= record.began.at + time
            }
            _ => false,
        };
        let mut settled = record.replied;
        if was_cut_short {
            settled = Moment::end_of(scenario.settled_by(replica, record.began.at));
        }
        let span = Span {
            from: record.began.at,
            to: settled.at,
        };
        let losses = scenario.faults_during(replica, span);
        let losses: Vec<_> = losses
            .filter(|fault| fault.kind != FaultKind::Pause)
            .collect();
        let fate = match losses[..] {
            [] if !was_cut_short => Fate::Answered,
            [] if span.to - span.from < SECOND => Fate::Late,
            [only] if only.kind == FaultKind::Refuse && !was_cut_short && only.covers(span) => {
                Fate::Unsent
            }
            _ => Fate::Unknown,
        };
        Self {
            record,
            replica,
            began: record.began,
            settled,
            fate,
            descriptors: match_all(&scenario.versions[record.version], &record.step.action),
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

    pub fn overlaps(&self, other: &Self) -> bool {
        self.began < other.settled && other.began < self.settled
    }

    pub fn status(&self, descriptor: &Matched) -> Option<&StatusSeen> {
        match &self.record.reply {
            Reply::Verdict { statuses, .. } => Some(&statuses[descriptor.position]),
            _ => None,
        }
    }
}

impl Scenario {
    pub fn faults_during(
        &self,
        replica: usize,
        span: Span,
    ) -> impl Iterator<Item = &super::scenario::Fault> {
        let faults = self.faults.iter();
        faults.filter(move |fault| fault.replica == replica && fault.span.overlaps(span))
    }

    /// The longest that a call spends on a healthy link.
    pub fn transit(&self) -> Micros {
        MESSAGES_PER_CALL * self.setup.longest_delay
    }

    /// The end of the first stretch of `length`, after `from`, in which the link has no fault.
    pub fn calm_for(&self, replica: usize, from: Micros, length: Micros) -> Micros {
        let span = Span {
            from,
            to: from + length,
        };
        match self.faults_during(replica, span).last() {
            Some(fault) => self.calm_for(replica, fault.span.to + MILLISECOND, length),
            None => span.to,
        }
    }

    /// The start of the last stretch of `length`, before `to`, in which the link had no fault.
    pub fn calm_since(&self, replica: usize, to: Micros, length: Micros) -> Micros {
        let from = to.saturating_sub(length);
        match self.faults_during(replica, Span { from, to }).next() {
            Some(fault) if fault.span.from == 0 => 0,
            Some(fault) => self.calm_since(replica, fault.span.from - 1, length),
            None => from,
        }
    }

    fn settled_by(&self, replica: usize, began: Micros) -> Micros {
        self.calm_for(replica, began, self.transit())
    }
}

impl super::scenario::Fault {
    fn covers(&self, span: Span) -> bool {
        self.span.from <= span.from && span.to <= self.span.to
    }
}

fn match_all(rules: &[RuleSpec], action: &Action) -> Vec<Matched> {
    let alone = |subject: &Subject, change| {
        vec![DescriptorSpec {
            subject: *subject,
            change,
            own_limit: None,
        }]
    };
    let descriptors = match action {
        Action::Call(descriptors, _) => descriptors.clone(),
        Action::Usage(subject) => alone(subject, Change::Hit(0)),
        Action::Reset(subject) => alone(subject, Change::Reset),
        Action::Load(_) => Vec::new(),
    };
    let own_rule = |spec: &DescriptorSpec| {
        rules[spec.subject.rule].for_client(spec.subject.client, spec.own_limit)
    };
    let by_rule = descriptors.iter().filter(|spec| own_rule(spec).is_some());
    let replaced: Vec<_> = by_rule
        .filter_map(|spec| rules[spec.subject.rule].replaces)
        .collect();

    let mut matched = Vec::new();
    for (position, spec) in descriptors.iter().enumerate() {
        let mut rule = match own_rule(spec) {
            None => RuleSpec {
                limits: Vec::from_iter(spec.own_limit),
                sync_interval: None,
                shadow: false,
                quota: false,
                replaces: None,
                resizable: false,
                exception: None,
            },
            Some(rule) => rule,
        };
        let plain = rule.is_plain();
        if own_rule(spec).is_some() && replaced.contains(&spec.subject.rule) {
            rule.limits.remove(0);
        }
        if !matches!(action, Action::Call(..)) {
            // An operator always asks the store.
            rule.sync_interval = None;
        }
        if !rule.limits.is_empty() {
            let decreed = match (
                rules[spec.subject.rule].grant_for(spec.subject.client),
                action,
            ) {
                (Some(Grant::Exempt), Action::Call(..) | Action::Usage(_)) => Some(false),
                (Some(Grant::Ban), Action::Call(..)) => {
                    matches!(spec.change, Change::Hit(_)).then_some(true)
                }
                _ => None,
            };
            if decreed.is_some() {
                rule.limits.clear();
                rule.sync_interval = None;
            }
            matched.push(Matched {
                position,
                subject: spec.subject,
                change: spec.change,
                plain,
                rule,
                decreed,
            });
        }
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
            "{began}..{replied} ms, replica {replica}, rules {version}:"
        )?;
        match &self.step.action {
            Action::Call(descriptors, caller) => {
                for spec in descriptors {
                    let Subject { rule, client } = spec.subject;
                    write!(f, " r{rule}={client} {:?}", spec.change)?;
                    if let Some(limit) = spec.own_limit {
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
