//! A rule's `lease_key` and `lease_time`: their checks, and the entry that names a lease.

use std::{borrow::Cow, time::Duration};

use super::{Diagnostics, LoadOptions, NodeId, Rules, spec};
use crate::{
    algorithm::{Charging, Leasing},
    model::{Entry, LeaseId, Micros, Request},
};

const DEFAULT_TIME: Duration = Duration::from_secs(300);
const TIMES: std::ops::RangeInclusive<Duration> =
    Duration::from_millis(1)..=Duration::from_hours(24 * 30);

/// Expects a rule that has limits.
pub(super) fn leasing(
    rule: &spec::Rule,
    options: &LoadOptions,
    diagnostics: &mut Diagnostics,
) -> Option<Leasing> {
    let place = &rule.place;
    let Some(key) = &rule.lease_key else {
        if let Some(limit) = rule.limits.iter().find(|limit| limit.in_flight.is_some()) {
            let message = "`in_flight` counts leases, so its rule needs a `lease_key`, \
                 such as `lease_key: request`";
            diagnostics.error(&limit.place, message);
        } else if rule.lease_time.is_some() {
            diagnostics.warn(place, "`lease_time` has no effect without `lease_key`");
        }
        return None;
    };
    let time = rule.lease_time.unwrap_or(DEFAULT_TIME);
    if !TIMES.contains(&time) {
        diagnostics.error(place, "`lease_time` must be from 1ms to 720h");
    }
    if options.simple_counts_only {
        let message = "memcached cannot hold leases, as it keeps only integers; use Redis";
        diagnostics.error(place, message);
    }
    if rule.children.iter().any(|child| child.key == *key) {
        let message = format!(
            "a last entry `{key}` names a lease, so it never reaches the rule for `{key}` below"
        );
        diagnostics.warn(place, message);
    }
    for limit in &rule.limits {
        if limit.sync_interval.is_some() {
            let message = "leases must be exact, and a release may reach another replica than its \
                 take; remove `sync_interval`";
            diagnostics.error(&limit.place, message);
        }
        if limit.charging == Some(Charging::Admitted) {
            let message = "`charge: admitted` has no effect beside `lease_key`: \
                 a hit is a cost that has been spent, and always counts";
            diagnostics.warn(&limit.place, message);
        }
    }
    Some(Leasing {
        key: key.as_str().into(),
        time: time.as_micros() as Micros,
    })
}

impl Rules {
    /// Takes the entry that names a lease out of each descriptor, so that it is in no key or stat.
    pub(super) fn part_leases(&self, request: &mut Cow<'_, Request>) {
        let Some(root) = self.domain(&request.domain) else {
            return;
        };
        for index in 0..request.descriptors.len() {
            if self.ends_in_lease(root, &request.descriptors[index].entries) {
                let descriptor = &mut request.to_mut().descriptors[index];
                descriptor.lease = descriptor
                    .entries
                    .pop()
                    .map(|name| LeaseId::of(&name.value));
            }
        }
    }

    fn ends_in_lease(&self, root: NodeId, entries: &[Entry]) -> bool {
        let Some((last, others)) = entries.split_last() else {
            return false;
        };
        let trail = self.walk(root, others);
        let reached = trail.last().filter(|_| trail.len() == others.len());
        let leasing = reached.and_then(|id| self.node(*id).leasing());
        leasing.is_some_and(|leasing| *leasing.key == last.key)
    }
}
