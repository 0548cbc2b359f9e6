//! Rules that can never match, because an earlier pattern takes all their values.

use crate::rules::{Diagnostics, Matcher, Node, NodeId, Rules};

/// Each pattern is compared with earlier ones. This bound keeps that linear in the file.
const PATTERNS_COMPARED: usize = 256;

pub(super) fn hidden_children(rules: &Rules, parent: NodeId, diagnostics: &mut Diagnostics) {
    let patterns = rules.children(parent).filter(|(_, node)| is_pattern(node));
    let patterns: Vec<_> = patterns.take(PATTERNS_COMPARED).collect();
    for (id, node) in rules.children(parent) {
        let is_bare = matches!(node.matcher, Matcher::Any);
        if !is_bare && (!is_pattern(node) || is_route_name(node)) {
            continue;
        }
        // Every pattern is tried before the bare key, wherever it stands.
        let mut tried_first = patterns.iter().filter(|(other, _)| is_bare || *other < id);
        let Some((_, cover)) = tried_first.find(|(_, earlier)| covers(earlier, node)) else {
            continue;
        };
        let message = format!(
            "`{}` can never match: `{}` in {} is tried first, and takes all its values",
            node.label(),
            cover.label(),
            cover.place.short()
        );
        diagnostics.warn(&node.place, message);
    }
}

fn is_pattern(node: &Node) -> bool {
    matches!(
        node.matcher,
        Matcher::Wildcard | Matcher::WildcardKey | Matcher::Regex(_)
    )
}

/// Envoy Gateway sends a route's name as key and value, `*` and all, which is an exact match.
fn is_route_name(node: &Node) -> bool {
    *node.key == *node.stated_value()
}

/// Whether `earlier` takes every entry that `later` would.
fn covers(earlier: &Node, later: &Node) -> bool {
    if matches!(earlier.matcher, Matcher::Regex(_)) {
        return earlier.key == later.key && matches!(earlier.matched_value(), ".*" | "^.*$");
    }
    // Only a `*` matches a `*`, so a pattern that matches another's text matches all that it does.
    let takes_any_value = matches!(later.matcher, Matcher::Regex(_)) || later.value.is_empty();
    let value = if takes_any_value {
        "*"
    } else {
        later.matched_value()
    };
    earlier.wildcard_fits(&later.key, value)
}
