//! Limits and leases that each work, but not together.

use foldhash::HashMap;

use crate::{
    algorithm::{Algorithm, Charging, Limit, Policy},
    model::{Micros, SECOND, Unit, duration::Compact},
    rules::{Matcher, NodeId, RuleNode, Rules, spec},
    yaml::Diagnostics,
};

/// How many leased rules each rule is compared with, which keeps the work linear in the file.
const LEASED_COMPARED: usize = 64;

pub(in crate::rules) fn mismatched_limits(
    specs: &[spec::Limit],
    policy: &Policy,
    diagnostics: &mut Diagnostics,
) {
    // A limit with a mistake has been left out.
    if policy.limits.len() != specs.len() {
        return;
    }
    for (stated, limit) in specs.iter().zip(&policy.limits) {
        if let Some(message) = short_block(limit) {
            diagnostics.warn(&stated.place, message);
        }
        let is_quota = limit.window() >= Unit::Day.seconds() * SECOND;
        let has_shorter = || policy.limits.iter().any(|it| it.window() < limit.window());
        let counts_refusals = stated.charging.is_none() && limit.charging == Charging::Always;
        if counts_refusals && is_quota && policy.leasing.is_none() && has_shorter() {
            let message = format!(
                "hits that the rule's shorter limit refuses still use up the {}; \
                 add `charge: admitted`, or `charge: always` if that is meant",
                limit.unit
            );
            diagnostics.warn(&stated.place, message);
        }
    }
}

/// A client is refused until the limit has room too, so a shorter block does not set the wait.
fn short_block(limit: &Limit) -> Option<String> {
    let longest = *limit.blocks.as_ref()?.iter().max()?;
    let until_room: Micros = match limit.algorithm {
        Algorithm::Gcra { .. } => limit.window() / limit.requests.max(1),
        _ => limit.window(),
    };
    (longest < until_room && limit.requests > 0).then(|| {
        format!(
            "a block of {} does not end the wait: the limit itself may refuse for {}; \
             use a shorter window, or a longer `block_for`",
            Compact(longest),
            Compact(until_room.next_multiple_of(1_000))
        )
    })
}

/// Envoy sends a lease's name whatever the values are. A rule that does not expect that entry
/// matches no take, and so admits them all.
pub(super) fn missing_lease_keys(rules: &Rules, diagnostics: &mut Diagnostics) {
    if !rules.has_leases {
        return;
    }
    let keys_to = |id| Vec::from_iter(rules.lineage(id).into_iter().map(|node| &*node.key));
    let mut leased: HashMap<_, Vec<_>> = HashMap::default();
    for (id, node) in rules.limited() {
        if let Some(leasing) = node.leasing() {
            leased
                .entry(keys_to(id))
                .or_default()
                .push((id, &*leasing.key));
        }
    }
    for same_keys in leased.values_mut() {
        // Those with the fewest exact values meet the most others.
        let exact_values = |id| {
            rules
                .lineage(id)
                .into_iter()
                .filter(|it| is_exact(it))
                .count()
        };
        same_keys.sort_by_cached_key(|(id, _)| exact_values(*id));
        same_keys.truncate(LEASED_COMPARED);
    }
    for (id, node) in rules.limited().filter(|(_, node)| node.policy().is_some()) {
        let own_key = node.leasing().map(|leasing| &*leasing.key);
        let takes = |key| own_key == Some(key) || rules.children(id).any(|(_, it)| &*it.key == key);
        let mut others = leased.get(&keys_to(id)).into_iter().flatten();
        let Some((other, key)) = others.find(|(other, key)| !takes(key) && meet(rules, id, *other))
        else {
            continue;
        };
        let message = format!(
            "`{}` limits no take: `{}` in {} gets a last entry `{key}`, which this rule does not \
             expect; give it `lease_key: {key}` too",
            rules.label(id),
            rules.label(*other),
            rules.node(*other).place.short()
        );
        diagnostics.warn(&node.place, message);
    }
}

fn is_exact(node: &RuleNode) -> bool {
    matches!(node.matcher, Matcher::Exact)
}

/// Whether one of two rules with the same keys may take entries that would otherwise reach the
/// other. Two exact values may well come from different routes.
fn meet(rules: &Rules, one: NodeId, other: NodeId) -> bool {
    let mut levels = rules.lineage(one).into_iter().zip(rules.lineage(other));
    levels.all(|(one, other)| {
        let is_bare = |node: &RuleNode| matches!(node.matcher, Matcher::Any);
        let takes =
            |wide: &RuleNode, narrow: &RuleNode| is_bare(wide) || wide.takes_value_of(narrow);
        one.value == other.value || takes(one, other) || takes(other, one)
    })
}
