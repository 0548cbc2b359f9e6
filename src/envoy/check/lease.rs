//! Finds the leases that nothing releases, and those that all requests share.

use super::{
    checker::{Checker, Sent},
    shape::Sender,
};
use crate::{
    envoy::config::{Action, Item, Proxy, Side, Source, Way},
    rules::{End, Values},
};

impl Checker<'_> {
    /// `sent` is all that one way sends.
    pub(super) fn leases(&mut self, proxy: &Proxy, way: Way, sent: &[Sent]) {
        let rules = self.rules;
        let is_release = |it: &&Sent| it.item.is_refund() && it.item.is_end_of_stream;
        let is_limited_lease = |end: &&End| end.is_lease && rules.node(end.rule).policy().is_some();
        for take in sent.iter().filter(|it| !it.item.is_refund()) {
            let taken = Vec::from_iter(take.reached.ends.iter().filter(is_limited_lease));
            if taken.is_empty() {
                continue;
            }
            let is_released = |end: &End| {
                let mut releases = sent.iter().filter(is_release);
                releases.any(|release| self.releases(way, end, take.item, release))
            };
            if let Some(end) = taken.into_iter().find(|end| !is_released(end)) {
                let message = format!(
                    "this item takes a lease of `{}`, which nothing releases, so it is held for \
                     all its `lease_time`; add an item with the same actions, \
                     `apply_on_stream_done: true` and \
                     `hits_addend: {{number: 1, is_negative_hits: true}}`",
                    rules.label(end.rule)
                );
                self.diagnostics.error(&take.item.place, message);
            }
            self.constant_name(proxy, way, take.item);
        }
    }

    /// Whether it reaches the take's rule, and names neither another lease nor another counter.
    fn releases(&self, way: Way, end: &End, take: &Item, release: &Sent) -> bool {
        if release.reached.ends.binary_search(end).is_err() {
            return false;
        }
        let lineage = self.rules.lineage(end.rule);
        let may_share = lineage.iter().any(|node| node.flags.share_threshold);
        // The last action names the lease.
        let compared = if may_share { 1 } else { usize::MAX };
        let pairs = take
            .actions
            .iter()
            .rev()
            .zip(release.item.actions.iter().rev());
        !pairs
            .take(compared)
            .any(|(one, other)| differ(way, one, other))
    }

    fn constant_name(&mut self, proxy: &Proxy, way: Way, take: &Item) {
        let sender = Sender {
            proxy: Some(proxy),
            way: Some(way),
            ..Sender::default()
        };
        if let Some(name) = take.actions.last()
            && matches!(sender.values(name), Values::Constant(_))
        {
            let message = "every request gives its lease this same name, so all of them hold one \
                lease between them; name it by something that differs, such as a request's id";
            self.diagnostics.warn(&name.place, message);
        }
    }
}

fn differ(way: Way, take: &Action, release: &Action) -> bool {
    match (&take.source, &release.source) {
        _ if take.key != release.key => false,
        // The route may copy the one header to the other.
        (Source::Header(one), Source::Header(other)) => {
            one != other && !way.edits(Side::Request).iter().any(|it| it.touches(other))
        }
        (Source::FormatIfEnabled(one), Source::FormatIfEnabled(other)) => {
            let constants = one.constant().zip(other.constant());
            constants.is_some_and(|(one, other)| !one.eq_ignore_ascii_case(other))
        }
        _ => false,
    }
}
