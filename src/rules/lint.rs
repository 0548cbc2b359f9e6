//! Warnings that take the whole tree to see.

use foldhash::HashSet;

use super::{Diagnostics, Matcher, Node, NodeId, Rules, nearest};

/// Each pattern is compared with earlier ones. This bound keeps that linear in the file.
const PATTERNS_COMPARED: usize = 256;
/// Likewise for the names that an unknown name is compared with.
const NAMES_COMPARED: usize = 64;

pub(super) fn check(rules: &Rules, diagnostics: &mut Diagnostics) {
    // A broken rule is left out of the tree, and its absence would raise false warnings.
    if diagnostics.has_errors() {
        return;
    }
    for (_, node) in rules.nodes() {
        hidden_children(rules, node, diagnostics);
        idle_value_to_metric(node, diagnostics);
    }
    unknown_replaces(rules, diagnostics);
}

/// Whether `earlier` takes every entry that `later` would.
fn covers(earlier: &Node, later: &Node) -> bool {
    // Only a `*` can match a `*`, so a pattern that matches another's text matches all that it does.
    let value = if matches!(later.matcher, Matcher::Regex(_)) || later.value.is_empty() {
        "*"
    } else {
        &later.value
    };
    match earlier.matcher {
        Matcher::Regex(_) => earlier.key == later.key && matches!(&*earlier.value, ".*" | "^.*$"),
        _ => earlier.wildcard_fits(&later.key, value),
    }
}

fn hidden_children(rules: &Rules, parent: &Node, diagnostics: &mut Diagnostics) {
    let is_pattern = |node: &Node| {
        matches!(
            node.matcher,
            Matcher::Wildcard | Matcher::WildcardKey | Matcher::Regex(_)
        )
    };
    let children = || parent.children.iter().map(|id| (*id, rules.node(*id)));
    let patterns: Vec<_> = children()
        .filter(|(_, node)| is_pattern(node))
        .take(PATTERNS_COMPARED)
        .collect();
    for (id, node) in children() {
        let is_bare = matches!(node.matcher, Matcher::Any);
        if !is_bare && !is_pattern(node) {
            continue;
        }
        // Every pattern is tried before the bare key, wherever it stands.
        let mut tried_first = patterns
            .iter()
            .take_while(|(other, _)| is_bare || *other < id);
        if let Some((_, cover)) = tried_first.find(|(_, earlier)| covers(earlier, node)) {
            let (label, other, place) = (node.label(), cover.label(), cover.place.short());
            diagnostics.warn(
                &node.place,
                format!("`{label}` can never match: `{other}` in {place} is tried first, and takes all its values"),
            );
        }
    }
}

fn idle_value_to_metric(node: &Node, diagnostics: &mut Diagnostics) {
    let reason = match node.matcher {
        _ if !node.flags.value_to_metric => return,
        Matcher::Exact => "on an exact value, which is in the stat's name already",
        _ if node.flags.share_threshold => {
            "beside `share_threshold`, which keeps the pattern in the stat's name"
        }
        _ => return,
    };
    diagnostics.warn(
        &node.place,
        format!("`value_to_metric` has no effect {reason}"),
    );
}

fn unknown_replaces(rules: &Rules, diagnostics: &mut Diagnostics) {
    let mut roots: Vec<NodeId> = Vec::with_capacity(rules.nodes.len());
    for (id, node) in rules.nodes() {
        roots.push(node.parent.map_or(id, |parent| roots[parent.0]));
    }
    let in_domains = || roots.iter().copied().zip(&rules.nodes);
    let named: Vec<_> = in_domains()
        .flat_map(|(root, node)| node.names().map(move |name| (root, name)))
        .collect();
    let known: HashSet<_> = named.iter().copied().collect();
    for (root, node) in in_domains() {
        for (place, name) in node
            .replaces
            .iter()
            .filter(|(_, name)| !known.contains(&(root, name.as_str())))
        {
            let neighbours = named
                .iter()
                .take(NAMES_COMPARED)
                .filter(|(domain, _)| *domain == root)
                .map(|(_, name)| *name);
            let hint = nearest(name, neighbours)
                .map(|meant| format!("; did you mean `{meant}`?"))
                .unwrap_or_default();
            diagnostics.warn(
                place,
                format!(
                    "`replaces` names `{name}`, but no rule of this domain has that name{hint}"
                ),
            );
        }
    }
}
