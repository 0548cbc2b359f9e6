//! Values that are written in one syntax, and would be read in another.

use std::sync::LazyLock;

use regex::Regex;

use crate::{
    rules::{
        Matcher, RuleNode,
        matcher::{Matching, address, path::Segment},
        spec,
    },
    yaml::Diagnostics,
};

/// Under these keys Envoy sends text from its own configuration, which may look like anything.
const CONFIGURED_KEYS: [&str; 6] = [
    "generic_key",
    "header_match",
    "query_match",
    "remote_address_match",
    "source_cluster",
    "destination_cluster",
];

/// What is seldom seen outside a regex. `v1.*` is left out, as it is a likely wildcard too.
const REGEX_SIGNS: [&str; 8] = [
    r"^\^",
    r"(^|[/_(-])\.[*+]",
    r"\.[*+]\$$|[./].*\$$",
    r"\\[dws]([+*{/]|$)",
    r"\\\.",
    r"\[(\^|[^\]]*(a-z|A-Z|a-f|0-9))[^\]]*\]",
    r"\([^ ()]+\|[^ ()]+\)|^\(\?i\)",
    // `GET|POST`, but not an id such as `auth0|123`.
    r"^[A-Z]+(\|[A-Z]+)+$",
];

/// What a value with no `match` seems to be meant as.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::rules) enum Lookalike {
    Template,
    /// A template in the syntax of another router, such as `/orders/:id`.
    OtherTemplate,
    Range,
    Regex,
}

impl Lookalike {
    pub fn of(value: &str) -> Option<Self> {
        static REGEX: LazyLock<Option<Regex>> =
            LazyLock::new(|| Regex::new(&REGEX_SIGNS.join("|")).ok());
        // Most values have none of these, and a file may hold a great many.
        if !value.contains(['/', '^', '.', '\\', '[', '(', '|']) {
            return None;
        }
        let has_segment =
            |is_wanted: fn(&str) -> bool| value.starts_with('/') && value.split('/').any(is_wanted);
        if value.contains('/') && address::parse_range(value).is_some() {
            Some(Self::Range)
        } else if has_segment(has_named_parameter) {
            Some(Self::Template)
        } else if REGEX.as_ref().is_some_and(|signs| signs.is_match(value)) {
            Some(Self::Regex)
        } else if has_segment(is_other_parameter) {
            Some(Self::OtherTemplate)
        } else {
            None
        }
    }

    /// Follows "… looks like".
    pub fn advice(self) -> &'static str {
        match self {
            Self::Template => "a path template, but is compared as text; add `match: path`",
            Self::OtherTemplate => {
                "a path template, but is compared as text; \
                 write each parameter as `{name}`, and add `match: path`"
            }
            Self::Range => "an address range, but is compared as text; add `match: cidr`",
            Self::Regex => "a regex, but is compared as text; add `match: regex`",
        }
    }
}

/// `{id}`, but not the `{4}` of a regex.
fn has_named_parameter(segment: &str) -> bool {
    let is_template = matches!(
        Segment::parse(segment),
        Segment::Parameter | Segment::Mixed(_)
    );
    let is_name = |rest: &str| rest.starts_with(|c: char| c.is_alphabetic() || c == '_');
    is_template && segment.split('{').skip(1).all(is_name)
}

/// `:id`, `<id>` or `[id]`.
fn is_other_parameter(segment: &str) -> bool {
    let is_enclosed = |open, close| segment.starts_with(open) && segment.ends_with(close);
    let follows_colon = segment
        .strip_prefix(':')
        .is_some_and(|name| name.starts_with(char::is_alphabetic));
    follows_colon || is_enclosed('<', '>') || is_enclosed('[', ']')
}

