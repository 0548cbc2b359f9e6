//! Adds the replicas' summaries up.

use std::{cmp::Reverse, collections::BTreeMap};

use foldhash::HashSet;

use super::{
    FleetView,
    summary::{Replica, Summary, mark_of},
};
use crate::{
    admin::{
        refused::{Refusals, RefusedClient},
        unmatched::{
            MOST_DESCRIPTORS_LISTED, UnmatchedDescriptor, UnmatchedGroup, UnmatchedReport,
        },
    },
    limiter::Active,
};

impl FleetView {
    /// Redis has an older copy of this replica's own.
    fn summaries(&self) -> impl Iterator<Item = &Summary> {
        let others = self.others.summaries.iter();
        let others = others.filter(|it| it.replica.id != self.own.replica.id);
        [&self.own].into_iter().chain(others)
    }

    pub fn own_id(&self) -> &str {
        &self.own.replica.id
    }

    /// In the order of their names.
    pub fn replicas(&self) -> Vec<Replica> {
        let mut replicas = Vec::from_iter(self.summaries().map(|it| it.replica.clone()));
        replicas.sort_by(|one, other| (&one.name, &one.id).cmp(&(&other.name, &other.id)));
        replicas
    }

    /// The most refused first.
    pub fn refused(&self, kind: Refusals) -> Vec<RefusedClient> {
        let clients = self.summaries().flat_map(|it| match kind {
            Refusals::Real => &it.refused,
            Refusals::Trial => &it.refused_by_trials,
        });
        let add = |sum: &mut RefusedClient, it: &RefusedClient| {
            sum.refusals = sum.refusals.saturating_add(it.refusals);
        };
        let mut sums = summed(clients, RefusedClient::identity, add);
        sums.sort_by_key(|it| Reverse(it.refusals));
        sums
    }

    /// The rules that nothing has reached are among this replica's. Its cost grows with them.
    pub fn unmatched(&mut self, active: &Active) -> UnmatchedReport {
        let descriptors = self.summaries().flat_map(|it| &it.unmatched);
        let identity = |it: &UnmatchedDescriptor| (it.domain.clone(), it.descriptor.clone());
        let mut descriptors = summed(descriptors, identity, add_unmatched);
        descriptors.sort_by_key(|it| Reverse(it.count));
        descriptors.truncate(MOST_DESCRIPTORS_LISTED);

        let groups = self.summaries().flat_map(|it| &it.unmatched_groups);
        let identity = |it: &UnmatchedGroup| {
            (
                it.example.domain.clone(),
                it.keys.clone(),
                it.matched_entries,
                it.has_known_key,
            )
        };
        let mut groups = summed(groups, identity, |sum, it| {
            let has_another = sum.example.descriptor != it.example.descriptor;
            sum.others = sum.others.max(it.others).max(has_another.into());
            add_unmatched(&mut sum.example, &it.example);
        });
        groups.sort_by_key(|it| Reverse(it.example.count));
        groups.truncate(MOST_DESCRIPTORS_LISTED);

        let mut report = UnmatchedReport {
            descriptors,
            groups,
            ..UnmatchedReport::default()
        };
        let marks = self.summaries().flat_map(|it| it.reached.iter().flatten());
        let reached = HashSet::from_iter(marks.copied());
        report.add_unreached(active, |id| reached.contains(&mark_of(&active.rules, id)));
        if report.unreached_total > 0 && self.summaries().skip(1).any(|it| it.reached.is_none()) {
            let warning = "a replica has reached more rules than its summary holds, so some that are listed as unreached may not be";
            self.coverage.warnings.push(warning.into());
        }
        report
    }
}

fn add_unmatched(sum: &mut UnmatchedDescriptor, other: &UnmatchedDescriptor) {
    sum.count = sum.count.saturating_add(other.count);
    sum.idle_seconds = sum.idle_seconds.min(other.idle_seconds);
}

/// One item for each identity, in their order.
fn summed<'a, T: Clone + 'a, I: Ord>(
    items: impl Iterator<Item = &'a T>,
    identity: impl Fn(&T) -> I,
    add: impl Fn(&mut T, &T),
) -> Vec<T> {
    let mut sums = BTreeMap::new();
    for item in items {
        let sum = sums.entry(identity(item)).and_modify(|sum| add(sum, item));
        sum.or_insert_with(|| item.clone());
    }
    sums.into_values().collect()
}
