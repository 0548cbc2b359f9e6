//! The overlay: a list of items that set fields on the rules of any source.

mod item;

use foldhash::HashMap;

use self::item::Item;
use super::{
    Diagnostic, Diagnostics, File, LoadOptions, Overlay, RuleError, compile,
    keys::{DomainKeys, KeysByDomain},
    limits,
    lint::RuleKeys,
    matcher::glob,
    read::{
        document,
        fields::KEY,
        reader::{Origin, Reader},
    },
    spec::{self, Draft},
    tree::joined,
};

impl Overlay {
    pub fn new(files: Vec<File>) -> Result<Self, RuleError> {
        let mut diagnostics = Diagnostics::default();
        with_items(&files, &mut diagnostics, |_, _| {});
        let warnings = diagnostics.finish()?;
        Ok(Self { files, warnings })
    }
}

/// Changes a source's rules and keys. What it cannot do is a warning.
pub(super) fn apply(
    overlay: &Overlay,
    draft: &mut Draft,
    keys: &mut KeysByDomain,
    options: &LoadOptions,
) {
    with_items(
        &overlay.files,
        &mut draft.diagnostics,
        |items, diagnostics| {
            apply_keys(items, &draft.domains, keys, diagnostics);
            apply_rules(items, &mut draft.domains, keys, options, diagnostics);
        },
    );
}

/// Items borrow from the parsed text, so they are lent and not returned.
fn with_items(
    files: &[File],
    diagnostics: &mut Diagnostics,
    use_items: impl FnOnce(&[Item], &mut Diagnostics),
) {
    let mut texts = Vec::new();
    for file in files {
        if let Some(text) = document::decode(file, diagnostics) {
            texts.push((Origin::whole(&file.name), text));
        }
    }
    let mut documents = Vec::new();
    for (origin, text) in &texts {
        let parsed = document::parse(text, origin, diagnostics).unwrap_or_default();
        documents.extend(parsed.into_iter().map(|document| (origin, document)));
    }
    let mut items = Vec::new();
    for (origin, document) in &documents {
        let reader = &mut Reader::new(origin, &KEY, diagnostics);
        items.extend(item::read_all(reader, origin, document));
    }
    use_items(&items, diagnostics);
}

fn apply_keys(
    items: &[Item],
    domains: &[spec::Domain],
    keys: &mut KeysByDomain,
    diagnostics: &mut Diagnostics,
) {
    for item in items {
        let matched: Vec<_> = domains.iter().filter(|it| item.is_for(it)).collect();
        if matched.is_empty() {
            let pattern = item.domain;
            let message = format!("this item matches nothing: no domain is named `{pattern}`");
            diagnostics.warn(&item.place, message);
        }
        if item.keys.is_empty() {
            continue;
        }
        if matched.is_empty() {
            // Requests can come before their domain does, and their secrets must be known by then.
            let of_no_domain = keys.entry(String::new()).or_default();
            for key in &item.keys {
                item.set_options(key, of_no_domain.entry(key.name));
            }
        }
        let mut used = RuleKeys::default();
        for domain in matched {
            used.add(&domain.rules);
            let of_domain = keys.entry(domain.name.clone()).or_default();
            for key in &item.keys {
                item.set_options(key, of_domain.entry(key.name));
            }
        }
        for key in &item.keys {
            if let Some(warning) = used.warning_for(key.name) {
                diagnostics.warn(&key.place, warning);
            }
        }
    }
}

fn apply_rules(
    items: &[Item],
    domains: &mut [spec::Domain],
    keys: &KeysByDomain,
    options: &LoadOptions,
    diagnostics: &mut Diagnostics,
) {
    // An item that matches a rule with a limit is not meant for the levels above it.
    let mut uses: Vec<_> = items.iter().filter_map(Use::new).collect();
    visit_all(domains, keys, &mut |at, rule| {
        for each in uses.iter_mut().filter(|each| each.selects(at)) {
            each.matches_a_limit |= !rule.limits.is_empty();
            each.matches_a_level |= rule.limits.is_empty();
        }
    });
    let mut new_matchings = HashMap::default();
    visit_all(domains, keys, &mut |at, rule| {
        let has_limit = !rule.limits.is_empty();
        let applies = |each: &&mut Use| (has_limit || each.is_for_levels()) && each.selects(at);
        let mut applying: Vec<_> = uses.iter_mut().filter(applies).collect();
        let before = rule.matching;
        change(rule, at, &mut applying, options);
        if rule.matching != before {
            new_matchings.insert(at.identity(rule), rule.matching);
        }
    });
    // The documents of a merged domain may each state a part of one rule, and must match alike.
    if !new_matchings.is_empty() {
        visit_all(domains, keys, &mut |at, rule| {
            if let Some(matching) = new_matchings.get(&at.identity(rule)) {
                rule.matching = *matching;
                rule.flags.share_threshold &= first_mistake(rule, at, options).is_none();
            }
        });
    }
    for each in uses {
        if domains.iter().any(|domain| each.item.is_for(domain)) {
            each.report(diagnostics);
        }
    }
}

