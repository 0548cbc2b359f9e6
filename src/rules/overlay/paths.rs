//! Visits every rule of a source, with the path that an item's `rule` is compared with.

use crate::rules::{
    compile,
    keys::{DomainKeys, KeysByDomain},
    spec,
    tree::joined,
};

/// Where a rule stands.
#[derive(Clone)]
pub(super) struct RulePath<'a> {
    pub domain: &'a str,
    pub keys: Option<&'a DomainKeys>,
    /// Its path as `check` prints it.
    pub shown: String,
    /// Its path as the source states it, which may hold a secret.
    pub stated: String,
}

impl RulePath<'_> {
    pub fn identity(&self, rule: &spec::Rule) -> [String; 3] {
        [self.domain.into(), self.stated.clone(), rule.value.clone()]
    }
}

type RuleVisitor<'v> = dyn FnMut(&RulePath, &mut spec::Rule) + 'v;

pub(super) fn visit_all(
    domains: &mut [spec::Domain],
    keys: &KeysByDomain,
    visitor: &mut RuleVisitor,
) {
    for domain in domains {
        let root = RulePath {
            domain: &domain.name,
            keys: keys.get(&domain.name),
            shown: String::new(),
            stated: String::new(),
        };
        visit(&root, &mut domain.rules, visitor);
    }
}

fn visit(parent: &RulePath, rules: &mut [spec::Rule], visitor: &mut RuleVisitor) {
    for rule in rules {
        let mut at = parent.clone();
        if !at.shown.is_empty() {
            at.shown.push(',');
            at.stated.push(',');
        }
        at.shown += &joined(&rule.key, '=', &compile::shown_value(rule, parent.keys));
        at.stated += &joined(&rule.key, '=', &rule.value);
        visitor(&at, rule);
        visit(&at, &mut rule.children, visitor);
    }
}
