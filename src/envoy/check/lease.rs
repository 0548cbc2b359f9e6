//! Finds the leases that nothing releases, and those that all requests share.

use super::{
    checker::{Checker, Sent},
    shape::Sender,
};
use crate::{
    envoy::config::{Action, Item, Side, Source, Way},
    rules::{NodeId, Values},
};

impl Checker<'_> {
    /// `sent` is all that one way sends.
    pub(super) fn leases(&mut self, sender: Sender, way: Way, sent: &[Sent]) {
        let is_release = |it: &&Sent| it.item.is_refund() && it.item.is_end_of_stream;
        for take in sent.iter().filter(|it| !it.item.is_refund()) {
            let has_limit = |rule| self.rules.node(rule).policy().is_some();
            let ends = take.reached.ends.iter();
            let mut taken = ends
                .filter(|end| end.is_lease && has_limit(end.rule))
                .peekable();
            if taken.peek().is_none() {
                continue;
            }
            let held = taken.find(|end| {
                !sent.iter().filter(is_release).any(|release| {
                    release.reached.ends.binary_search(end).is_ok()
                        && !self.names_another(way, end.rule, take.item, release.item)
                })
            });
            if let Some(end) = held {
                let message = format!(
                    "this item takes a lease of `{}`, which nothing releases, so it is held for \
                     all its `lease_time`; add an item with the same actions, \
                     `apply_on_stream_done: true` and \
                     `hits_addend: {{number: 1, is_negative_hits: true}}`",
                    self.rules.label(end.rule)
                );
                self.diagnostics.error(&take.item.place, message);
            }
            self.constant_name(sender, take.item);
        }
    }

    /// Whether the release is for another lease than the take, or for another client's counter.
    fn names_another(&self, way: Way, rule: NodeId, take: &Item, release: &Item) -> bool {
        let node = |id| self.rules.node(id);
        let mut lineage = std::iter::successors(Some(rule), |id| node(*id).parent);
        let may_share = lineage.any(|id| node(id).flags.share_threshold);
        // The last action names the lease.
        let compared = if may_share { 1 } else { usize::MAX };
        let pairs = take.actions.iter().rev().zip(release.actions.iter().rev());
        pairs
            .take(compared)
            .any(|(one, other)| differ(way, one, other))
    }

    fn constant_name(&mut self, sender: Sender, take: &Item) {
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
