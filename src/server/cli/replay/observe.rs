//! Works out what one call has meant to each of its rules.

use std::{ops::Range, sync::Arc};

use super::{
    ballot::Ballot,
    events::{Event, Events, Subject, Verdict},
    peaks::Hit,
};
use crate::{
    algorithm::{Charging, Commit, Op, Policy},
    limiter::{Decision, Plan, Row},
    model::{Descriptor, Micros, descriptor::push_entry},
    rules::Rules,
    store::{Charge, Hold, Role},
};

#[derive(Default)]
pub(super) struct Observer {
    /// Those of the latest plan, which the limiter takes with it.
    rows: Vec<Observed>,
    pub batch: Events,
}

struct Observed {
    /// That of its descriptor.
    place: usize,
    subject: Subject,
    client: Range<usize>,
    /// `None` for a rule that is unlimited.
    op: Option<Op>,
    other_limits: Option<Arc<Policy>>,
    role: Role,
    hold: Hold,
    /// It would not count this hit if it lacked room.
    drops_if_over: bool,
}

/// What is known of a call, beside its rows.
#[derive(Clone, Copy)]
pub(super) struct Circumstances {
    pub time: Micros,
    /// Whether Envoy heeds its verdict.
    pub is_enforced: bool,
    /// Its request makes calls after the response, whose amounts depend on the verdict.
    pub has_ends: bool,
    /// Its request meets rules in other calls before the response.
    pub has_other_calls: bool,
}

impl Observer {
    /// Descriptors that reach no rule go to `unmatched`.
    pub fn take(&mut self, rules: &Rules, plan: &Plan, mut unmatched: impl FnMut(&Descriptor)) {
        self.rows.clear();
        let domain = &plan.request.domain;
        for (place, descriptor) in plan.request.descriptors.iter().enumerate() {
            let row = &plan.rows[place];
            if row.found.is_unmatched(rules, descriptor) {
                unmatched(descriptor);
                continue;
            }
            let in_force = match row.found.rule {
                Some(_) if row.part.is_none() && !row.found.unlimited => None,
                Some(id) => Some(Subject::Rule(id)),
                None if row.found.is_override() => rules.domain(domain).map(Subject::Override),
                None => None,
            };
            let client = self.add_name(rules, domain, descriptor, row);
            let observe = |subject, row: &Row| {
                Observed::new(rules, place, subject, client.clone(), row.charge())
            };
            self.rows
                .extend(in_force.map(|subject| observe(subject, row)));
            if let Some(trial) = plan.trial_rows.get(place).filter(|it| it.part.is_some()) {
                self.rows.extend(
                    trial
                        .found
                        .rule
                        .map(|id| observe(Subject::Trial(id), trial)),
                );
            }
        }
    }

    /// A client is whoever has one counter, so it is named as it is counted.
    fn add_name(
        &mut self,
        rules: &Rules,
        domain: &str,
        descriptor: &Descriptor,
        row: &Row,
    ) -> Range<usize> {
        let names = &mut self.batch.names;
        let start = names.len();
        for (position, entry) in descriptor.entries.iter().enumerate() {
            let value = match row.found.trail.get(position) {
                Some(id) => rules.node(*id).counted_value(entry),
                None => rules.counted_without_rule(domain, entry),
            };
            push_entry(names, position, &entry.key, &value);
        }
        start..names.len()
    }

    pub fn has_rule(&self) -> bool {
        !self.rows.is_empty()
    }

    /// Such a call reports work that is done, and nobody heeds its verdict.
    pub fn has_release(&self) -> bool {
        self.rows
            .iter()
            .any(|row| matches!(row.op, Some(Op::Release(_))))
    }

