//! Reads what routes and filters do to a request's headers, path and host.

use super::{matcher::text_matcher, node::Node};
use crate::envoy::{
    config::{AddMode, Change, CopyTarget, Edit, HeaderCopy, Sides},
    expression::{Format, Pattern},
    seen::header_name,
};

const ADD_MODES: [(&str, AddMode); 4] = [
    ("APPEND_IF_EXISTS_OR_ADD", AddMode::Append),
    ("ADD_IF_ABSENT", AddMode::IfAbsent),
    ("OVERWRITE_IF_EXISTS_OR_ADD", AddMode::Overwrite),
    ("OVERWRITE_IF_EXISTS", AddMode::OverwriteIfPresent),
];
const PATH_REWRITES: [&str; 4] = [
    "prefix_rewrite",
    "regex_rewrite",
    "path_rewrite",
    "path_rewrite_policy",
];
const HOST_REWRITES: [&str; 5] = [
    "host_rewrite_literal",
    "host_rewrite",
    "host_rewrite_header",
    "host_rewrite_path_regex",
    "auto_host_rewrite",
];
const VALUE_TYPES: [(&str, u8); 3] = [("STRING", 0), ("NUMBER", 1), ("PROTOBUF_VALUE", 2)];
const ENCODINGS: [(&str, bool); 2] = [("NONE", false), ("BASE64", true)];

fn edit(node: Node, header: &str, change: Change) -> Edit {
    Edit {
        place: node.place(),
        header: header_name(header),
        change,
    }
}

fn removal(node: Node) -> Option<Edit> {
    Some(edit(node, node.scalar()?, Change::Remove))
}

/// A `HeaderValueOption`.
fn addition(node: Node) -> Option<Edit> {
    let header = node.get("header")?;
    let mode = match node.flag("append") {
        Some(false) => AddMode::Overwrite,
        _ => node
            .choice("append_action", &ADD_MODES)
            .unwrap_or(AddMode::Append),
    };
    let change = match Format::parse(header.text("value").unwrap_or_default()) {
        Some(value) => Change::Add {
            value,
            mode,
            keeps_empty: node.is_on("keep_empty_value"),
        },
        None => Change::Unknown,
    };
    Some(edit(node, header.text("key")?, change))
}

fn overwrite(value: Option<Format>) -> Change {
    value.map_or(Change::Unknown, |value| Change::Add {
        value,
        mode: AddMode::Overwrite,
        keeps_empty: false,
    })
}

/// Those of a route, or of a level above or below it.
pub(super) fn header_edits(node: Node) -> Sides<Edit> {
    let of = |removed, added| {
        let removals = node.list(removed).filter_map(removal);
        removals.chain(node.list(added).filter_map(addition))
    };
    Sides {
        of_request: of("request_headers_to_remove", "request_headers_to_add")
            .chain(host_rewrite(node))
            .collect(),
        of_response: of("response_headers_to_remove", "response_headers_to_add").collect(),
    }
}

/// Those of a route's action. `matched` is the prefix or the path that the route matches.
pub(super) fn rewrites(action: Node, matched: Option<&str>) -> Vec<Edit> {
    let of_path = path_rewrite(action, matched);
    let forwarded_host = action
        .get("append_x_forwarded_host")
        .filter(|_| action.is_on("append_x_forwarded_host"))
        .map(|field| edit(field, "x-forwarded-host", Change::Unknown));
    [host_rewrite(action), of_path, forwarded_host]
        .into_iter()
        .flatten()
        .collect()
}

fn path_rewrite(action: Node, matched: Option<&str>) -> Option<Edit> {
    PATH_REWRITES.into_iter().find_map(|name| {
        let field = action.get(name)?;
        let change = match name {
            "prefix_rewrite" => {
                Change::ReplacePrefix(matched.map(Into::into), action.text(name)?.into())
            }
            "regex_rewrite" => substitute(field)?,
            _ => Change::Unknown,
        };
        Some(edit(field, ":path", change))
    })
}

fn host_rewrite(node: Node) -> Option<Edit> {
    let mut fields = HOST_REWRITES
        .iter()
        .filter_map(|name| Some((*name, node.get(name)?)));
    let (name, field) = fields.next()?;
    let change = match name {
        "host_rewrite_literal" => overwrite(field.scalar().map(Format::literal)),
        "host_rewrite" => overwrite(Format::parse(field.scalar()?)),
        "host_rewrite_header" => overwrite(Format::parse(&format!("%REQ({})%", field.scalar()?))),
        "host_rewrite_path_regex" => substitute(field)?,
        _ => node.is_on(name).then_some(Change::Unknown)?,
    };
    Some(edit(field, ":authority", change))
}

/// A `RegexMatchAndSubstitute`.
fn substitution(node: Node) -> Option<(Pattern, String)> {
    let pattern = Pattern::anywhere(node.get("pattern")?.text("regex")?);
    Some((
        pattern,
        node.text("substitution").unwrap_or_default().into(),
    ))
}

fn substitute(node: Node) -> Option<Change> {
    substitution(node).map(|(pattern, with)| Change::Substitute(pattern.into(), with))
}

/// A list of `HeaderMutation`.
pub(super) fn mutations(node: Node, name: &str) -> Vec<Edit> {
    let mutation = |node: Node| {
        if let Some(names) = node.at(&["remove_on_match", "key_matcher"]) {
            return Some(edit(node, "", Change::RemoveMatching(text_matcher(names))));
        }
        node.get("remove")
            .map_or_else(|| addition(node.get("append")?), removal)
    };
    node.list(name).filter_map(mutation).collect()
}

/// Those of the `header_mutation` filter.
pub(super) fn filter_mutations(node: Node) -> Sides<Edit> {
    let Some(all) = node.get("mutations") else {
        return Sides::default();
    };
    let mut of_request = mutations(all, "request_mutations");
    let of_query = all.list("query_parameter_mutations").next();
    of_request.extend(of_query.map(|it| edit(it, ":path", Change::Unknown)));
    Sides {
        of_request,
        of_response: mutations(all, "response_mutations"),
    }
}

pub(super) fn header_copies(node: Node) -> Sides<HeaderCopy> {
    let copy = |rule: Node| HeaderCopy {
        header: header_name(rule.text("header").unwrap_or("cookie")),
        cookie: rule.text("cookie").map(Into::into),
        if_present: rule.get("on_header_present").map(copy_target),
        if_missing: rule.get("on_header_missing").map(copy_target),
        removes: rule.is_on("remove"),
    };
    Sides {
        of_request: node.list("request_rules").map(copy).collect(),
        of_response: node.list("response_rules").map(copy).collect(),
    }
}

fn copy_target(node: Node) -> CopyTarget {
    let namespace = node.text("metadata_namespace");
    let value_type = node.choice("type", &VALUE_TYPES);
    CopyTarget {
        namespace: namespace
            .unwrap_or("envoy.filters.http.header_to_metadata")
            .into(),
        key: node.text("key").unwrap_or_default().into(),
        value: node.text("value").map(Into::into),
        rewrite: node.get("regex_value_rewrite").and_then(substitution),
        is_number: value_type == Some(1),
        is_encoded: value_type == Some(2) || node.choice("encode", &ENCODINGS) == Some(true),
    }
}
