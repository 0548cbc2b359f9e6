//! What each route sends, and the rules that it reaches.

use serde::Serialize;

use crate::{
    envoy::config::Item,
    rules::{Reached, Rules},
};

/// An entry that takes any value may reach thousands.
const MOST_RULES_LISTED: usize = 5;

#[derive(Serialize)]
pub(crate) struct ListedRoute {
    pub(super) listener: String,
    /// Neither is there for a network filter.
    pub(super) virtual_host: Option<String>,
    pub(super) route: Option<String>,
    pub(super) source: String,
    pub(super) sends: Vec<ListedDescriptor>,
}

#[derive(Serialize)]
pub(super) struct ListedDescriptor {
    domain: String,
    /// A value that differs between requests is shown as `<where it comes from>`.
    descriptor: String,
    source: String,
    after_response: bool,
    hits_addend: Option<String>,
    refund: bool,
    has_override: bool,
    rules: Vec<ReachedRule>,
    more_rules: usize,
}

#[derive(Serialize)]
struct ReachedRule {
    rule: String,
    source: String,
    summary: String,
}

impl ListedDescriptor {
    pub fn new(rules: &Rules, domain: &str, item: &Item, reached: &Reached) -> Self {
        let listed = reached.ends.iter().take(MOST_RULES_LISTED).map(|end| {
            let node = rules.node(end.rule);
            ReachedRule {
                rule: rules.label(end.rule),
                source: node.place.short(),
                summary: node.describe(),
            }
        });
        Self {
            domain: domain.into(),
            descriptor: reached.descriptor.clone(),
            source: item.place.short(),
            after_response: item.is_end_of_stream,
            hits_addend: item.addend.as_ref().map(|it| it.amount.written.clone()),
            refund: item.is_refund(),
            has_override: item.has_override(),
            rules: listed.collect(),
            more_rules: reached.ends.len().saturating_sub(MOST_RULES_LISTED),
        }
    }

    fn add_lines(&self, lines: &mut Vec<String>) {
        let mut line = format!("  {} in domain {}", self.descriptor, self.domain);
        if let Some(addend) = &self.hits_addend {
            line += &format!(
                ", {} {addend}",
                if self.refund { "refund" } else { "addend" }
            );
        }
        if self.after_response {
            line += ", after the response";
        }
        lines.push(line);
        if self.has_override {
            lines.push("    sends an override".into());
        } else if self.rules.is_empty() {
            lines.push("    reaches no rule".into());
        }
        for ReachedRule {
            rule,
            source,
            summary,
        } in &self.rules
        {
            lines.push(format!("    reaches {rule} ({source}): {summary}"));
        }
        if self.more_rules > 0 {
            lines.push(format!("    and {} more", self.more_rules));
        }
    }
}

impl ListedRoute {
    pub fn add_lines(&self, lines: &mut Vec<String>) {
        let (listener, source) = (&self.listener, &self.source);
        lines.push(match (&self.virtual_host, &self.route) {
            (Some(host), Some(route)) => {
                format!("listener {listener}, virtual host {host}, route {route} ({source})")
            }
            _ => format!("listener {listener}, each connection ({source})"),
        });
        if self.sends.is_empty() {
            lines.push("  sends nothing".into());
        }
        self.sends.iter().for_each(|it| it.add_lines(lines));
    }
}
