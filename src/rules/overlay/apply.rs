//! Applies the overlay's entries to a source's specs.

use foldhash::HashMap;

use super::entry::Entry;
use crate::rules::{
    Diagnostic, Diagnostics, LoadOptions, compile,
    describe::joined,
    keys::{Keys, KeysByDomain},
    limits,
    lint::RuleKeys,
    matcher::glob,
    spec,
};

pub(super) fn keys(
    entries: &[Entry],
    domains: &[spec::Domain],
    keys: &mut KeysByDomain,
    diagnostics: &mut Diagnostics,
) {
    for entry in entries {
        let matched: Vec<_> = domains.iter().filter(|it| entry.is_for(it)).collect();
        if matched.is_empty() {
            let pattern = entry.domain;
            let message = format!("this item matches nothing: no domain is named `{pattern}`");
            diagnostics.warn(&entry.place, message);
        }
        if entry.keys.is_empty() {
            continue;
        }
        if matched.is_empty() {
            // Requests can come before their domain does, and their secrets must be known by then.
            let of_no_domain = keys.entry(String::new()).or_default();
            for key in &entry.keys {
                entry.set_options(key, of_no_domain.entry(key.name));
            }
        }
        let mut used = RuleKeys::default();
        for domain in matched {
            used.add(&domain.rules);
            let of_domain = keys.entry(domain.name.clone()).or_default();
            for key in &entry.keys {
                entry.set_options(key, of_domain.entry(key.name));
            }
        }
        for key in &entry.keys {
            if let Some(warning) = used.warning_for(key.name) {
                diagnostics.warn(&key.place, warning);
            }
        }
    }
}

pub(super) fn rules(
    entries: &[Entry],
    domains: &mut [spec::Domain],
    keys: &KeysByDomain,
    options: &LoadOptions,
    diagnostics: &mut Diagnostics,
) {
    // An entry that matches a rule with a limit is not meant for the levels above it.
    let mut uses: Vec<_> = entries.iter().filter_map(Use::new).collect();
    visit_all(domains, keys, &mut |target, rule| {
        for each in uses.iter_mut().filter(|each| each.selects(target)) {
            each.matches_a_limit |= !rule.limits.is_empty();
            each.matches_a_level |= rule.limits.is_empty();
        }
    });
    let mut new_matchings = HashMap::default();
    visit_all(domains, keys, &mut |target, rule| {
        let has_limit = !rule.limits.is_empty();
        let applies = |each: &&mut Use| (has_limit || each.is_for_levels()) && each.selects(target);
        let mut applying: Vec<_> = uses.iter_mut().filter(applies).collect();
        let before = rule.matching;
        change(rule, target, &mut applying, options);
        if rule.matching != before {
            new_matchings.insert(target.identity(rule), rule.matching);
        }
    });
    // The documents of a merged domain may each state a part of one rule, and must match alike.
    if !new_matchings.is_empty() {
        visit_all(domains, keys, &mut |target, rule| {
            if let Some(matching) = new_matchings.get(&target.identity(rule)) {
                rule.matching = *matching;
                rule.flags.share_threshold &= first_mistake(rule, target, options).is_none();
            }
        });
    }
    for each in uses {
        if domains.iter().any(|domain| each.entry.is_for(domain)) {
            each.report(diagnostics);
        }
    }
}

/// Where a rule stands.
#[derive(Clone)]
struct Target<'a> {
    domain: &'a str,
    keys: Option<&'a Keys>,
    /// Its path as `check` prints it.
    shown: String,
    /// Its path as the source states it, which may hold a secret.
    stated: String,
}

impl Target<'_> {
    fn identity(&self, rule: &spec::Rule) -> [String; 3] {
        [self.domain.into(), self.stated.clone(), rule.value.clone()]
    }
}

type Visitor<'v> = dyn FnMut(&Target, &mut spec::Rule) + 'v;

fn visit_all(domains: &mut [spec::Domain], keys: &KeysByDomain, visitor: &mut Visitor) {
    for domain in domains {
        let root = Target {
            domain: &domain.name,
            keys: keys.get(&domain.name),
            shown: String::new(),
            stated: String::new(),
        };
        visit(&root, &mut domain.rules, visitor);
    }
}

