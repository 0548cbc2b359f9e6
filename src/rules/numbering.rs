//! Tells when a name that is a position has come to mean something else.
//!
//! Envoy Gateway names a key by its place in a policy, as in `rule-0-match-0`, and a route by its
//! place in an HTTPRoute, as in `httproute/shop/api/rule/0/match/0/example_com`. An edit can hand
//! such a name to another header or path, and no rule says so. But the rules around it change.

use std::collections::{BTreeMap, BTreeSet};

use sha2::{Digest, Sha256};

use super::spec::{self, Numbering};
use crate::model::Unit;

/// A key that holds a position.
struct Numbered<'k> {
    /// The route or the policy that it is a position in.
    owner: &'k str,
    /// Without a route's host name, as a further host renumbers nothing.
    position: &'k str,
}

impl<'k> Numbered<'k> {
    fn of(key: &'k str) -> Option<Self> {
        let is_number = |rest: &str| rest.starts_with(|c: char| c.is_ascii_digit());
        if key.strip_prefix("rule-").is_some_and(is_number) {
            return Some(Self {
                owner: "",
                position: key,
            });
        }
        let (owner, rest) = key.rsplit_once("/rule/").filter(|it| is_number(it.1))?;
        // It goes on as `0/match/0/host`, or as `0` alone for a shared limit.
        let host = rest.match_indices('/').nth(2);
        let position = host.map_or(rest, |(at, _)| &rest[..at]);
        Some(Self { owner, position })
    }
}

pub(super) fn is_numbered(key: &str) -> bool {
    Numbered::of(key).is_some()
}

/// Gives the topmost numbered rules their `numbering`.
pub(super) fn note(rules: &mut [spec::Rule]) {
    let mut positions = BTreeMap::<_, BTreeSet<_>>::new();
    for key in rules.iter().filter_map(|rule| Numbered::of(&rule.key)) {
        positions.entry(key.owner).or_default().insert(key.position);
    }
    let digest = |all: BTreeSet<&str>| Sha256::digest(Vec::from_iter(all).join(","));
    let by_owner: BTreeMap<_, _> = positions
        .into_iter()
        .map(|(owner, all)| (owner.to_owned(), digest(all)))
        .collect();
    for rule in rules {
        let Some(beside) = Numbered::of(&rule.key).and_then(|key| by_owner.get(key.owner)) else {
            note(&mut rule.children);
            continue;
        };
        let whole = Sha256::new_with_prefix(beside).chain_update(digest_of(rule));
        let [a, b, c, d, ..] = <[u8; 32]>::from(whole.finalize());
        rule.numbering = Some(Numbering(u32::from_be_bytes([a, b, c, d])));
    }
}

fn digest_of(rule: &spec::Rule) -> [u8; 32] {
    let mut digest = Sha256::new_with_prefix(format!("{}\0{}\0", rule.key, rule.value));
    for limit in &rule.limits {
        let unit = limit.unit.valid().map_or("", Unit::name);
        digest.update(format!("{}/{unit}\0", limit.requests()));
    }
    let below: BTreeSet<_> = rule.children.iter().map(digest_of).collect();
    below.iter().for_each(|child| digest.update(child));
    digest.finalize().into()
}
