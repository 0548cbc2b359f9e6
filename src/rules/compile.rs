//! Builds the tree from specs, merging domains and refusing duplicates.

use std::{collections::hash_map, sync::Arc};

use foldhash::{HashMap, HashMapExt, HashSet};

use super::{
    Action, LoadOptions, Matcher, NodeId, RuleNode, Rules,
    keys::{DomainKeys, KeyOptions, KeysByDomain, MOST_WILDCARDS},
    limits, lint,
    matcher::{Matching, PatternError, regexes::Regexes},
    secret, spec,
    tree::{Spellings, joined},
    trial,
};
use crate::{
    algorithm::Policy,
    yaml::{Diagnostics, Place},
};

/// Gathers each domain's `keys`. The files of a merged domain must agree on a key.
pub(super) fn keys(specs: &[spec::Key], diagnostics: &mut Diagnostics) -> KeysByDomain {
    let mut firsts: HashMap<(&str, &str), &spec::Key> = HashMap::default();
    let mut keys = KeysByDomain::default();
    for spec in specs {
        let first = *firsts.entry((&spec.domain, &spec.name)).or_insert(spec);
        if first.options != spec.options {
            let message = format!(
                "the key `{}` has other options in {}; state it once, or the same in both",
                spec.name,
                first.place.short()
            );
            diagnostics.error(&spec.place, message);
        }
        let domain = keys.entry(spec.domain.clone()).or_default();
        let options = domain.entry(&spec.name);
        // Even the messages about a refused set must not show a secret.
        *options = KeyOptions {
            secret: options.secret || spec.options.secret,
            ..spec.options
        };
    }
    keys
}

pub(super) fn domains(
    domains: Vec<spec::Domain>,
    keys: KeysByDomain,
    options: &LoadOptions,
    regexes: Regexes,
    diagnostics: &mut Diagnostics,
) -> Rules {
    let mut rules = Rules {
        has_keys: !keys.is_empty(),
        ..Rules::default()
    };
    for name in keys.values().flat_map(DomainKeys::secrets) {
        rules.secret_keys.entry(name).secret = true;
    }
    let count = domains.iter().map(|it| 1 + count_all(&it.rules)).sum();
    rules.nodes.reserve_exact(count);
    let mut compiler = Compiler {
        rules,
        keys,
        siblings: HashMap::with_capacity(count),
        policies: HashSet::default(),
        document: 0,
        options,
        regexes,
        diagnostics,
    };
    for domain in domains {
        compiler.document += 1;
        let root = compiler.root(&domain);
        compiler.add_all(root, domain.rules);
    }
    compiler.rules
}

fn count_all(rules: &[spec::Rule]) -> usize {
    rules.iter().map(|it| 1 + count_all(&it.children)).sum()
}

/// The matcher for a rule's value as it is stated, or `None` after an error.
pub(super) fn stated_matcher(
    rule: &spec::Rule,
    keys: Option<&DomainKeys>,
    regexes: &mut Regexes,
    diagnostics: &mut Diagnostics,
) -> Option<Matcher> {
    let is_secret = || keys.is_some_and(|keys| keys.hides(&rule.key, &rule.value));
    let matcher = match Matcher::new(rule.matching, &rule.key, &rule.value, false, regexes) {
        Ok(matcher) => matcher,
        Err(error) if error.quotes_value() && is_secret() => {
            diagnostics.error(&rule.place, PatternError::Hidden);
            return None;
        }
        Err(error @ PatternError::TooManyRegexes) => {
            // Every later regex meets it too, and none is more at fault than the others.
            diagnostics.error(&Place::whole(rule.place.file.clone()), error);
            return None;
        }
        Err(error) => {
            diagnostics.error(&rule.place, error);
            return None;
        }
    };
    if rule.flags.share_threshold && matches!(matcher, Matcher::Exact | Matcher::Any) {
        diagnostics.error(
            &rule.place,
            "`share_threshold` needs a pattern: a `*` in the value, or a `match`",
        );
    }
    Some(matcher)
}

/// A rule's value as entries are compared with it.
fn normalized_value(rule: &spec::Rule, options: KeyOptions) -> String {
    let is_kept = matches!(rule.matching, Matching::Regex | Matching::Cidr)
        || (options.secret && secret::is_hash(&rule.value));
    if is_kept {
        return rule.value.clone();
    }
    match options.normalize(&rule.value) {
        // With no value, the rule would take every value.
        normalized if normalized.is_empty() => rule.value.clone(),
        normalized => normalized.into_owned(),
    }
}

