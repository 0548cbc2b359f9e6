//! The ways in which a rule's value is compared with an entry's.

pub(super) mod address;
pub(super) mod glob;
mod level;
pub(super) mod path;
mod ranges;
pub(super) mod regex;
pub(super) mod templates;

pub(super) use level::Level;

use super::spec::Matching;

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
    Regex(Box<::regex::Regex>),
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
    #[error("the path has more than the limit of {} segments", path::MAX_SEGMENTS)]
    TooManySegments,
    #[error(
        "`{segment}` in the path `{template}`: \
         a parameter is one whole segment, as in `/orders/{{id}}`"
    )]
    Segment { segment: String, template: String },
    #[error("`{0}` is not a CIDR range, such as 10.0.0.0/8 or 2001:db8::/32")]
    Range(String),
    #[error("invalid regex `{pattern}`: {cause}")]
    Regex { pattern: String, cause: String },
    #[error("the value is not valid for its `match`; it is not shown, because its key is secret")]
    Hidden,
}

impl PatternError {
    pub fn quotes_value(&self) -> bool {
        matches!(
            self,
            Self::Query(_) | Self::Segment { .. } | Self::Range(_) | Self::Regex { .. }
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
    ) -> Result<Self, PatternError> {
        match matching {
            Matching::Wildcard if key.contains('*') => Ok(Self::WildcardKey),
            Matching::Wildcard if value.contains('*') => Ok(Self::Wildcard),
            Matching::Wildcard if value.is_empty() => Ok(Self::Any),
            _ if value.is_empty() => Err(PatternError::NoValue),
            Matching::Wildcard | Matching::Exact => Ok(Self::Exact),
            _ if key.contains('*') => Err(PatternError::WildcardKey),
            Matching::Path => path::check(value).map(|()| Self::Path),
            Matching::Endpoint => path::check_endpoint(value).map(|()| Self::Path),
            Matching::Cidr => match address::parse_range(value) {
                Some(range) => Ok(Self::Cidr(range)),
                None => Err(PatternError::Range(value.into())),
            },
            Matching::Regex => Ok(Self::Regex(Box::new(regex::compile(value, any_case)?))),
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
