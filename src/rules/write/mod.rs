//! Writes what a source has stated as one rule file, with no secret in it.

mod catalog;
mod merge;
mod yaml;

use serde_json::Value;

use self::yaml::Lines;
use super::{
    LoadOptions, compile,
    keys::DomainKeys,
    matcher::Matching,
    read::fields::{FieldDef, KEY_FIELDS, LIMIT_FIELDS, RULE_FIELDS},
    spec::{self, Draft},
};
use crate::yaml::Diagnostics;

#[derive(Default)]
pub(crate) struct Written {
    pub text: String,
    /// The rules that are left matching nothing, as their pattern is a secret.
    pub hidden_patterns: usize,
    /// Whether a value is a hash that only the overlay's `keys` can read.
    pub needs_overlay: bool,
}

impl Written {
    /// Expects a draft that loads. Of the overlay, it takes only which values are secret.
    pub fn of(draft: Draft, options: &LoadOptions) -> Self {
        let own_keys = compile::keys(&draft.keys, &mut Diagnostics::default());
        let mut keys = own_keys.clone();
        if let Some(overlay) = &options.overlay {
            overlay.add_keys(&draft, &mut keys);
        }
        let mut written = Self::default();
        let mut documents = Vec::new();
        for mut document in merge::by_domain(draft) {
            if let Some(keys) = keys.get(&document.domain.name) {
                let own = own_keys.get(&document.domain.name);
                written.hide_secrets(&mut document.domain.rules, keys, own);
            }
            documents.push(match catalog::is_catalog(&document) {
                true => catalog::write(&document.domain),
                false => write(&document),
            });
        }
        written.text = documents.join("---\n");
        written
    }

    fn hide_secrets(
        &mut self,
        rules: &mut Vec<spec::Rule>,
        keys: &DomainKeys,
        own: Option<&DomainKeys>,
    ) {
        let mut seen = foldhash::HashSet::default();
        rules.retain_mut(|rule| {
            self.hide_secrets(&mut rule.children, keys, own);
            if !keys.hides(&rule.key, &rule.value) {
                return true;
            }
            let is_pattern = match rule.matching {
                Matching::Wildcard if rule.value.is_empty() || rule.value == "*" => false,
                Matching::Wildcard => rule.value.contains('*') || rule.key.contains('*'),
                other => other != Matching::Exact,
            };
            let shown = compile::shown_value(rule, Some(keys));
            self.needs_overlay |= shown != compile::shown_value(rule, own);
            rule.value = shown;
            if is_pattern {
                self.hidden_patterns += 1;
                rule.matching = Matching::Exact;
                rule.flags.share_threshold = false;
            }
            // Two spellings of one secret have one hash, and the second never matched.
            seen.insert((rule.key.clone(), rule.value.clone()))
        });
    }
}

fn stated<T>(table: &[FieldDef<T>], of: &T) -> Vec<(&'static str, Value)> {
    let fields = table.iter().map(|def| (def.name, (def.get)(of)));
    fields.filter(|(_, value)| !value.is_null()).collect()
}

fn write(document: &merge::Document) -> String {
    let mut lines = Lines::default();
    lines.field(0, "domain", &yaml::text(&document.domain.name));
    let keys = document.keys.iter();
    let keys = Vec::from_iter(keys.map(|key| (key, stated(KEY_FIELDS, &key.options))));
    if !keys.is_empty() {
        lines.heading(0, "keys");
    }
    for (key, options) in keys {
        lines.field(1, &yaml::text(&key.name), &yaml::mapping(&options));
    }
    write_rules(&mut lines, 0, &document.domain.rules);
    lines.text
}

fn write_rules(lines: &mut Lines, level: usize, rules: &[spec::Rule]) {
    if !rules.is_empty() {
        lines.heading(level, "descriptors");
    }
    for rule in rules {
        lines.field(level + 1, "- key", &yaml::text(&rule.key));
        let level = level + 2;
        if !rule.value.is_empty() {
            lines.field(level, "value", &yaml::text(&rule.value));
        }
        for (name, value) in stated(RULE_FIELDS, rule) {
            lines.field(level, name, &yaml::value(&value));
        }
        match &rule.limits[..] {
            [only] => lines.field(level, "rate_limit", &written_limit(only)),
            others => write_limits(lines, level, "rate_limits", others),
        }
        write_limits(lines, level, "trial_limits", &rule.trial_limits);
        write_rules(lines, level, &rule.children);
    }
}

fn write_limits(lines: &mut Lines, level: usize, field: &str, limits: &[spec::Limit]) {
    if !limits.is_empty() {
        lines.heading(level, field);
    }
    for limit in limits {
        lines.item(level + 1, &written_limit(limit));
    }
}

fn written_limit(limit: &spec::Limit) -> String {
    yaml::mapping(&stated(LIMIT_FIELDS, limit))
}
