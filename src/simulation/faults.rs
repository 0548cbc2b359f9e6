//! What goes wrong between the replicas and the store, and when all is calm.

use fastrand::Rng;

use super::{
    MILLISECOND, pick,
    redis::SHARDS,
    scenario::{Deployment, Scenario},
    wall_clock::Span,
};
use crate::model::{Micros, SECOND};

/// How long after a fault's end a replica may still be finding its way back.
const RECOVERY: Micros = SECOND;
/// A replica gives up on a connection that is silent for a second.
const LONGEST_HARMLESS_PAUSE: Micros = 300 * MILLISECOND;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FaultKind {
    /// All bytes wait, and then go through.
    Pause,
    /// The same on the open connections alone, so that newer ones overtake them.
    Strand,
    /// Connections close, and new ones are refused.
    Refuse,
    /// Connections break at any byte of a pipeline, or of its replies.
    Cut,
    /// The server is out of memory, or the proxy loses commands and replies.
    Errors,
    /// A master gives way to another, which lacks the scripts.
    FailOver,
    ForgetScripts,
    /// A third of a cluster's slots move to a new node.
    MoveSlots,
}

#[derive(Clone, Copy, Debug)]
pub struct Fault {
    pub kind: FaultKind,
    /// `None` for all of them.
    pub replica: Option<usize>,
    pub shard: usize,
    pub span: Span,
    /// Whether a call may fail, or a charge be lost.
    pub is_lossy: bool,
}

impl Fault {
    pub fn draw(rng: &mut Rng, scenario: &Scenario, now: Micros) -> Self {
        use FaultKind::*;
        let kinds = [
            Pause,
            Strand,
            Refuse,
            Refuse,
            Cut,
            Cut,
            Errors,
            FailOver,
            ForgetScripts,
        ];
        let kind = match scenario.setup.deployment {
            Deployment::Cluster if rng.u8(..6) == 0 => MoveSlots,
            _ => pick(rng, kinds),
        };
        let length = pick(rng, [30, 300, 300, 2_000, 9_000]) * MILLISECOND;
        let is_of_one_link = matches!(kind, Pause | Strand | Refuse | Cut);
        Self {
            kind,
            replica: is_of_one_link.then(|| rng.usize(..scenario.setup.replicas)),
            shard: rng.usize(..SHARDS),
            span: Span {
                from: now,
                to: now + if kind == ForgetScripts { 0 } else { length },
            },
            is_lossy: match kind {
                Pause | Strand => length > LONGEST_HARMLESS_PAUSE,
                ForgetScripts | MoveSlots => false,
                Refuse | Cut | Errors | FailOver => true,
            },
        }
    }

    pub fn reaches(&self, replica: usize) -> bool {
        self.replica.is_none_or(|own| own == replica)
    }

    /// The time in which a call may feel it.
    pub fn felt(&self) -> Span {
        Span {
            from: self.span.from,
            to: self.span.to + RECOVERY,
        }
    }

    /// Whether the replica knew its store to be down for all that time.
    pub fn turns_away(&self, span: Span) -> bool {
        let noticed = self.span.from + 50 * MILLISECOND;
        self.kind == FaultKind::Refuse && noticed <= span.from && span.to < self.span.to
    }
}

impl Scenario {
    pub fn faults_during(&self, replica: usize, span: Span) -> impl Iterator<Item = &Fault> {
        let faults = self.faults.iter();
        faults.filter(move |fault| fault.reaches(replica) && fault.felt().overlaps(span))
    }

    pub fn may_lose(&self, replica: usize, span: Span) -> bool {
        self.faults_during(replica, span).any(|it| it.is_lossy)
    }

    /// The port of the master that a cluster's failover takes away.
    pub fn port_before(&self, fault: &Fault) -> u16 {
        let is_earlier_move = |other: &Fault| {
            matches!(other.kind, FaultKind::MoveSlots | FaultKind::FailOver)
                && other.shard == fault.shard
                && other.span.from < fault.span.from
        };
        let last = self.faults.iter().rposition(is_earlier_move);
        last.map_or(fault.shard + 1, |number| 10 + number) as u16
    }

    /// The longest that a pipeline takes on a healthy link, with the wait for the one before it.
    pub fn round(&self) -> Micros {
        4 * self.setup.longest_delay
    }

    /// The longest that a call spends on a healthy link. It may check a cached refusal, read, wait
    /// for a place in flight and read again, charge, and load the script.
    pub fn transit(&self) -> Micros {
        6 * self.round() + 6 * MILLISECOND
    }

    /// The end of the first stretch of `length`, after `from`, in which the link has no fault.
    pub fn calm_for(&self, replica: usize, from: Micros, length: Micros) -> Micros {
        let span = Span {
            from,
            to: from + length,
        };
        match self.faults_during(replica, span).last() {
            Some(fault) => self.calm_for(replica, fault.felt().to + MILLISECOND, length),
            None => span.to,
        }
    }

    /// The start of the last stretch of `length`, before `to`, in which the link had no fault.
    pub fn calm_since(&self, replica: usize, to: Micros, length: Micros) -> Micros {
        let from = to.saturating_sub(length);
        match self.faults_during(replica, Span { from, to }).next() {
            Some(fault) => self.calm_since(replica, fault.span.from - 1, length),
            None => from,
        }
    }
}
