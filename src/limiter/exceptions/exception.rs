//! An exception as it is stored, and its sizes as an operator writes them: `500` or `500/minute`.

use std::{collections::BTreeMap, fmt, str::FromStr, sync::Arc};

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::origin::Origin;
use crate::{
    algorithm::Limit,
    model::{Micros, Unit},
};

/// Its JSON is stored in Redis, so a test pins that form.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Exception {
    pub domain: String,
    /// Keys and values as a prepared request has them, so a secret is a hash.
    pub entries: Vec<(String, String)>,
    /// The options of each secret key, when its value was hashed.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub hashed_under: BTreeMap<String, String>,
    /// `None` if version 0.1 has set it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub origin: Option<Origin>,
    /// Empty for a client that is exempt.
    pub sizes: Vec<Size>,
    /// Whether it was meant for all who share a counter under `share_threshold`.
    pub shared: bool,
    pub note: Option<String>,
    pub set_at: Micros,
    pub expires_at: Option<Micros>,
}

impl Exception {
    pub fn is_live(&self, now: Micros) -> bool {
        self.expires_at.is_none_or(|end| now < end)
    }
}

/// Exceptions, by the name that each is stored under.
pub(crate) type Table = foldhash::HashMap<Arc<str>, Arc<Exception>>;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(crate) struct Size {
    pub requests: u64,
    pub target: Target,
}

/// Which of a rule's limits a size is for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Target {
    Every,
    Window { unit: Unit, multiplier: u32 },
    InFlight,
    Name(String),
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum BadSize {
    #[error(
        "`{0}` is not a limit; write a whole number up to {most}, as in 500, 500/minute or \
         500/10seconds",
        most = Limit::MAX_REQUESTS
    )]
    Malformed(String),
    #[error(
        "`{0}` has a sign, but an exception sets the whole limit and adds nothing to it; \
         write the new total"
    )]
    Signed(String),
}

impl Target {
    pub fn of(limit: &Limit) -> Self {
        if limit.is_in_flight() {
            return Self::InFlight;
        }
        Self::Window {
            unit: limit.unit,
            multiplier: limit.multiplier,
        }
    }

    fn read_window(text: &str) -> Option<Self> {
        let (unit, multiplier) = Unit::read_window(text)?;
        Some(Self::Window { unit, multiplier })
    }
}

impl Size {
    /// Reads a number, a text, a list of those, or null for none.
    pub fn all_in(value: &Value) -> Result<Vec<Self>, BadSize> {
        let size = |value: &Value| match value {
            Value::String(text) => text.parse(),
            other => other.to_string().parse(),
        };
        match value {
            Value::Null => Ok(Vec::new()),
            Value::Array(sizes) => sizes.iter().map(size).collect(),
            one => Ok(vec![size(one)?]),
        }
    }

    /// The limit that it states by itself, if it names a window.
    pub fn as_limit(&self) -> Option<Limit> {
        let Target::Window { unit, multiplier } = self.target else {
            return None;
        };
        Some(Limit {
            multiplier,
            ..Limit::fixed(self.requests, unit)
        })
    }

    pub fn is_for(&self, limit: &Limit) -> bool {
        match &self.target {
            Target::Every => true,
            Target::InFlight => limit.is_in_flight(),
            Target::Name(name) => limit.name.as_deref() == Some(name),
            Target::Window { .. } => self.as_limit().is_some_and(|own| limit.has_window_of(&own)),
        }
    }
}

impl FromStr for Size {
    type Err = BadSize;

    fn from_str(text: &str) -> Result<Self, BadSize> {
        if text.trim_start().starts_with(['+', '-']) {
            return Err(BadSize::Signed(text.into()));
        }
        let (number, target) = match text.split_once('/') {
            None => (text, Target::Every),
            Some((_, "")) => return Err(BadSize::Malformed(text.into())),
            Some((number, "in_flight")) => (number, Target::InFlight),
            Some((number, rest)) => {
                let window = Target::read_window(rest);
                (number, window.unwrap_or_else(|| Target::Name(rest.into())))
            }
        };
        match number.parse() {
            Ok(requests @ 0..=Limit::MAX_REQUESTS) => Ok(Self { requests, target }),
            _ => Err(BadSize::Malformed(text.into())),
        }
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.requests)?;
        match &self.target {
            Target::Every => Ok(()),
            Target::Window {
                unit,
                multiplier: 1,
            } => write!(f, "/{unit}"),
            Target::Window { unit, multiplier } => write!(f, "/{multiplier}{unit}s"),
            Target::InFlight => f.write_str("/in_flight"),
            Target::Name(name) => write!(f, "/{name}"),
        }
    }
}

impl TryFrom<String> for Size {
    type Error = BadSize;

    fn try_from(text: String) -> Result<Self, BadSize> {
        text.parse()
    }
}

impl From<Size> for String {
    fn from(size: Size) -> Self {
        size.to_string()
    }
}
