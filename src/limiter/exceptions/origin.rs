//! What the rules made of an exception's descriptor when it was set, and how an edit has changed that.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::client::Client;
use crate::{
    model::{Descriptor, Entry},
    rules::{Numbering, Rules},
};

/// It is stored with the exception, so a test pins its form.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Origin {
    pub has_rule: bool,
    #[serde(skip_serializing_if = "is_default")]
    shadow_mode: bool,
    /// For each entry. Empty if all have the default.
    #[serde(skip_serializing_if = "is_default")]
    grouping: Vec<Grouping>,
    #[serde(skip_serializing_if = "is_default")]
    numbering: Option<Numbering>,
}

/// What makes other values count as an entry's own.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Grouping {
    /// A digest of the pattern, under `share_threshold`.
    #[serde(skip_serializing_if = "is_default")]
    pattern: Option<String>,
    #[serde(skip_serializing_if = "is_default")]
    prefix: Option<u8>,
    #[serde(skip_serializing_if = "is_default")]
    normalize_path: bool,
    #[serde(skip_serializing_if = "is_default")]
    lowercase: bool,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// Why an exception may no longer be for those that it was meant for.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum Doubt {
    #[error(
        "the rules for its secret have changed, so its hash may match nobody; \
         remove it, and set it again"
    )]
    Hash,
    #[error(
        "it reaches no rule, so it applies only to an override; \
         remove it, or set it again with --without-rule"
    )]
    NoRule,
    #[error(
        "the numbered rules at or beside its own have changed, so its keys may now stand for \
         another header or path; it still applies, so check it against `headgate rules`, \
         and set it again"
    )]
    Renumbered,
    #[error(
        "`{0}` was counted by {1}, and is now counted by {2}, so it may be for other clients; \
         it still applies, so check it, and set it again"
    )]
    Regrouped(String, Grouping, Grouping),
    #[error(
        "the shared counter for `{0}` now has another pattern, so it may be for other clients; \
         it still applies, so check it, and set it again"
    )]
    OtherPattern(String),
    #[error("it was for all who shared a counter, and is now for one client; set it again")]
    NoLongerShared,
    #[error("its rule is now in `shadow_mode`, and refuses nothing")]
    Shadow,
}

impl Origin {
    /// `stored` are the exception's entries, and `client` is whom they name under these rules.
    pub fn of(rules: &Rules, stored: &[(String, String)], client: &Client) -> Self {
        let rule = client.found.rule;
        let entries = Descriptor::new(stored.iter().cloned()).entries;
        let of_entry = |(position, entry)| Grouping::of(rules, client, position, entry);
        let mut grouping = Vec::from_iter(entries.iter().enumerate().map(of_entry));
        if grouping.iter().all(is_default) {
            grouping.clear();
        }
        Self {
            has_rule: rule.is_some(),
            shadow_mode: rule.is_some_and(|id| rules.node(id).flags.shadow_mode),
            grouping,
            numbering: rules.numbering_on(&client.found.trail),
        }
    }

    pub fn doubt(
        &self,
        rules: &Rules,
        stored: &[(String, String)],
        client: &Client,
    ) -> Option<Doubt> {
        let now = Self::of(rules, stored, client);
        if self.has_rule && !now.has_rule && !client.has_a_rule_in_reserve(rules) {
            return Some(Doubt::NoRule);
        }
        if self.numbering.is_some() && self.numbering != now.numbering {
            return Some(Doubt::Renumbered);
        }
        for (position, (key, _)) in stored.iter().enumerate() {
            let [then, now] = [self, &now].map(|it| it.grouping.get(position).cloned());
            let [then, now] = [then, now].map(Option::unwrap_or_default);
            if then.pattern != now.pattern {
                return Some(Doubt::OtherPattern(key.clone()));
            } else if then != now {
                return Some(Doubt::Regrouped(key.clone(), then, now));
            }
        }
        (now.shadow_mode && !self.shadow_mode).then_some(Doubt::Shadow)
    }
}

impl Grouping {
    fn of(rules: &Rules, client: &Client, position: usize, entry: &Entry) -> Self {
        let options = rules.key_options(&client.domain, entry);
        let rule = client.found.trail.get(position).map(|id| rules.node(*id));
        let pattern = rule.filter(|it| it.flags.share_threshold && client.is_shared);
        let counted = match rule {
            Some(rule) => rule.canonical(&entry.value, options),
            None => options.network(&entry.value),
        };
        let network = counted
            .rsplit_once('/')
            .filter(|_| options.has_prefix() && pattern.is_none());
        Self {
            pattern: pattern.map(|rule| rule.value_digest()),
            prefix: network.and_then(|(_, length)| length.parse().ok()),
            normalize_path: options.normalize_path,
            lowercase: options.lowercase,
        }
    }
}

impl fmt::Display for Grouping {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut parts = Vec::from_iter(self.prefix.map(|length| format!("its /{length} network")));
        parts.extend(self.normalize_path.then(|| "`normalize_path`".into()));
        parts.extend(self.lowercase.then(|| "`lowercase`".into()));
        if parts.is_empty() {
            return f.write_str("its very text");
        }
        f.write_str(&parts.join(" and "))
    }
}