    /// For a call before the response. Of a refused request with calls after that, it returns the
    /// subjects under which it would be served, if only they had room.
    pub fn record(&mut self, decision: &Decision, call: Circumstances) -> Vec<Subject> {
        let ballots = self.rows.iter().map(|row| row.ballot(decision));
        let all = ballots.fold(Ballot::default(), Ballot::with);
        let trials = self.rows.iter().filter(|row| row.is_trial()).count();
        let mut sole_refusers = Vec::new();
        let mut previous = None;
        for row in &self.rows {
            // A trial would take the place of its rule's limits, whose row comes before it.
            let in_force = previous.replace(row).filter(|it| it.place == row.place);
            let others = all.without(in_force.unwrap_or(row).ballot(decision));
            let votes = others.votes();
            let is_refused_anyway = votes.with(row.role, false).refuse();
            if decision.over_limit && call.has_ends && !is_refused_anyway {
                sole_refusers.push(row.subject);
            }
            let commit = match row.hold {
                Hold::Served if is_refused_anyway => Commit::Unserved,
                Hold::Everything if is_refused_anyway => Commit::DryRun,
                _ => Commit::Alone,
            };
            let is_outvoted = row.role.quota && !row.role.shadow && votes.has_quota_with_room;
            // Trials are decided together, and the verdicts of the others are not known here.
            let heeds_other_trials =
                row.is_trial() && trials > 1 && (row.hold != Hold::Nothing || row.role.quota);
            let is_estimated = heeds_other_trials
                || (row.hold != Hold::Nothing && others.holding > 0)
                || (call.has_ends && (others.enforcing > 0 || call.has_other_calls))
                || (is_outvoted && row.drops_if_over);
            self.batch.events.push(Event {
                verdict: Some(row.verdict(decision, is_outvoted, call.is_enforced)),
                has_estimated_peaks: is_estimated,
                ..row.event(commit, !is_outvoted, call.time)
            });
        }
        sole_refusers
    }

    /// For a call after the response, which counts for the subjects that are `wanted`.
    pub fn record_end(&mut self, time: Micros, wanted: impl Fn(&Subject) -> bool) {
        for row in self.rows.iter().filter(|row| wanted(&row.subject)) {
            self.batch.events.push(Event {
                has_estimated_peaks: row.drops_if_over,
                ..row.event(Commit::Alone, false, time)
            });
        }
    }
}

impl Observed {
    fn new(
        rules: &Rules,
        place: usize,
        subject: Subject,
        client: Range<usize>,
        charge: Option<&Charge>,
    ) -> Self {
        let stated = subject.policy(rules);
        let is_other = |policy: &&Arc<Policy>| stated.is_some_and(|it| !Arc::ptr_eq(it, policy));
        Self {
            place,
            subject,
            client,
            op: charge.map(|it| it.op),
            other_limits: charge.map(|it| &it.policy).filter(is_other).cloned(),
            role: charge.map(|it| it.role).unwrap_or_default(),
            hold: charge.map_or(Hold::Nothing, |it| it.hold),
            drops_if_over: charge.is_some_and(drops_if_over),
        }
    }

    fn is_trial(&self) -> bool {
        matches!(self.subject, Subject::Trial(_))
    }

    fn ballot(&self, decision: &Decision) -> Ballot {
        match (self.subject, self.op) {
            (Subject::Trial(_), _) | (_, None) => Ballot::default(),
            _ => Ballot::of(
                self.role,
                self.hold,
                decision.statuses[self.place].over_limit,
            ),
        }
    }

    fn verdict(&self, decision: &Decision, is_outvoted: bool, is_enforced: bool) -> Verdict {
        if self.is_trial() || is_outvoted || !decision.statuses[self.place].lacks_room {
            Verdict::Allowed
        } else if decision.over_limit && is_enforced && !self.role.shadow {
            Verdict::Refused
        } else {
            Verdict::Shadowed
        }
    }

    fn event(&self, commit: Commit, is_judged: bool, time: Micros) -> Event {
        let hit = |op: Op| Hit {
            op,
            // A refund stands, whatever the verdict.
            commit: op.asked().map_or(Commit::Alone, |_| commit),
            is_judged,
        };
        Event {
            subject: self.subject,
            client: self.client.clone(),
            time,
            verdict: None,
            hit: self.op.map(hit),
            other_limits: self.other_limits.clone(),
            has_estimated_peaks: false,
        }
    }
}

fn drops_if_over(Charge { policy, op, .. }: &Charge) -> bool {
    let counts_all = policy
        .limits
        .iter()
        .all(|it| it.charging == Charging::Always);
    matches!(op, Op::Hit(1..)) && (!counts_all || policy.has_blocks())
}
