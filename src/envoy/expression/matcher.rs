//! The conditions that routes and actions put on a request.

use std::{borrow::Cow, sync::OnceLock};

use ipnet::IpNet;
use regex::Regex;

use crate::{
    envoy::seen::{Known, Seen, Unknown, without_query},
    model::go_regex,
};

/// A regex in RE2's syntax. A check reads thousands and runs none, so it compiles on first use.
#[derive(Clone, Debug)]
pub(in crate::envoy) struct Pattern {
    text: String,
    compiled: OnceLock<Known<Regex>>,
}

impl Pattern {
    pub fn anywhere(text: &str) -> Self {
        Self {
            text: text.into(),
            compiled: OnceLock::new(),
        }
    }

    pub fn whole(text: &str) -> Self {
        Self::anywhere(&format!("^(?:{text})$"))
    }

    fn regex(&self) -> Known<&Regex> {
        let compile = || {
            go_regex::compile(&self.text)
                .map_err(|cause| Unknown(format!("the regex `{}`: {cause}", self.text)))
        };
        let compiled = self.compiled.get_or_init(compile);
        compiled.as_ref().map_err(Clone::clone)
    }

    pub fn is_match(&self, text: &str) -> Known<bool> {
        Ok(self.regex()?.is_match(text))
    }

    /// `substitution` names a group as `\1`.
    pub fn replace_all(&self, text: &str, substitution: &str) -> Known<String> {
        let mut template = String::new();
        let mut chars = substitution.chars();
        while let Some(c) = chars.next() {
            match c {
                '$' => template.push_str("$$"),
                '\\' => match chars.next() {
                    Some(group @ '0'..='9') => template.push_str(&format!("${{{group}}}")),
                    other => template.extend(other),
                },
                _ => template.push(c),
            }
        }
        Ok(self.regex()?.replace_all(text, template).into_owned())
    }
}

#[derive(Clone, Debug)]
pub(in crate::envoy) enum TextTest {
    Exact(String),
    Prefix(String),
    /// A prefix of a path that ends where a segment does.
    Segments(String),
    Suffix(String),
    Contains(String),
    Regex(Box<Pattern>),
    /// An extension's.
    Custom,
}

#[derive(Clone, Debug)]
pub(in crate::envoy) struct TextMatcher {
    pub test: TextTest,
    pub ignore_case: bool,
}

impl From<TextTest> for TextMatcher {
    fn from(test: TextTest) -> Self {
        Self {
            test,
            ignore_case: false,
        }
    }
}

impl TextMatcher {
    pub fn matches(&self, text: &str) -> Known<bool> {
        let bytes = text.as_bytes();
        let is = |part: Option<&[u8]>, wanted: &str| match part {
            Some(part) if self.ignore_case => part.eq_ignore_ascii_case(wanted.as_bytes()),
            Some(part) => part == wanted.as_bytes(),
            None => false,
        };
        Ok(match &self.test {
            TextTest::Exact(wanted) => is(Some(bytes), wanted),
            TextTest::Prefix(wanted) => is(bytes.get(..wanted.len()), wanted),
            TextTest::Segments(wanted) => {
                is(bytes.get(..wanted.len()), wanted)
                    && matches!(bytes.get(wanted.len()), None | Some(b'/'))
            }
            TextTest::Suffix(wanted) => is(
                bytes.get(bytes.len().saturating_sub(wanted.len())..),
                wanted,
            ),
            TextTest::Contains(wanted) => {
                (0..=bytes.len()).any(|start| is(bytes.get(start..start + wanted.len()), wanted))
            }
            TextTest::Regex(pattern) => pattern.is_match(text)?,
            TextTest::Custom => return Err(Unknown("an extension matches the text".into())),
        })
    }
}

#[derive(Clone, Debug)]
pub(in crate::envoy) enum HeaderTest {
    Present(bool),
    Text(TextMatcher),
    Range(std::ops::Range<i64>),
}