fn visit(parent: &Target, rules: &mut [spec::Rule], visitor: &mut Visitor) {
    for rule in rules {
        let mut target = parent.clone();
        if !target.shown.is_empty() {
            target.shown.push(',');
            target.stated.push(',');
        }
        target.shown += &joined(&rule.key, '=', &compile::shown_value(rule, parent.keys));
        target.stated += &joined(&rule.key, '=', &rule.value);
        visitor(&target, rule);
        visit(&target, &mut rule.children, visitor);
    }
}

/// An entry that sets a rule's fields, and what has come of it.
struct Use<'a> {
    entry: &'a Entry<'a>,
    pattern: &'a str,
    matches_a_limit: bool,
    matches_a_level: bool,
    first_misfit: Option<String>,
    misfits: usize,
}

impl<'a> Use<'a> {
    fn new(entry: &'a Entry<'a>) -> Option<Self> {
        Some(Self {
            entry,
            pattern: entry.rule?,
            matches_a_limit: false,
            matches_a_level: false,
            first_misfit: None,
            misfits: 0,
        })
    }

    fn selects(&self, target: &Target) -> bool {
        let matches = |path| glob::matches(self.pattern, path);
        glob::matches(self.entry.domain, target.domain)
            && (matches(&target.shown) || matches(&target.stated))
    }

    /// Whether it applies to rules that have no limit.
    fn is_for_levels(&self) -> bool {
        !self.matches_a_limit && !self.entry.sets_limits()
    }

    fn note_misfit(&mut self, target: &Target, cause: &str) {
        self.misfits += 1;
        self.first_misfit.get_or_insert_with(|| {
            let (rule, domain) = (&target.shown, target.domain);
            format!(
                "this item does not fit `{rule}` in the domain `{domain}`, \
                 and is left out there: {cause}"
            )
        });
    }

    fn report(self, diagnostics: &mut Diagnostics) {
        let place = &self.entry.place;
        let applies_to_a_level = self.matches_a_level && self.is_for_levels();
        if !self.matches_a_limit && !applies_to_a_level {
            // The pattern is not quoted, as it may hold a secret.
            diagnostics.warn(
                place,
                "this item matches nothing: `rule` must match the whole path of a rule \
                 that has a limit, as `headgate check` and the status page print it",
            );
        }
        match (self.first_misfit, self.misfits) {
            (None, _) => {}
            (Some(first), 1) => diagnostics.warn(place, first),
            (Some(first), all) => diagnostics.warn(place, format!("{first} ({all} rules in all)")),
        }
    }
}

/// Applies entries in order, leaving out each that would make the rule a mistake.
fn change(rule: &mut spec::Rule, target: &Target, uses: &mut [&mut Use], options: &LoadOptions) {
    if uses.is_empty() {
        return;
    }
    // Trials copy the rule, which is cheap without the rules below it.
    let children = std::mem::take(&mut rule.children);
    // Entries may fit only together, as when a later one undoes what is in an earlier one's way.
    let mut together = rule.clone();
    for each in uses.iter() {
        each.entry.set_fields(&mut together);
    }
    if first_mistake(&together, target, options).is_none() && !is_unlimited(&together) {
        *rule = together;
    } else {
        for each in uses {
            change_if_fit(rule, target, each, options);
        }
    }
    rule.children = children;
}

fn change_if_fit(rule: &mut spec::Rule, target: &Target, each: &mut Use, options: &LoadOptions) {
    let mut changed = rule.clone();
    each.entry.set_fields(&mut changed);
    if each.entry.sets_limits() && is_unlimited(rule) && is_unlimited(&changed) {
        each.note_misfit(target, "it is unlimited");
    } else if let Some(mistake) = first_mistake(&changed, target, options) {
        each.note_misfit(target, &mistake.message);
    } else {
        *rule = changed;
    }
}

fn is_unlimited(rule: &spec::Rule) -> bool {
    rule.limits.iter().any(|limit| limit.unlimited)
}

fn first_mistake(rule: &spec::Rule, target: &Target, options: &LoadOptions) -> Option<Diagnostic> {
    let mut diagnostics = Diagnostics::default();
    compile::stated_matcher(rule, target.keys, &mut diagnostics);
    limits::action(rule, options, &mut diagnostics);
    diagnostics.into_first_error()
}
