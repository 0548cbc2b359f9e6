//! Rules as a source states them, before they are checked and compiled.

use std::time::Duration;

use serde_json::{Map, Value};

use super::Place;
use crate::{
    algorithm::{Algorithm, Charging},
    unit::Unit,
};

pub(crate) struct Domain {
    pub place: Place,
    pub name: String,
    pub rules: Vec<Rule>,
}

pub(crate) struct Rule {
    pub place: Place,
    pub key: String,
    /// Empty for a bare key.
    pub value: String,
    pub matching: Matching,
    pub flags: Flags,
    pub metadata: Option<Map<String, Value>>,
    pub limits: Vec<Limit>,
    pub children: Vec<Rule>,
}

impl Rule {
    pub fn new(place: Place, key: String, value: String) -> Self {
        let (matching, flags) = Default::default();
        Self {
            place,
            key,
            value,
            matching,
            flags,
            metadata: None,
            limits: Vec::new(),
            children: Vec::new(),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Matching {
    /// Exact, unless the key or the value holds a `*`.
    #[default]
    Wildcard,
    Exact,
    Path,
    Cidr,
    Regex,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Flags {
    pub share_threshold: bool,
    pub value_to_metric: bool,
    pub shadow_mode: bool,
    pub quota_mode: bool,
    pub detailed_metric: bool,
}

/// A field that may be absent, or present with a mistake that has been reported already.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Stated<T> {
    #[default]
    Absent,
    Invalid,
    Valid(T),
}

pub(crate) struct Limit {
    pub place: Place,
    pub unit: Stated<Unit>,
    pub multiplier: Option<u64>,
    pub requests: u64,
    pub unlimited: bool,
    pub name: String,
    pub replaces: Vec<(Place, String)>,
    /// Its parameters are placeholders: `burst` and `slices` have the stated ones.
    pub algorithm: Algorithm,
    pub burst: Option<u64>,
    pub slices: Option<u64>,
    pub charging: Option<Charging>,
    pub sync_interval: Option<Duration>,
}

impl Limit {
    pub fn new(place: Place, unit: Stated<Unit>, requests: u64) -> Self {
        Self {
            place,
            unit,
            multiplier: None,
            requests,
            unlimited: false,
            name: String::new(),
            replaces: Vec::new(),
            algorithm: Algorithm::FixedWindow,
            burst: None,
            slices: None,
            charging: None,
            sync_interval: None,
        }
    }
}