impl HeaderTest {
    /// Whether any of the values passes. With none, a test of the text fails even if it is inverted.
    fn passes(&self, values: &[Cow<str>]) -> Known<Option<bool>> {
        let mut passes = false;
        for value in values {
            passes |= match self {
                Self::Present(_) => true,
                Self::Text(matcher) => matcher.matches(value)?,
                Self::Range(range) => value.parse().is_ok_and(|number| range.contains(&number)),
            };
        }
        Ok(match self {
            Self::Present(wanted) => Some(passes == *wanted),
            _ => (!values.is_empty()).then_some(passes),
        })
    }
}

#[derive(Clone, Debug)]
pub(in crate::envoy) enum Condition {
    /// On the path without its query.
    Path(TextMatcher),
    /// Likewise, but always with its `;` parameters.
    Template(Box<Pattern>),
    Header {
        name: String,
        test: HeaderTest,
        invert: bool,
        missing_is_empty: bool,
    },
    /// An action decodes the query first, and a route does not.
    Parameter {
        name: String,
        test: HeaderTest,
        decodes: bool,
    },
    Cookie {
        name: String,
        matcher: TextMatcher,
        invert: bool,
    },
    Client(Vec<IpNet>),
    /// It depends on this, which neither the files nor the request show.
    Unknown(String),
}

impl Condition {
    pub fn header(name: &str, test: TextTest, invert: bool) -> Self {
        Self::Header {
            name: name.into(),
            test: HeaderTest::Text(test.into()),
            invert,
            missing_is_empty: false,
        }
    }

    /// The header or the parameter that it tests.
    pub fn subject(&self) -> Option<&str> {
        match self {
            Self::Header { name, .. } | Self::Parameter { name, .. } => Some(name),
            _ => None,
        }
    }

    /// One that fails settles it, whatever the others may be.
    pub fn all_hold(conditions: &[Self], seen: &Seen) -> Known<bool> {
        let mut outcome = Ok(true);
        for condition in conditions {
            match condition.holds(seen) {
                Ok(true) => {}
                Ok(false) => return Ok(false),
                unknown => outcome = unknown,
            }
        }
        outcome
    }

    pub fn holds(&self, seen: &Seen) -> Known<bool> {
        let headers = &seen.headers;
        match self {
            Self::Path(matcher) => match &seen.bare_path {
                Some(path) => matcher.matches(path.as_ref().map_err(Clone::clone)?),
                None => matcher.matches(without_query(headers.path()?)),
            },
            Self::Template(pattern) => pattern.is_match(without_query(headers.path()?)),
            Self::Header {
                name,
                test,
                invert,
                missing_is_empty,
            } => {
                let mut values = match seen.matches_values_apart {
                    true => headers
                        .all(name)
                        .map(|it| it.map(Cow::from))
                        .collect::<Known<_>>()?,
                    false => Vec::from_iter(headers.joined(name)?),
                };
                if values.is_empty() && *missing_is_empty {
                    values.push("".into());
                }
                Ok(test
                    .passes(&values)?
                    .is_some_and(|passes| passes != *invert))
            }
            Self::Parameter {
                name,
                test,
                decodes,
            } => {
                let value = match decodes {
                    true => headers.decoded_parameter(name)?,
                    false => headers.parameter(name)?.map(Into::into),
                };
                Ok(test.passes(&Vec::from_iter(value.map(Cow::from)))? == Some(true))
            }
            Self::Cookie {
                name,
                matcher,
                invert,
            } => match headers.cookie(name)? {
                Some(value) => Ok(matcher.matches(value)? != *invert),
                None => Ok(*invert),
            },
            Self::Client(ranges) => {
                let client = seen.known(seen.client)?;
                Ok(ranges.iter().any(|range| range.contains(&client)))
            }
            Self::Unknown(cause) => Err(Unknown(cause.clone())),
        }
    }
}
