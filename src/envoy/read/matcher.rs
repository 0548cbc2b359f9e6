//! Reads the conditions of routes and actions.

use std::net::IpAddr;

use ipnet::IpNet;

use super::node::Node;
use crate::envoy::{
    expression::{Condition, HeaderTest, Pattern, TextMatcher, TextTest},
    seen::header_name,
};

/// Those that a template's wildcard takes.
const SEGMENT_CHARACTERS: &str = r"\w\-.~%!$&'()+,;:@=*";

pub(super) const HEADER_FIELDS: [&str; 11] = [
    "name",
    "string_match",
    "present_match",
    "range_match",
    "invert_match",
    "treat_missing_header_as_empty",
    "exact_match",
    "prefix_match",
    "suffix_match",
    "contains_match",
    "safe_regex_match",
];
pub(super) const PARAMETER_FIELDS: [&str; 3] = ["name", "string_match", "present_match"];
pub(super) const TEXT_FIELDS: [&str; 7] = [
    "exact",
    "prefix",
    "suffix",
    "contains",
    "safe_regex",
    "custom",
    "ignore_case",
];

/// The test that one of these fields states: exact, prefix, suffix, contains or regex.
fn text_test(node: Node, [exact, prefix, suffix, contains, regex]: [&str; 5]) -> Option<TextTest> {
    let text = |name| node.get(name)?.scalar().map(String::from);
    let regex = || Some(Pattern::whole(node.get(regex)?.text("regex")?).into());
    (text(exact).map(TextTest::Exact))
        .or_else(|| text(prefix).map(TextTest::Prefix))
        .or_else(|| text(suffix).map(TextTest::Suffix))
        .or_else(|| text(contains).map(TextTest::Contains))
        .or_else(|| regex().map(TextTest::Regex))
}

pub(super) fn text_matcher(node: Node) -> TextMatcher {
    let test = text_test(
        node,
        ["exact", "prefix", "suffix", "contains", "safe_regex"],
    );
    TextMatcher {
        test: test.unwrap_or(TextTest::Custom),
        ignore_case: node.is_on("ignore_case"),
    }
}

pub(super) fn header(node: Node) -> Condition {
    let older_fields = [
        "exact_match",
        "prefix_match",
        "suffix_match",
        "contains_match",
        "safe_regex_match",
    ];
    let test = if let Some(matcher) = node.get("string_match") {
        HeaderTest::Text(text_matcher(matcher))
    } else if let Some(range) = node.get("range_match") {
        HeaderTest::Range(range.number("start").unwrap_or(0)..range.number("end").unwrap_or(0))
    } else {
        match text_test(node, older_fields) {
            Some(test) => HeaderTest::Text(test.into()),
            None => HeaderTest::Present(node.flag("present_match").unwrap_or(true)),
        }
    };
    Condition::Header {
        name: header_name(node.text("name").unwrap_or_default()),
        test,
        invert: node.is_on("invert_match"),
        missing_is_empty: node.is_on("treat_missing_header_as_empty"),
    }
}

pub(super) fn parameter(node: Node, decodes: bool) -> Condition {
    let test = match node.get("string_match") {
        Some(matcher) => HeaderTest::Text(text_matcher(matcher)),
        None => HeaderTest::Present(node.flag("present_match").unwrap_or(true)),
    };
    Condition::Parameter {
        name: node.text("name").unwrap_or_default().into(),
        test,
        decodes,
    }
}

fn cookie(node: Node) -> Condition {
    Condition::Cookie {
        name: node.text("name").unwrap_or_default().into(),
        matcher: text_matcher(node.get("string_match").unwrap_or(node)),
        invert: node.is_on("invert_match"),
    }
}

/// A list of `CidrRange`.
pub(super) fn ranges(node: Node, name: &str) -> Vec<IpNet> {
    let range = |node: Node| {
        let address: IpAddr = node.text("address_prefix")?.parse().ok()?;
        IpNet::new(address, node.number("prefix_len").unwrap_or(0)).ok()
    };
    node.list(name).filter_map(range).collect()
}

/// The condition that a `RouteMatch` puts on the path, and that in words.
pub(super) fn path(node: Node) -> (Condition, String) {
    let text = |name| node.get(name)?.scalar();
    let regex = node.get("safe_regex").and_then(|it| it.text("regex"));
    let policy = node.at(&["path_match_policy", "typed_config"]);
    let (test, words) = if let Some(prefix) = text("prefix") {
        (TextTest::Prefix(prefix.into()), format!("prefix {prefix}"))
    } else if let Some(path) = text("path") {
        (TextTest::Exact(path.into()), format!("path {path}"))
    } else if let Some(prefix) = text("path_separated_prefix") {
        (TextTest::Segments(prefix.into()), format!("below {prefix}"))
    } else if let Some(regex) = regex {
        (
            TextTest::Regex(Pattern::whole(regex).into()),
            format!("regex {regex}"),
        )
    } else if let Some(template) = policy.and_then(|it| it.text("path_template")) {
        let pattern = Pattern::whole(&template_regex(template));
        return (
            Condition::Template(pattern.into()),
            format!("template {template}"),
        );
    } else if node.has("connect_matcher") {
        let is_connect = TextTest::Exact("CONNECT".into());
        return (
            Condition::header(":method", is_connect, false),
            "CONNECT".into(),
        );
    } else {
        (TextTest::Custom, "any path".into())
    };
    let ignore_case = node.flag("case_sensitive") == Some(false);
    (Condition::Path(TextMatcher { test, ignore_case }), words)
}

/// The other conditions of a `RouteMatch`.
pub(super) fn other_conditions(node: Node) -> Vec<Condition> {
    let mut conditions = Vec::from_iter(node.list("headers").map(header));
    conditions.extend(node.list("query_parameters").map(|it| parameter(it, false)));
    conditions.extend(node.list("cookies").map(cookie));
    if node.has("grpc") {
        let is_grpc = TextTest::Regex(Pattern::whole(r"application/grpc(\+.*)?").into());
        conditions.push(Condition::header("content-type", is_grpc, false));
    }
    let unseen = ["tls_context", "dynamic_metadata", "filter_state"].into_iter();
    for name in unseen.filter(|name| node.list(name).next().is_some()) {
        conditions.push(Condition::Unknown(format!("it matches on `{name}`")));
    }
    conditions
}

/// In a URI template, `*` and `{name}` take one segment, and `**` any number.
fn template_regex(template: &str) -> String {
    let mut glob = String::new();
    for part in template.split(['{', '}']).enumerate() {
        match part {
            (index, text) if index % 2 == 0 => glob.push_str(text),
            (_, variable) => glob.push_str(variable.split_once('=').map_or("*", |it| it.1)),
        }
    }
    let (segment, rest) = (
        format!("[{SEGMENT_CHARACTERS}]+"),
        format!("[{SEGMENT_CHARACTERS}/]*"),
    );
    regex::escape(&glob)
        .replace(r"\*\*", &rest)
        .replace(r"\*", &segment)
}