pub(in crate::rules) fn mistaken_syntax(
    rule: &spec::Rule,
    node: &RuleNode,
    diagnostics: &mut Diagnostics,
) {
    let problem = match rule.matching {
        Matching::Wildcard => without_match(rule, node),
        Matching::Path | Matching::Endpoint => in_template(&rule.value).map(str::to_owned),
        Matching::Regex => in_regex(&rule.value).map(str::to_owned),
        Matching::Exact | Matching::Cidr => None,
    };
    if let Some(problem) = problem {
        diagnostics.warn(&rule.place, format!("`{}` {problem}", node.label()));
    }

    if node.key_options(&rule.key, &rule.value).normalize_path
        && let Some(problem) = once_normalized(rule)
    {
        diagnostics.warn(&rule.place, format!("`normalize_path` {problem}"));
    }
}

/// How a rule comes to take other values than it names.
fn once_normalized(rule: &spec::Rule) -> Option<&'static str> {
    let value = &rule.value;
    if rule.matching == Matching::Regex {
        let problem = "percent-encodes what is not ASCII, so this regex misses it; \
            write it as a browser sends it, such as `%C3%BC` for `ü`";
        return (!value.is_ascii()).then_some(problem);
    }
    let is_wildcard = rule.matching == Matching::Wildcard && value.contains('*');
    let is_pattern = is_wildcard || rule.matching == Matching::Path;
    if value.contains(['?', '#']) {
        Some("drops the query of this value, so the rule matches any query")
    } else if value.contains(';') {
        Some(
            "drops what follows a `;` in a segment, so the rule also matches the paths without it; \
             to match parameters, send the path under a second key that is not normalized",
        )
    } else if is_pattern && value.split('/').any(|segment| segment == "..") {
        Some("resolves the `..` in this pattern, and what it matches changes; leave the `..` out")
    } else if is_wildcard && value.ends_with("*/") {
        Some("drops the trailing slash, so the rule also matches the paths without one; remove it")
    } else {
        None
    }
}

fn without_match(rule: &spec::Rule, node: &RuleNode) -> Option<String> {
    // Generators repeat a rule's name as its value, and a masked address is sent as a range.
    let is_sent_so = rule.key == rule.value
        || rule.key.contains("masked")
        || CONFIGURED_KEYS.contains(&rule.key.as_str());
    if is_sent_so || matches!(node.matcher, Matcher::WildcardKey) {
        return None;
    }
    let advice = Lookalike::of(&rule.value)?.advice();
    Some(format!(
        "looks like {advice}, or `match: exact` if that very text is sent"
    ))
}

fn in_template(template: &str) -> Option<&'static str> {
    for segment in template.split('/') {
        if matches!(Segment::parse(segment), Segment::Parameter) {
            // Envoy's own `{name=*}` is one segment, as ours is.
            let name = segment.strip_suffix("=*}").unwrap_or(segment);
            if name.contains(':') {
                return Some(
                    "has a parameter with a type or a pattern, which is ignored; \
                     write `{name}`, or use `match: regex`",
                );
            }
            if name.contains(['*', '+']) || name.contains("...") {
                return Some(
                    "has a parameter for several segments, but a parameter takes one; \
                     write `*` in its place, and remove `match`",
                );
            }
        } else if segment.contains('*') {
            return Some(
                "has a `*`, which is plain text under `match: path`; \
                 write `{name}` for one segment, or remove `match` to make it a wildcard",
            );
        } else if is_other_parameter(segment) {
            return Some("has a parameter in another router's syntax; write it as `{name}`");
        }
    }
    let is_regex = Lookalike::of(template) == Some(Lookalike::Regex) || template.starts_with('^');
    is_regex.then_some("looks like a regex, but is read as a template; use `match: regex`")
}

fn in_regex(pattern: &str) -> Option<&'static str> {
    let is_wildcard = pattern.ends_with("/*") && !pattern.contains(['\\', '[', '(', '+', '^']);
    is_wildcard.then_some(
        "ends in `/*`, which in a regex is a run of slashes; \
         write `/.*`, or remove `match` to make it a wildcard",
    )
}
