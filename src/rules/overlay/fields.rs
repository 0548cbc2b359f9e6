//! Sets the fields of the overlay's items on the rules that they match.

use foldhash::HashMap;

use super::{
    index::ItemIndex,
    item::Item,
    paths::{RulePath, visit_all},
};
use crate::{
    algorithm::Charging,
    rules::{
        LoadOptions, compile,
        keys::KeysByDomain,
        limits,
        matcher::{glob, regexes::Regexes},
        spec, trial,
    },
    yaml::{Diagnostic, Diagnostics},
};

/// Tells whether a rule that an item has changed is still valid.
pub(super) struct Validator<'a> {
    pub options: &'a LoadOptions,
    pub regexes: &'a mut Regexes,
}

impl Validator<'_> {
    fn first_mistake(&mut self, rule: &spec::Rule, at: &RulePath) -> Option<Diagnostic> {
        let mut diagnostics = Diagnostics::default();
        compile::stated_matcher(rule, at.keys, self.regexes, &mut diagnostics);
        limits::action(rule, self.options, &mut diagnostics);
        trial::policy(rule, self.options, &mut diagnostics);
        diagnostics.into_first_error()
    }
}

/// Takes the items that are for some domain.
pub(super) fn apply<'i>(
    items: impl Iterator<Item = &'i Item<'i>>,
    domains: &mut [spec::Domain],
    keys: &KeysByDomain,
    validator: &mut Validator,
    diagnostics: &mut Diagnostics,
) {
    let mut uses: Vec<_> = items.filter_map(Use::new).collect();
    let wildcards = uses.iter().map(|each| [each.item.domain, each.pattern]);
    let index = ItemIndex::new(&Vec::from_iter(wildcards));
    let selecting = |uses: &[Use], at: &RulePath| {
        let mut numbers = index.candidates(&[at.domain, &at.shown, &at.stated]);
        numbers.retain(|number| uses[*number].selects(at));
        numbers
    };
    // An item that matches a rule with a limit is not meant for the levels above it.
    visit_all(domains, keys, &mut |at, rule| {
        for number in selecting(&uses, at) {
            uses[number].matches_a_limit |= !rule.limits.is_empty();
            uses[number].matches_a_level |= rule.limits.is_empty();
        }
    });
    let mut new_matchings = HashMap::default();
    visit_all(domains, keys, &mut |at, rule| {
        let mut applying = selecting(&uses, at);
        applying.retain(|number| !rule.limits.is_empty() || uses[*number].is_for_levels());
        let before = rule.matching;
        change(rule, at, &mut uses, &applying, validator);
        if rule.matching != before {
            new_matchings.insert(at.identity(rule), rule.matching);
        }
    });
    // The documents of a merged domain may each state a part of one rule, and must match alike.
    if !new_matchings.is_empty() {
        visit_all(domains, keys, &mut |at, rule| {
            if let Some(matching) = new_matchings.get(&at.identity(rule)) {
                rule.matching = *matching;
                rule.flags.share_threshold &= validator.first_mistake(rule, at).is_none();
            }
        });
    }
    for each in uses {
        each.report(diagnostics);
    }
}

/// A warning that an item may earn on many rules, and gets once.
#[derive(Default)]
struct Repeated {
    first: Option<String>,
    rules: usize,
}

impl Repeated {
    fn note(&mut self, message: impl FnOnce() -> String) {
        self.rules += 1;
        self.first.get_or_insert_with(message);
    }

    fn into_message(self) -> Option<String> {
        match (self.first?, self.rules) {
            (first, 1) => Some(first),
            (first, all) => Some(format!("{first} ({all} rules in all)")),
        }
    }
}

/// An item that sets a rule's fields, and what has come of it.
struct Use<'a> {
    item: &'a Item<'a>,
    pattern: &'a str,
    matches_a_limit: bool,
    matches_a_level: bool,
    skipped: Repeated,
    changed_charging: Repeated,
}

impl<'a> Use<'a> {
    fn new(item: &'a Item<'a>) -> Option<Self> {
        Some(Self {
            item,
            pattern: item.rule?,
            matches_a_limit: false,
            matches_a_level: false,
            skipped: Repeated::default(),
            changed_charging: Repeated::default(),
        })
    }

