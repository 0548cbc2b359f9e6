//! A descriptor: the keys and values that say who is asking, and for what.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::model::{Error, Unit};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Entry {
    pub key: String,
    pub value: String,
}

impl fmt::Display for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}={}", self.key, self.value)
    }
}

/// A limit that comes with the request, in place of a rule's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Override {
    pub requests: u32,
    /// Without one, the override is ignored.
    pub unit: Option<Unit>,
    pub multiplier: Option<u32>,
}

/// As an operator writes it: `100/minute` or `100/10seconds`.
impl fmt::Display for Override {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.unit, self.multiplier.unwrap_or(1)) {
            (None, _) => write!(f, "{}", self.requests),
            (Some(unit), 1) => write!(f, "{}/{unit}", self.requests),
            (Some(unit), multiplier) => write!(f, "{}/{multiplier}{unit}s", self.requests),
        }
    }
}

impl FromStr for Override {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let read = || {
            let (requests, window) = text.split_once('/')?;
            let (unit, multiplier) = Unit::read_window(window)?;
            Some(Self {
                requests: requests.trim().parse().ok()?,
                unit: Some(unit),
                multiplier: (multiplier > 1).then_some(multiplier),
            })
        };
        read().ok_or_else(|| {
            Error::BadRequest(format!(
                "`{text}` is not an override; write its size and its window, as in 100/minute or 100/10seconds"
            ))
        })
    }
}

/// Stands for a lease's name, which may be long. It is part of a stored counter.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct LeaseId(pub u64);

impl LeaseId {
    pub fn of(name: &str) -> Self {
        let digest = Sha256::digest(name);
        Self(digest.first_chunk().copied().map_or(0, u64::from_be_bytes))
    }
}

/// A list of keys and values that is matched against the rules, one entry a level.
///
/// As text it is `key=value,key=value`, where a backslash makes the next `,`, `=` or `\` literal.
/// Spaces after a comma are left out, unless a backslash comes first.
///
/// ```
/// use headgate::Descriptor;
///
/// let descriptor = Descriptor::new([("user", "alice"), ("path", "/cart")]);
/// assert_eq!("user=alice,path=/cart".parse(), Ok(descriptor));
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Descriptor {
    pub(crate) entries: Vec<Entry>,
    pub(crate) limit: Option<Override>,
    pub(crate) hits: Option<u64>,
    pub(crate) refund: bool,
    /// Fewer than `hits` may be granted.
    pub(crate) partial: bool,
    /// Its entry has been taken out of `entries`.
    pub(crate) lease: Option<LeaseId>,
}

impl Descriptor {
    /// A descriptor that counts as one hit.
    pub fn new<K: Into<String>, V: Into<String>>(
        entries: impl IntoIterator<Item = (K, V)>,
    ) -> Self {
        let entries = entries.into_iter().map(|(key, value)| Entry {
            key: key.into(),
            value: value.into(),
        });
        Self {
            entries: entries.collect(),
            ..Self::default()
        }
    }

    /// Counts as this many hits. Zero is a peek: it gets a verdict, and counts nothing.
    #[must_use]
    pub fn hits(self, hits: u64) -> Self {
        Self {
            hits: Some(hits),
            refund: false,
            partial: false,
            ..self
        }
    }

    /// Counts as many of these hits as there is room for, and is refused only if that is none.
    /// [`Status::granted`](crate::Status::granted) says how many. Its rule must have one limit,
    /// with `algorithm: gcra`, and no leases.
    ///
    /// ```
    /// use headgate::{Descriptor, Limiter, Request, Rules};
    ///
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let limiter = Limiter::new(Rules::from_yaml(
    ///     "domain: mail\ndescriptors:\n\
    ///      - {key: user, rate_limit: {unit: day, requests_per_unit: 10, algorithm: gcra}}",
    /// )?);
    /// let request = Request::new("mail", [Descriptor::new([("user", "alice")]).up_to(7)]);
    /// assert_eq!(limiter.decide(&request).await?.statuses()[0].granted(), 7);
    /// assert_eq!(limiter.decide(&request).await?.statuses()[0].granted(), 3);
    /// assert!(limiter.decide(&request).await?.is_over_limit());
    /// # Ok(())
    /// # }
    /// ```
    #[must_use]
    pub fn up_to(self, hits: u64) -> Self {
        Self {
            partial: true,
            ..self.hits(hits)
        }
    }

    /// Gives this many hits back.
    #[must_use]
    pub fn refund(self, hits: u64) -> Self {
        Self {
            hits: Some(hits),
            refund: true,
            partial: false,
            ..self
        }
    }

    /// The memory that its entries take.
    pub(crate) fn bytes(&self) -> usize {
        self.entries
            .iter()
            .map(|entry| size_of_val(entry) + entry.key.len() + entry.value.len())
            .sum()
    }
}

impl fmt::Display for Descriptor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = String::new();
        for (position, entry) in self.entries.iter().enumerate() {
            push_entry(&mut text, position, &entry.key, &entry.value);
        }
        f.write_str(&text)
    }
}

/// Adds the entry at this position to a descriptor's text.
pub(crate) fn push_entry(text: &mut String, position: usize, key: &str, value: &str) {
    if position > 0 {
        text.push(',');
        if key.starts_with(' ') {
            text.push('\\');
        }
    }
    push_escaped(text, key, b"\\,=");
    text.push('=');
    push_escaped(text, value, b"\\,");
}

fn push_escaped(text: &mut String, mut rest: &str, specials: &[u8]) {
    while let Some(at) = rest.bytes().position(|byte| specials.contains(&byte)) {
        text.push_str(&rest[..at]);
        text.push('\\');
        text.push_str(&rest[at..=at]);
        rest = &rest[at + 1..];
    }
    text.push_str(rest);
}

impl FromStr for Descriptor {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let mut entries = Vec::new();
        let (mut key, mut current) = (None, String::new());
        let mut chars = text.chars().peekable();
        loop {
            let is_after_comma = !entries.is_empty() && key.is_none() && current.is_empty();
            match chars.next() {
                Some(' ') if is_after_comma => {}
                Some('\\') if is_after_comma && chars.next_if_eq(&' ').is_some() => {
                    current.push(' ')
                }
                Some('\\') => current.push(
                    chars
                        .next_if(|next| matches!(next, ',' | '=' | '\\'))
                        .unwrap_or('\\'),
                ),
                Some('=') if key.is_none() => key = Some(std::mem::take(&mut current)),
                end @ (Some(',') | None) => {
                    let value = std::mem::take(&mut current);
                    let Some(key) = key.take() else {
                        return Err(Error::BadRequest(format!(
                            "`{value}` is not key=value; write a descriptor as k=v,k=v, and a comma in a value as \\,"
                        )));
                    };
                    entries.push(Entry { key, value });
                    if end.is_none() {
                        return Ok(Self {
                            entries,
                            ..Self::default()
                        });
                    }
                }
                Some(other) => current.push(other),
            }
        }
    }
}
