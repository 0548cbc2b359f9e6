//! Finds the rule for one entry among the rules of one level.

mod glob;
pub(super) mod path;
mod range;

use std::borrow::Cow;

use foldhash::HashMap;
pub(super) use glob::matches as glob_matches;
use regex::{Regex, RegexBuilder};

use super::{NodeId, spec::Matching};

/// The memory that one compiled regex may take.
const REGEX_BYTES: usize = 1 << 20;

/// How a rule compares an entry with its own key and value.
#[derive(Clone, Debug)]
pub(crate) enum Matcher {
    Exact,
    Path,
    Cidr(ipnet::IpNet),
    /// The value holds a `*`.
    Wildcard,
    /// The key holds a `*`. With no value, any value matches.
    WildcardKey,
    Regex(Box<Regex>),
    /// A bare key, which takes any value.
    Any,
}

impl Matcher {
    pub(super) fn new(matching: Matching, key: &str, value: &str) -> Result<Self, String> {
        match matching {
            Matching::Wildcard if key.contains('*') => Ok(Self::WildcardKey),
            Matching::Wildcard if value.contains('*') => Ok(Self::Wildcard),
            Matching::Wildcard if value.is_empty() => Ok(Self::Any),
            _ if value.is_empty() => Err("`match` needs a `value`".into()),
            Matching::Wildcard | Matching::Exact => Ok(Self::Exact),
            _ if key.contains('*') => Err("`match` needs a key without a `*`".into()),
            Matching::Path => path::check(value).map(|()| Self::Path),
            Matching::Cidr => range::parse(value).map(Self::Cidr),
            Matching::Regex => anchored(value).map(|regex| Self::Regex(Box::new(regex))),
        }
    }

    pub fn name(&self) -> &'static str {
        match self {
            Self::Exact => "exact",
            Self::Path => "path",
            Self::Cidr(_) => "cidr",
            Self::Wildcard | Self::WildcardKey => "wildcard",
            Self::Regex(_) => "regex",
            Self::Any => "any value",
        }
    }

    /// A matched value in the one spelling that is counted.
    pub fn canonical<'v>(&self, value: &'v str) -> Cow<'v, str> {
        match self {
            Self::Path => path::without_query(value).into(),
            Self::Cidr(_) => {
                range::address(value).map_or(value.into(), |address| address.to_string().into())
            }
            _ => value.into(),
        }
    }
}

/// Gives `\w`, `\d` and `\s` the meaning that they have in Envoy. Their Unicode forms take 50 KB a repetition.
fn with_ascii_classes(pattern: &str) -> String {
    let (mut ascii, mut chars) = (String::new(), pattern.chars());
    while let Some(c) = chars.next() {
        let escaped = if c == '\\' { chars.next() } else { None };
        let class = match escaped.map(|letter| letter.to_ascii_lowercase()) {
            Some('w') => "word",
            Some('d') => "digit",
            Some('s') => "space",
            _ => {
                ascii.extend([c].into_iter().chain(escaped));
                continue;
            }
        };
        ascii.extend([
            "[[:",
            if escaped.is_some_and(char::is_uppercase) {
                "^"
            } else {
                ""
            },
            class,
            ":]]",
        ]);
    }
    ascii
}

fn anchored(pattern: &str) -> Result<Regex, String> {
    let build = |pattern: &str| RegexBuilder::new(pattern).size_limit(REGEX_BYTES).build();
    let ascii = with_ascii_classes(pattern);
    // Checked alone first, so that `a)|(b` cannot break out of the anchors.
    build(&ascii)
        .and_then(|_| build(&format!(r"\A(?:{ascii})\z")))
        .map_err(|error| {
            let text = error.to_string();
            let cause = text.lines().last().unwrap_or_default();
            format!(
                "invalid regex `{pattern}`: {}",
                cause.strip_prefix("error: ").unwrap_or(cause)
            )
        })
}

/// The rules of one level, indexed.
#[derive(Debug, Default)]
pub(super) struct Level {
    by_key: HashMap<Box<str>, Values>,
    wildcard_keys: Vec<NodeId>,
}

/// The rules of one level that have the same key.
#[derive(Debug, Default)]
struct Values {
    exact: HashMap<Box<str>, NodeId>,
    paths: Option<Box<path::Templates<NodeId>>>,
    ranges: Option<Box<range::Ranges>>,
    /// Wildcards and regexes, in file order.
    patterns: Vec<NodeId>,
    any: Option<NodeId>,
}

impl Level {
    /// Adds a rule. If an earlier one means the same in another spelling, that one stays, and is returned.
    pub fn insert(
        &mut self,
        id: NodeId,
        key: &str,
        value: &str,
        matcher: &Matcher,
    ) -> Option<NodeId> {
        if matches!(matcher, Matcher::WildcardKey) {
            self.wildcard_keys.push(id);
            return None;
        }
        let values = self.by_key.entry(key.into()).or_default();
        // As in the reference, a value that spells out a wildcard pattern is an exact match for it.
        if matches!(matcher, Matcher::Exact | Matcher::Wildcard) {
            values.exact.insert(value.into(), id);
        }
        match matcher {
            Matcher::Path => return values.paths.get_or_insert_default().insert(value, id),
            Matcher::Cidr(range) => {
                return values.ranges.get_or_insert_default().insert(*range, id);
            }
            Matcher::Wildcard | Matcher::Regex(_) => values.patterns.push(id),
            Matcher::Any => values.any = Some(id),
            Matcher::Exact | Matcher::WildcardKey => {}
        }
        None
    }

    /// `fits` says whether a wildcard or regex rule takes the entry.
    pub fn find(&self, key: &str, value: &str, fits: impl Fn(NodeId) -> bool) -> Option<NodeId> {
        let first_fit = |ids: &[NodeId]| ids.iter().copied().find(|id| fits(*id));
        let Some(values) = self.by_key.get(key) else {
            return first_fit(&self.wildcard_keys);
        };
        (values.exact.get(value).copied())
            .or_else(|| values.paths.as_ref()?.find(value))
            .or_else(|| values.ranges.as_ref()?.find(value))
            // Ids grow in file order.
            .or_else(|| {
                first_fit(&values.patterns)
                    .into_iter()
                    .chain(first_fit(&self.wildcard_keys))
                    .min()
            })
            .or(values.any)
    }
}
