//! Rules as a source states them, before they are checked and compiled.

use std::time::Duration;

use jiff::tz::TimeZone;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::{keys::KeyOptions, matcher::Matching};
use crate::{
    algorithm::{Algorithm, Charging, StartsOn},
    model::Unit,
    yaml::{Diagnostics, Place},
};

/// One script reads and writes all the limits of a rule.
pub(super) const MAX_LIMITS: usize = 16;
pub(super) const MOST_BLOCKS: usize = 16;

/// All that a source stated, with the mistakes that reading it found.
#[derive(Clone, Debug, Default)]
pub(crate) struct Draft {
    pub domains: Vec<Domain>,
    pub keys: Vec<Key>,
    pub diagnostics: Diagnostics,
}

#[derive(Clone, Debug)]
pub(crate) struct Domain {
    pub place: Place,
    pub name: String,
    pub rules: Vec<Rule>,
}

/// A key's options, as a domain's `keys` states them.
#[derive(Clone, Debug)]
pub(crate) struct Key {
    pub place: Place,
    pub domain: String,
    pub name: String,
    pub options: KeyOptions,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Rule {
    pub place: Place,
    pub key: String,
    /// Empty for a bare key.
    pub value: String,
    pub matching: Matching,
    pub flags: Flags,
    pub metadata: Option<Map<String, Value>>,
    pub lease_key: Option<String>,
    pub lease_time: Option<Duration>,
    pub limits: Vec<Limit>,
    pub trial_limits: Vec<Limit>,
    pub children: Vec<Rule>,
    /// The overlay's items that have changed it.
    pub overlaid_by: Vec<Place>,
    /// For a topmost rule that is named by its position.
    pub numbering: Option<Numbering>,
}

/// A digest of a rule, of all below it, and of the positions beside it, as the source states them.
/// Exceptions store it, so a test pins its making.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Numbering(pub(super) u32);

impl Rule {
    pub fn new(place: Place, key: String, value: String) -> Self {
        Self {
            place,
            key,
            value,
            ..Self::default()
        }
    }

    /// Whether it states any limit, be it in force or on trial.
    pub(super) fn has_limits(&self) -> bool {
        !self.limits.is_empty() || !self.trial_limits.is_empty()
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Flags {
    pub share_threshold: bool,
    pub value_to_metric: bool,
    pub shadow_mode: bool,
    pub quota_mode: bool,
    pub detailed_metric: bool,
    /// An override with the same window sets only the size.
    pub resizable: bool,
}

/// A field that may be absent, or present with a mistake that has been reported already.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Stated<T> {
    #[default]
    Absent,
    Invalid,
    Valid(T),
}

impl<T> Stated<T> {
    pub fn valid(self) -> Option<T> {
        match self {
            Self::Valid(value) => Some(value),
            Self::Absent | Self::Invalid => None,
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Limit {
    pub place: Place,
    pub unit: Stated<Unit>,
    pub multiplier: Option<u64>,
    pub requests: Stated<u64>,
    pub unlimited: bool,
    pub name: String,
    pub replaces: Vec<(Place, String)>,
    /// Its parameters are placeholders: `burst` and `slices` have the stated ones.
    pub algorithm: Algorithm,
    pub burst: Option<u64>,
    pub slices: Option<u64>,
    pub charging: Option<Charging>,
    pub sync_interval: Option<Duration>,
    pub in_flight: Option<u64>,
    pub time_zone: Option<TimeZone>,
    pub starts_on: Option<StartsOn>,
    pub blocks: Vec<Duration>,
    /// The rule's flag, where it is written inside the limit.
    pub resizable: Option<bool>,
}

impl Limit {
    pub fn new(place: Place, unit: Stated<Unit>, requests: u64) -> Self {
        Self {
            place,
            unit,
            multiplier: None,
            requests: Stated::Valid(requests),
            unlimited: false,
            name: String::new(),
            replaces: Vec::new(),
            algorithm: Algorithm::FixedWindow,
            burst: None,
            slices: None,
            charging: None,
            sync_interval: None,
            in_flight: None,
            time_zone: None,
            starts_on: None,
            blocks: Vec::new(),
            resizable: None,
        }
    }

    /// A limit of which nothing is stated yet.
    pub(super) fn blank(place: Place) -> Self {
        Self {
            requests: Stated::Absent,
            ..Self::new(place, Stated::Absent, 0)
        }
    }

    /// What `charge` states, or else the algorithm's default.
    pub(super) fn charging(&self) -> Charging {
        self.charging.unwrap_or(self.algorithm.default_charging())
    }

    /// An absent count is 0, as in the reference.
    pub(super) fn requests(&self) -> u64 {
        self.requests.valid().unwrap_or(0)
    }
}