    fn selects(&self, at: &RulePath) -> bool {
        let matches = |path| glob::matches(self.pattern, path);
        glob::matches(self.item.domain, at.domain) && (matches(&at.shown) || matches(&at.stated))
    }

    /// Whether it applies to rules that have no limit.
    fn is_for_levels(&self) -> bool {
        !self.matches_a_limit && !self.item.sets_limits()
    }

    fn note_skipped(&mut self, at: &RulePath, cause: &str) {
        let (rule, domain) = (&at.shown, at.domain);
        self.skipped.note(|| {
            format!(
                "this item does not fit `{rule}` in the domain `{domain}`, \
                 and is left out there: {cause}"
            )
        });
    }

    fn note_changed_charging(&mut self, at: &RulePath, charging: Charging) {
        let (rule, domain, charging) = (&at.shown, at.domain, charging.name());
        self.changed_charging.note(|| {
            format!(
                "this item also gives `{rule}` in the domain `{domain}` the new algorithm's default \
                 of `charge: {charging}`; state `charge: always` for a limit that is peeked at and \
                 charged afterwards, as tokens are, and otherwise `charge: admitted`"
            )
        });
    }

    fn report(self, diagnostics: &mut Diagnostics) {
        let place = &self.item.place;
        let applies_to_a_level = self.matches_a_level && self.is_for_levels();
        if !self.matches_a_limit && !applies_to_a_level {
            // The pattern is not quoted, as it may hold a secret.
            diagnostics.warn(
                place,
                "this item matches nothing: `rule` must match the whole path of a rule \
                 that has a limit, as `headgate check` and the status page print it",
            );
        }
        for warning in [self.skipped, self.changed_charging] {
            if let Some(message) = warning.into_message() {
                diagnostics.warn(place, message);
            }
        }
    }
}

/// Applies items in order, leaving out each that would make the rule a mistake.
fn change(
    rule: &mut spec::Rule,
    at: &RulePath,
    uses: &mut [Use],
    applying: &[usize],
    validator: &mut Validator,
) {
    if applying.is_empty() {
        return;
    }
    let chargings = Vec::from_iter(metered(rule).map(spec::Limit::charging));
    // Each try copies the rule, which is cheap without the rules below it.
    let children = std::mem::take(&mut rule.children);
    // Items may fit only together, as when a later one undoes what is in an earlier one's way.
    let mut together = rule.clone();
    for number in applying {
        uses[*number].item.set_fields(&mut together);
    }
    if validator.first_mistake(&together, at).is_none() && !is_unlimited(&together) {
        *rule = together;
    } else {
        for number in applying {
            change_if_fit(rule, at, &mut uses[*number], validator);
        }
    }
    rule.children = children;

    let is_cause = |number: &&usize| {
        let item = uses[**number].item;
        item.sets_algorithm() && rule.overlaid_by.contains(&item.place)
    };
    if let Some(charging) = new_default_charging(rule, &chargings)
        && let Some(cause) = applying.iter().rfind(is_cause)
    {
        uses[*cause].note_changed_charging(at, charging);
    }
}

fn change_if_fit(rule: &mut spec::Rule, at: &RulePath, each: &mut Use, validator: &mut Validator) {
    let mut changed = rule.clone();
    each.item.set_fields(&mut changed);
    if each.item.sets_limits() && is_unlimited(rule) && is_unlimited(&changed) {
        each.note_skipped(at, "it is unlimited");
    } else if let Some(mistake) = validator.first_mistake(&changed, at) {
        each.note_skipped(at, &mistake.message);
    } else {
        *rule = changed;
    }
}

fn is_unlimited(rule: &spec::Rule) -> bool {
    rule.limits.iter().any(|limit| limit.unlimited)
}

/// The limits on which `charge` has an effect.
fn metered(rule: &spec::Rule) -> impl Iterator<Item = &spec::Limit> {
    let counts = |limit: &&spec::Limit| !limit.unlimited && rule.lease_key.is_none();
    rule.limits.iter().filter(counts)
}

/// A default that counts other hits than the rule did `before`.
fn new_default_charging(rule: &spec::Rule, before: &[Charging]) -> Option<Charging> {
    let unstated = metered(rule).filter(|limit| limit.charging.is_none());
    let mut defaults = unstated.map(spec::Limit::charging);
    defaults.find(|default| before.iter().any(|old| old != default))
}
