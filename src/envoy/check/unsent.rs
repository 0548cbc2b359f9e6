//! Judges each rule by all that is sent to it.

use super::checker::Checker;
use crate::{
    algorithm::{Charging, Limit},
    envoy::config::Item,
    rules::{NodeId, Reached},
};

impl<'a> Checker<'a> {
    pub(super) fn note_uses(&mut self, item: &'a Item, reached: &Reached) {
        for end in &reached.ends {
            let uses = self.uses.entry(end.rule).or_default();
            if end.is_lease {
                uses.has_take |= !item.is_refund();
            } else if item.is_peek() && !item.is_end_of_stream {
                uses.peek = Some(item);
            } else if item.is_end_of_stream && !item.is_refund() && !item.is_peek() {
                uses.late_charge = Some(item);
            }
            uses.is_charged |= !item.is_peek() || end.is_lease;
        }
    }

    pub(super) fn rule_uses(&mut self) {
        let rules = self.rules;
        let is_whole = self.config.gaps().next().is_none();
        for (id, node) in rules.limited() {
            let domain = &*rules.node(rules.root_of(id)).key;
            let mut limits = node.policy().into_iter().flat_map(|it| &it.limits);
            let (what, advice) = match self.uses.get(&id) {
                _ if !self.domains.contains(domain) && !self.uses.contains_key(&id) => continue,
                None => (
                    "the descriptor of",
                    "add an item whose actions have these keys, in this order, or remove the rule",
                ),
                Some(uses) if !uses.has_take && limits.any(Limit::is_in_flight) => (
                    "a lease for `in_flight` to",
                    "end an item with an action for its `lease_key`",
                ),
                Some(uses) if !uses.is_charged => {
                    let message = format!(
                        "`{}` is only peeked at here, so something else must count its hits",
                        rules.label(id)
                    );
                    self.diagnostics.note(&node.place, message);
                    continue;
                }
                Some(_) => {
                    self.dropped_charge(id);
                    continue;
                }
            };
            let rule = format!("the rule `{}` in the domain `{domain}`", rules.label(id));
            if is_whole {
                self.diagnostics.warn(
                    &node.place,
                    format!("nothing sends {what} {rule}; {advice}"),
                );
            } else {
                self.diagnostics.note(
                    &node.place,
                    format!("nothing that the files show sends {what} {rule}"),
                );
            }
        }
    }

    /// A peek is refused only once the count is above the limit.
    fn dropped_charge(&mut self, id: NodeId) {
        let (node, uses) = (self.rules.node(id), &self.uses[&id]);
        let (Some(policy), Some(peek), Some(charge)) = (node.policy(), uses.peek, uses.late_charge)
        else {
            return;
        };
        let stops_at_size =
            |it: &&Limit| it.charging != Charging::Always && it.requests > 0 && it.blocks.is_none();
        if let Some(limit) = policy
            .limits
            .iter()
            .find(stops_at_size)
            .filter(|_| policy.leasing.is_none())
        {
            let message = format!(
                "`{}` is peeked at ({}) and charged afterwards ({}), but `charge: {}` drops the \
                 charge that passes its limit, \
                 so no peek is ever refused; set `charge: always`",
                self.rules.label(id),
                peek.place.short(),
                charge.place.short(),
                limit.charging.name()
            );
            self.diagnostics.error(&node.place, message);
        }
    }
}