/// A rule's value as `check` prints it.
pub(super) fn shown_value(rule: &spec::Rule, keys: Option<&DomainKeys>) -> String {
    let Some(keys) = keys else {
        return rule.value.clone();
    };
    let normalized = normalized_value(rule, keys.get(&rule.key, &rule.value));
    if keys.hides(&rule.key, &rule.value) {
        secret::hide(&normalized)
    } else {
        normalized
    }
}

struct Compiler<'a> {
    rules: Rules,
    keys: KeysByDomain,
    /// By parent, key and stated value.
    siblings: HashMap<(NodeId, Box<str>, Box<str>), Sibling>,
    policies: HashSet<Arc<Policy>>,
    /// Counts the documents, from 1.
    document: usize,
    options: &'a LoadOptions,
    regexes: Regexes,
    diagnostics: &'a mut Diagnostics,
}

struct Sibling {
    id: NodeId,
    /// The last document that stated it.
    document: usize,
}

impl Compiler<'_> {
    fn next_id(&self) -> NodeId {
        NodeId(self.rules.nodes.len())
    }

    fn root(&mut self, domain: &spec::Domain) -> NodeId {
        // A missing name has been reported by the source. Its rules are still checked.
        if !domain.name.is_empty()
            && let Some(root) = self.rules.domain(&domain.name)
        {
            if self.options.merge_domains {
                return root;
            }
            let message = format!(
                "duplicate domain `{}`, first in {}; set MERGE_DOMAIN_CONFIG=true to merge them",
                domain.name,
                self.rules.node(root).place.short()
            );
            self.diagnostics.error(&domain.place, message);
        }
        let id = self.next_id();
        let keys = self.keys.get(&domain.name).cloned().map(Arc::new);
        if keys.as_ref().is_some_and(|it| it.has_too_many_wildcards()) {
            let message = format!("`keys` has more than the limit of {MOST_WILDCARDS} wildcards");
            self.diagnostics.error(&domain.place, message);
        }
        let root = RuleNode::new(&domain.place, &domain.name, keys);
        self.rules.domains.entry(root.key.clone()).or_insert(id);
        self.rules.nodes.push(root);
        id
    }

    fn add_all(&mut self, parent: NodeId, rules: Vec<spec::Rule>) {
        for mut rule in rules {
            let id = self.node_for(parent, &rule);
            self.apply(id, &mut rule);
            self.rules
                .numberings
                .extend(rule.numbering.map(|it| (id, it)));
            if rule.flags.share_threshold {
                self.index_shared(parent, id);
            }
            self.add_all(id, rule.children);
        }
    }

    /// A node with the rule's key, value and matcher.
    fn new_node(&mut self, parent: NodeId, rule: &spec::Rule) -> RuleNode {
        let keys = self.rules.node(parent).keys.clone();
        let mut node = RuleNode::new(&rule.place, &rule.key, keys);
        node.parent = Some(parent);
        node.value = shown_value(rule, node.keys.as_deref()).into();
        let (keys, regexes) = (node.keys.as_deref(), &mut self.regexes);
        let Some(stated) = stated_matcher(rule, keys, regexes, self.diagnostics) else {
            return node;
        };
        node.matcher = stated;
        lint::mistaken_syntax(rule, &node, self.diagnostics);
        if node.keys.is_none() {
            return node;
        }

        // `keys` may come from an overlay, so what it breaks is never more than a warning.
        let options = node.key_options(&rule.key, &rule.value);
        let mut normalized = normalized_value(rule, options);
        let (any_case, regexes) = (options.lowercase, &mut self.regexes);
        match Matcher::new(rule.matching, &rule.key, &normalized, any_case, regexes) {
            Ok(matcher) => node.matcher = matcher,
            Err(error @ PatternError::TooManyRegexes) => {
                self.diagnostics
                    .error(&Place::whole(rule.place.file.clone()), error);
            }
            Err(_) => {
                let message =
                    format!("the value is used as written: it is not valid with {options}");
                self.diagnostics.warn(&rule.place, message);
                normalized.clone_from(&rule.value);
            }
        }
        if *node.value != rule.value {
            node.spellings = Some(Box::new(Spellings {
                stated: rule.value.as_str().into(),
                normalized: normalized.into(),
            }));
        }
        node
    }

    /// A new node, or the one that an earlier document of a merged domain made.
    fn node_for(&mut self, parent: NodeId, rule: &spec::Rule) -> NodeId {
        let node = self.new_node(parent, rule);
        let id = self.next_id();
        let document = self.document;
        let mut is_duplicate = false;
        let identity = (parent, node.key.clone(), rule.value.as_str().into());
        match self.siblings.entry(identity) {
            hash_map::Entry::Vacant(vacant) => {
                vacant.insert(Sibling { id, document });
            }
            // A missing key has been reported by the source.
            hash_map::Entry::Occupied(_) if rule.key.is_empty() => is_duplicate = true,
            hash_map::Entry::Occupied(mut occupied) => {
                let sibling = occupied.get_mut();
                let first = self.rules.node(sibling.id);
                let is_from_another_document = sibling.document != document;
                sibling.document = document;
                if is_from_another_document && first.matcher.name() == node.matcher.name() {
                    return sibling.id;
                }
                let (label, place) = (first.label(), first.place.short());
                let message = format!("duplicate rule `{label}`, first in {place}");
                self.diagnostics.error(&rule.place, message);
                is_duplicate = true;
            }
        }

        let owner = &mut self.rules.nodes[parent.0];
        owner.children.push(id);
        let level = owner.level.get_or_insert_default();
        if node.is_secret() {
            level.by_tag.entry(node.tag().into()).or_insert(id);
        }
        let twin = level.insert(
            id,
            &node.key,
            &node.value,
            node.matched_value(),
            &node.matcher,
        );
        if let Some(twin) = twin.filter(|_| !is_duplicate) {
            let twin = self.rules.node(twin);
            let (label, place) = (twin.label(), twin.place.short());
            let message = format!("this rule can never match: `{label}` in {place} means the same");
            self.diagnostics.warn(&rule.place, message);
        }
        self.rules.nodes.push(node);
        id
    }

    /// Notes the texts that a rule with `share_threshold` counts under.
    fn index_shared(&mut self, parent: NodeId, id: NodeId) {
        let node = self.rules.node(id);
        let mut texts = vec![node.value.to_string()];
        if matches!(node.matcher, Matcher::WildcardKey) {
            texts.push(joined(&node.key, '_', &node.value));
        }
        let level = self.rules.nodes[parent.0].level.get_or_insert_default();
        for text in texts {
            level.share(text, id);
        }
    }

    /// A large file has few limits that differ, and so needs few copies.
    fn share(&mut self, policy: &mut Arc<Policy>) {
        match self.policies.get(policy) {
            Some(equal) => *policy = equal.clone(),
            None => _ = self.policies.insert(policy.clone()),
        }
    }

    /// Gives a node the rule's limits and flags.
    fn apply(&mut self, id: NodeId, rule: &mut spec::Rule) {
        let mut action = limits::action(rule, self.options, self.diagnostics);
        if let Action::Limit(policy) = &mut action {
            self.share(policy);
            lint::mismatched_limits(&rule.limits, policy, self.diagnostics);
        }
        let mut trial = trial::policy(rule, self.options, self.diagnostics).map(Arc::new);
        if let Some(policy) = &mut trial {
            self.share(policy);
            self.rules.has_trials = true;
        }
        lint::idle_fields(rule, self.diagnostics);
        self.rules.has_resizable |= rule.flags.resizable;
        self.rules.has_leases |= rule.lease_key.is_some();
        let node = &mut self.rules.nodes[id.0];
        // These two shape the keys and stats of the rules below. The others go with the limit.
        node.flags.share_threshold |= rule.flags.share_threshold;
        node.flags.value_to_metric |= rule.flags.value_to_metric;
        if matches!(action, Action::Nothing) && trial.is_none() {
            return;
        }
        if node.is_limited() {
            let (label, place) = (node.label(), node.place.short());
            let message =
                format!("`{label}` already has a limit, in {place}; merging allows only one");
            self.diagnostics.error(&rule.place, message);
            return;
        }
        node.flags = spec::Flags {
            share_threshold: node.flags.share_threshold,
            value_to_metric: node.flags.value_to_metric,
            ..rule.flags
        };
        node.place = rule.place.clone();
        node.action = action;
        node.trial = trial;
        node.metadata = rule.metadata.take();
        node.overlaid_by = std::mem::take(&mut rule.overlaid_by);
        for limit in &mut rule.limits {
            node.replaces.append(&mut limit.replaces);
        }
        self.rules.has_replaces |= !node.replaces.is_empty();
    }
}