/// Where a rule stands.
#[derive(Clone)]
struct RulePath<'a> {
    domain: &'a str,
    keys: Option<&'a DomainKeys>,
    /// Its path as `check` prints it.
    shown: String,
    /// Its path as the source states it, which may hold a secret.
    stated: String,
}

impl RulePath<'_> {
    fn identity(&self, rule: &spec::Rule) -> [String; 3] {
        [self.domain.into(), self.stated.clone(), rule.value.clone()]
    }
}

type RuleVisitor<'v> = dyn FnMut(&RulePath, &mut spec::Rule) + 'v;

fn visit_all(domains: &mut [spec::Domain], keys: &KeysByDomain, visitor: &mut RuleVisitor) {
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

/// An item that sets a rule's fields, and what has come of it.
struct Use<'a> {
    item: &'a Item<'a>,
    pattern: &'a str,
    matches_a_limit: bool,
    matches_a_level: bool,
    first_skipped: Option<String>,
    skipped: usize,
}

impl<'a> Use<'a> {
    fn new(item: &'a Item<'a>) -> Option<Self> {
        Some(Self {
            item,
            pattern: item.rule?,
            matches_a_limit: false,
            matches_a_level: false,
            first_skipped: None,
            skipped: 0,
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
        self.skipped += 1;
        self.first_skipped.get_or_insert_with(|| {
            let (rule, domain) = (&at.shown, at.domain);
            format!(
                "this item does not fit `{rule}` in the domain `{domain}`, \
                 and is left out there: {cause}"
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
        match (self.first_skipped, self.skipped) {
            (None, _) => {}
            (Some(first), 1) => diagnostics.warn(place, first),
            (Some(first), all) => diagnostics.warn(place, format!("{first} ({all} rules in all)")),
        }
    }
}

/// Applies items in order, leaving out each that would make the rule a mistake.
fn change(rule: &mut spec::Rule, at: &RulePath, uses: &mut [&mut Use], options: &LoadOptions) {
    if uses.is_empty() {
        return;
    }
    // Trials copy the rule, which is cheap without the rules below it.
    let children = std::mem::take(&mut rule.children);
    // Items may fit only together, as when a later one undoes what is in an earlier one's way.
    let mut together = rule.clone();
    for each in uses.iter() {
        each.item.set_fields(&mut together);
    }
    if first_mistake(&together, at, options).is_none() && !is_unlimited(&together) {
        *rule = together;
    } else {
        for each in uses {
            change_if_fit(rule, at, each, options);
        }
    }
    rule.children = children;
}

fn change_if_fit(rule: &mut spec::Rule, at: &RulePath, each: &mut Use, options: &LoadOptions) {
    let mut changed = rule.clone();
    each.item.set_fields(&mut changed);
    if each.item.sets_limits() && is_unlimited(rule) && is_unlimited(&changed) {
        each.note_skipped(at, "it is unlimited");
    } else if let Some(mistake) = first_mistake(&changed, at, options) {
        each.note_skipped(at, &mistake.message);
    } else {
        *rule = changed;
    }
}

fn is_unlimited(rule: &spec::Rule) -> bool {
    rule.limits.iter().any(|limit| limit.unlimited)
}

fn first_mistake(rule: &spec::Rule, at: &RulePath, options: &LoadOptions) -> Option<Diagnostic> {
    let mut diagnostics = Diagnostics::default();
    compile::stated_matcher(rule, at.keys, &mut diagnostics);
    limits::action(rule, options, &mut diagnostics);
    diagnostics.into_first_error()
}
