//! The ways in which a rule's value is compared with an entry's.

pub(super) mod address;
pub(super) mod glob;
pub(super) mod path;
pub(super) mod regexes;
pub(super) mod templates;

use std::sync::Arc;

use regex_automata::meta::Regex;

use self::{
    path::{Segment, without_query},
    regexes::{RegexError, Regexes},
};

/// The trie of templates is walked, and dropped, by recursion.
const MAX_SEGMENTS: usize = 128;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Matching {
    /// Exact, unless the key or the value holds a `*`.
    #[default]
    Wildcard,
    Exact,
    Path,
    /// A catalog's path, where a parameter may be a part of a segment.
    Endpoint,
    Cidr,
    Regex,
}

/// How a rule compares an entry with its own key and value.
#[derive(Clone, Debug, Default)]
pub(crate) enum Matcher {
    #[default]
    Exact,
    Path,
    Cidr(ipnet::IpNet),
    /// The value holds a `*`.
    Wildcard,
    /// The key holds a `*`. With no value, any value matches.
    WildcardKey,
    Regex(Arc<Regex>),
    /// A bare key, which takes any value.
    Any,
}

/// Why a rule's value cannot be read as its `match` says.
#[derive(Debug, thiserror::Error)]
pub(super) enum PatternError {
    #[error("`match` needs a `value`")]
    NoValue,
    #[error("`match` needs a key without a `*`")]
    WildcardKey,
    #[error("the path `{0}` can never match: a request's query is ignored, so leave it out")]
    Query(String),
    #[error("the path has more than the limit of {MAX_SEGMENTS} segments")]
    TooManySegments,
    #[error(
        "`{segment}` in the path `{template}`: \
         a parameter is one whole segment, as in `/orders/{{id}}`"
    )]
    Segment { segment: String, template: String },
    #[error("`{0}` is not a CIDR range, such as 10.0.0.0/8 or 2001:db8::/32")]
    Range(String),
    #[error("invalid regex `{0}`: {1}")]
    Regex(String, RegexError),
    #[error("{}", RegexError::TooMany)]
    TooManyRegexes,
    #[error("the value is not valid for its `match`; it is not shown, because its key is secret")]
    Hidden,
}

impl PatternError {
    pub fn quotes_value(&self) -> bool {
        matches!(
            self,
            Self::Query(_) | Self::Segment { .. } | Self::Range(_) | Self::Regex(..)
        )
    }
}

impl Matcher {
    /// `any_case` is for a regex alone. Other values are put in lower case beforehand.
    pub(super) fn new(
        matching: Matching,
        key: &str,
        value: &str,
        any_case: bool,
        regexes: &mut Regexes,
    ) -> Result<Self, PatternError> {
        match matching {
            Matching::Wildcard if key.contains('*') => Ok(Self::WildcardKey),
            Matching::Wildcard if value.contains('*') => Ok(Self::Wildcard),
            Matching::Wildcard if value.is_empty() => Ok(Self::Any),
            _ if value.is_empty() => Err(PatternError::NoValue),
            Matching::Wildcard | Matching::Exact => Ok(Self::Exact),
            _ if key.contains('*') => Err(PatternError::WildcardKey),
            Matching::Path => check_path(value).map(|()| Self::Path),
            Matching::Endpoint => check_endpoint(value).map(|()| Self::Path),
            Matching::Cidr => match address::parse_range(value) {
                Some(range) => Ok(Self::Cidr(range)),
                None => Err(PatternError::Range(value.into())),
            },
            Matching::Regex => match regexes.compile(value, any_case) {
                Ok(regex) => Ok(Self::Regex(regex)),
                Err(RegexError::TooMany) => Err(PatternError::TooManyRegexes),
                Err(cause) => Err(PatternError::Regex(value.into(), cause)),
            },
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
}

/// Checks a rule file's template.
fn check_path(template: &str) -> Result<(), PatternError> {
    check_segments(template, |segment| {
        matches!(segment, Segment::Literal | Segment::Parameter)
    })
}

/// Checks a catalog's template.
pub(super) fn check_endpoint(template: &str) -> Result<(), PatternError> {
    check_segments(template, |segment| !matches!(segment, Segment::Malformed))
}

fn check_segments(template: &str, is_allowed: fn(Segment) -> bool) -> Result<(), PatternError> {
    if without_query(template) != template {
        return Err(PatternError::Query(template.into()));
    }
    if template.split('/').count() > MAX_SEGMENTS {
        return Err(PatternError::TooManySegments);
    }
    for segment in template.split('/') {
        if !is_allowed(Segment::parse(segment)) {
            return Err(PatternError::Segment {
                segment: segment.into(),
                template: template.into(),
            });
        }
    }
    Ok(())
}
