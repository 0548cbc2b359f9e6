//! What a caller asks.

use std::{fmt, str::FromStr};

use super::Error;
use crate::algorithm::{CEILING, Limit, Op, Unit};

/// The largest request, as protobuf or as JSON.
pub(crate) const MAX_REQUEST_BYTES: usize = 4 << 20;
pub(crate) const MAX_DESCRIPTORS: usize = 10_000;
pub(crate) const MAX_ENTRIES_PER_DESCRIPTOR: usize = 1_024;
pub(crate) const MAX_ENTRIES_PER_REQUEST: usize = 200_000;
/// For the domain, and for each key and value. Envoy's own default for all of a request's headers is 60 KiB.
pub(crate) const MAX_TEXT_BYTES: usize = 128 << 10;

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

impl Override {
    pub fn limit(self) -> Option<Limit> {
        Some(Limit {
            multiplier: self.multiplier.unwrap_or(1),
            ..Limit::fixed(self.requests.into(), self.unit?)
        })
    }
}

/// A list of keys and values that is matched against the rules, one entry a level.
///
/// As text it is `key=value,key=value`, where a backslash makes the next `,`, `=` or `\` literal.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Descriptor {
    pub(crate) entries: Vec<Entry>,
    pub(crate) limit: Option<Override>,
    pub(crate) hits: Option<u64>,
    pub(crate) refund: bool,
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

    /// Counts as this many hits. Zero looks without charging.
    #[must_use]
    pub fn hits(self, hits: u64) -> Self {
        Self {
            hits: Some(hits),
            refund: false,
            ..self
        }
    }

    /// Gives this many hits back.
    #[must_use]
    pub fn refund(self, hits: u64) -> Self {
        Self {
            hits: Some(hits),
            refund: true,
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
        let escaped = |text: &str| text.replace('\\', r"\\").replace(',', r"\,");
        let entries = self.entries.iter().map(|entry| {
            format!(
                "{}={}",
                escaped(&entry.key).replace('=', r"\="),
                escaped(&entry.value)
            )
        });
        f.write_str(&entries.collect::<Vec<_>>().join(","))
    }
}

impl FromStr for Descriptor {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let mut entries = Vec::new();
        let (mut key, mut current) = (None, String::new());
        let mut chars = text.chars().peekable();
        loop {
            match chars.next() {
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

/// Descriptors to be decided together, under one domain's rules.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Request {
    pub(crate) domain: String,
    pub(crate) descriptors: Vec<Descriptor>,
    /// For descriptors without their own. Zero means one.
    pub(crate) hits: u32,
}

impl Request {
    /// A request that is refused if any of its descriptors is over its limit.
    pub fn new(
        domain: impl Into<String>,
        descriptors: impl IntoIterator<Item = Descriptor>,
    ) -> Self {
        Self {
            domain: domain.into(),
            descriptors: descriptors.into_iter().collect(),
            hits: 0,
        }
    }

    pub(crate) fn op_of(&self, descriptor: &Descriptor) -> Op {
        let amount = descriptor
            .hits
            .unwrap_or(self.hits.max(1).into())
            .min(CEILING);
        if descriptor.refund {
            Op::Refund(amount)
        } else {
            Op::Hit(amount)
        }
    }

    pub(crate) fn check(&self) -> Result<(), Error> {
        if self.domain.is_empty() {
            return Err(Error::BadRequest(
                "rate limit domain must not be empty".into(),
            ));
        }
        if self.descriptors.is_empty() {
            return Err(Error::BadRequest(
                "rate limit descriptor list must not be empty".into(),
            ));
        }
        check_length(&self.domain, || "the domain".into())?;
        let mut census = Census::default();
        for (index, descriptor) in self.descriptors.iter().enumerate() {
            census.count_descriptor(descriptor.entries.len())?;
            for (position, entry) in descriptor.entries.iter().enumerate() {
                check_length(&entry.key, || {
                    format!("descriptors[{index}].entries[{position}].key")
                })?;
                check_length(&entry.value, || {
                    format!("descriptors[{index}].entries[{position}].value")
                })?;
            }
            if let Some(Override {
                unit: Some(unit),
                multiplier: Some(multiplier),
                ..
            }) = descriptor.limit
            {
                Limit::check_multiplier(unit, multiplier.into()).map_err(|cause| {
                    Error::BadRequest(format!("descriptors[{index}].limit: {cause}"))
                })?;
            }
        }
        Ok(())
    }
}

fn check_length(text: &str, place: impl Fn() -> String) -> Result<(), Error> {
    match text.len() {
        0..=MAX_TEXT_BYTES => Ok(()),
        length => Err(Error::BadRequest(format!(
            "{} is {length} bytes long; the length limit is {MAX_TEXT_BYTES} bytes",
            place()
        ))),
    }
}

/// Counts a request's parts against their limits. Decoders use it too, to stop before they allocate.
#[derive(Default)]
pub(crate) struct Census {
    descriptors: usize,
    entries: usize,
}

impl Census {
    pub fn count_descriptor(&mut self, entries: usize) -> Result<(), Error> {
        self.descriptors += 1;
        self.entries += entries;
        let excess = if self.descriptors > MAX_DESCRIPTORS {
            format!("the request has more than the limit of {MAX_DESCRIPTORS} descriptors")
        } else if entries > MAX_ENTRIES_PER_DESCRIPTOR {
            format!(
                "descriptors[{}] has more than the limit of {MAX_ENTRIES_PER_DESCRIPTOR} entries",
                self.descriptors - 1
            )
        } else if self.entries > MAX_ENTRIES_PER_REQUEST {
            format!(
                "the request has more than the limit of {MAX_ENTRIES_PER_REQUEST} entries in all"
            )
        } else {
            return Ok(());
        };
        Err(Error::BadRequest(excess))
    }
}
