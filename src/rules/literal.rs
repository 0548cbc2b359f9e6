//! Warns an operator whose descriptor looks like a pattern. A command takes it for one client.

use super::{Matcher, NodeId, RuleNode, Rules, keys::is_marker, lint::Lookalike};
use crate::model::Entry;

impl Rules {
    /// `entries` are as the operator wrote them, and `trail` is where they led. No value is quoted.
    pub(crate) fn taken_as_text(
        &self,
        domain: &str,
        entries: &[Entry],
        trail: &[NodeId],
    ) -> Vec<String> {
        let mut warnings = Vec::new();
        for (position, entry) in entries.iter().enumerate() {
            let rule = trail.get(position).map(|id| self.node(*id));
            if is_marker(&entry.key, &entry.value) || rule.is_some_and(stands_for_itself) {
                continue;
            }
            let (kind, fix) = match Lookalike::of(&entry.value) {
                Some(Lookalike::Range) if self.is_one_counter(domain, entry) => continue,
                Some(Lookalike::Range) => ("an address range", "`match: cidr`"),
                Some(Lookalike::Template | Lookalike::OtherTemplate) => {
                    ("a path template", "`match: path`")
                }
                Some(Lookalike::Regex) => ("a regex", "`match: regex`"),
                None if entry.value.contains('*') => ("a wildcard", "that value"),
                None => continue,
            };
            warnings.push(format!(
                "the value of `{}` looks like {kind}, but stands for the one client that sends \
                 that very text; for all that it matches, add a rule with {fix}",
                entry.key
            ));
        }
        warnings
    }

    /// Whether a network is what a counter is for: by a prefix, or as Envoy has masked it.
    fn is_one_counter(&self, domain: &str, network: &Entry) -> bool {
        let options = self.key_options(domain, network);
        let is_counted_so =
            options.has_prefix() && options.prefix_dividing(&network.value).is_none();
        is_counted_so || network.key.contains("masked")
    }
}

/// Whether a value that reaches the rule names all that the rule takes.
fn stands_for_itself(rule: &RuleNode) -> bool {
    rule.flags.share_threshold || matches!(rule.matcher, Matcher::Exact)
}
