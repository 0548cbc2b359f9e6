//! The simulation's own description of rules, which the judge reads and the replicas get as YAML.

use std::fmt::Write;

use fastrand::Rng;

use super::{MILLISECOND, one_in, pick};
use crate::model::{Micros, SECOND};

/// The one window that follows a calendar. Its zone is nine hours ahead of UTC all year.
const DAY_IN_TOKYO: Micros = 86_400 * SECOND;

/// The start of the fixed window of this length that holds a reading of the clock.
pub fn window_start(reading: Micros, window: Micros) -> Micros {
    let ahead = if window == DAY_IN_TOKYO {
        9 * 3_600 * SECOND
    } else {
        0
    };
    (reading + ahead) / window * window - ahead
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    FixedWindow,
    SlidingLog,
    SlidingWindow { slices: u64 },
    Gcra,
    InFlight,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Charge {
    Always,
    Admitted,
    Served,
}

/// What the rules of one run may use.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Features {
    pub only_plain: bool,
    pub sync: bool,
    pub served: bool,
    pub leases: bool,
    /// The length of every block.
    pub block: Option<Micros>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LimitSpec {
    pub kind: Kind,
    pub window: Micros,
    pub requests: u64,
    /// The burst of `gcra`, and otherwise the same as `requests`.
    pub capacity: u64,
    pub charge: Charge,
    pub block: Option<Micros>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RuleSpec {
    pub limits: Vec<LimitSpec>,
    /// The judge never reads these, as they may change no reply.
    pub trial_limits: Vec<LimitSpec>,
    pub sync_interval: Option<Micros>,
    pub shadow: bool,
    pub quota: bool,
    /// Another rule, whose first limit this one replaces.
    pub replaces: Option<usize>,
    pub resizable: bool,
    pub lease_time: Option<Micros>,
    features: Features,
}

impl LimitSpec {
    fn draw(rng: &mut Rng, rule: &RuleSpec) -> Self {
        let synced = rule.sync_interval.is_some();
        let slices = pick(rng, [1, 2, 4, 7, 12]);
        let kinds = [
            Kind::FixedWindow,
            Kind::SlidingWindow { slices },
            Kind::SlidingLog,
            Kind::Gcra,
        ];
        let kind = kinds[rng.usize(..if synced { 2 } else { 4 })];
        let charge = match (kind == Kind::FixedWindow) != one_in(rng, 3) {
            _ if rule.lease_time.is_some() => Charge::Always,
            _ if rule.features.served && rng.bool() => Charge::Served,
            true => Charge::Always,
            false => Charge::Admitted,
        };
        let mut limit = Self {
            kind,
            window: pick(rng, [1, 1, 2, 5, 20, 60, 60]) * SECOND,
            requests: 0,
            capacity: 0,
            charge,
            block: rule.features.block.filter(|_| !synced && rng.bool()),
        };
        if rule.features.only_plain {
            limit = Self::draw_override(rng);
        }
        if limit.kind == Kind::FixedWindow && one_in(rng, 6) {
            limit.window = DAY_IN_TOKYO;
        }
        limit.resize(rng);
        limit
    }

    pub fn draw_override(rng: &mut Rng) -> Self {
        let requests = rng.u64(1..10);
        Self {
            kind: Kind::FixedWindow,
            window: pick(rng, [1, 60]) * SECOND,
            requests,
            capacity: requests,
            charge: Charge::Always,
            block: None,
        }
    }

    pub fn in_flight(places: u64) -> Self {
        Self {
            kind: Kind::InFlight,
            window: SECOND,
            requests: places,
            capacity: places,
            charge: Charge::Always,
            block: None,
        }
    }

    fn resize(&mut self, rng: &mut Rng) {
        self.requests = match rng.u8(..30) {
            0 => 0,
            1..=4 => rng.u64(20..200),
            _ => rng.u64(1..12),
        };
        let has_own_burst = self.kind == Kind::Gcra && self.requests > 0 && rng.bool();
        self.capacity = if has_own_burst {
            rng.u64(1..20)
        } else {
            self.requests
        };
    }

    /// The limit that the `local` failure mode enforces at a share of one half.
    pub fn halved(self) -> Self {
        let halve = |size: u64| (size / 2).max(size.min(1));
        Self {
            requests: halve(self.requests),
            capacity: halve(self.capacity),
            ..self
        }
    }

    fn has_multiplier(&self) -> bool {
        ![SECOND, 60 * SECOND, DAY_IN_TOKYO].contains(&self.window)
    }

    fn clashes_with(&self, other: &Self) -> bool {
        let same_algorithm =
            std::mem::discriminant(&self.kind) == std::mem::discriminant(&other.kind);
        same_algorithm && self.window == other.window
    }

    pub fn fields(&self) -> String {
        if self.kind == Kind::InFlight {
            return format!("in_flight: {}", self.requests);
        }
        let window = match self.window / SECOND {
            60 => "unit: minute".into(),
            86_400 => "unit: day, time_zone: Asia/Tokyo".into(),
            seconds => format!("unit: second, unit_multiplier: {seconds}"),
        };
        let algorithm = match self.kind {
            Kind::FixedWindow | Kind::InFlight => "fixed_window".into(),
            Kind::SlidingLog => "sliding_log".into(),
            Kind::SlidingWindow { slices } => format!("sliding_window, slices: {slices}"),
            Kind::Gcra => format!("gcra, burst: {}", self.capacity),
        };
        let charge = format!("{:?}", self.charge).to_lowercase();
        let requests = self.requests;
        format!("{window}, requests_per_unit: {requests}, algorithm: {algorithm}, charge: {charge}")
    }
}

impl RuleSpec {
    pub fn draw(rng: &mut Rng, index: usize, features: Features) -> Self {
        let is_leased = features.leases && rng.bool();
        let synced = features.sync && !is_leased && rng.bool();
        let mut rule = Self {
            limits: Vec::new(),
            trial_limits: Vec::new(),
            sync_interval: synced.then(|| pick(rng, [10, 100, 250]) * MILLISECOND),
            shadow: one_in(rng, 10),
            quota: one_in(rng, 5),
            replaces: (index > 0 && one_in(rng, 6)).then(|| rng.usize(..index)),
            resizable: rng.bool() && !is_leased,
            lease_time: is_leased.then(|| pick(rng, [2, 40, 3_600, 3_600]) * SECOND),
            features,
        };
        if is_leased && !one_in(rng, 4) {
            rule.limits.push(LimitSpec::in_flight(rng.u64(1..5)));
            if rng.bool() {
                return rule;
            }
        }
        for _ in 0..pick(rng, [1, 1, 1, 2, 2, 3]) {
            rule.add_limit(rng);
        }
        rule
    }

    /// The rule that an override stands for.
    pub fn of_override(limit: LimitSpec) -> Self {
        Self {
            limits: vec![limit],
            ..Self::default()
        }
    }

    fn add_limit(&mut self, rng: &mut Rng) {
        let limit = LimitSpec::draw(rng, self);
        if self.features.only_plain {
            self.limits.clear();
        }
        if !self.limits.iter().any(|other| other.clashes_with(&limit)) {
            self.limits.push(limit);
        }
    }

    /// Of any kind, even one that the store's rights forbid.
    pub fn draw_trial(&mut self, rng: &mut Rng) {
        let mut trial = Self {
            lease_time: self.lease_time,
            features: Features {
                served: true,
                block: one_in(rng, 4).then_some(3 * SECOND),
                ..Features::default()
            },
            ..Self::default()
        };
        if self.lease_time.is_some() && rng.bool() {
            trial.limits.push(LimitSpec::in_flight(rng.u64(1..3)));
        }
        for _ in 0..pick(rng, [0, 1, 1, 2]) {
            trial.add_limit(rng);
        }
        self.trial_limits = trial.limits;
    }

    pub fn edit(&mut self, rng: &mut Rng) {
        let index = rng.usize(..self.limits.len());
        match rng.u8(..10) {
            0 if self.lease_time.is_none() && !self.features.only_plain => {
                let limit = &mut self.limits[index];
                limit.charge = match limit.charge {
                    Charge::Always if self.features.served => Charge::Served,
                    Charge::Always => Charge::Admitted,
                    Charge::Admitted | Charge::Served => Charge::Always,
                };
            }
            1 => self.add_limit(rng),
            2 => {
                self.limits.remove(index);
                if self.limits.is_empty() {
                    self.add_limit(rng);
                }
            }
            3 if self.sync_interval.is_some() => self.sync_interval = None,
            _ => self.limits[index].resize(rng),
        }
    }

    /// Whether it is counted as the reference counts: one integer, under a key for each window.
    pub fn is_plain(&self) -> bool {
        match self.limits[..] {
            [only] if self.lease_time.is_none() && only.block.is_none() => {
                let is_simple = only.kind == Kind::FixedWindow && only.charge == Charge::Always;
                is_simple && !only.has_multiplier()
            }
            _ => false,
        }
    }

    /// Whether it is counted in the second Redis, where there is one.
    pub fn is_by_the_second(&self) -> bool {
        self.lease_time.is_none() && self.limits.iter().all(|it| it.window < 60 * SECOND)
    }

    pub fn has_guards(&self) -> bool {
        self.lease_time.is_some() || self.limits.iter().any(|limit| limit.block.is_some())
    }
}

pub fn yaml(rules: &[RuleSpec]) -> String {
    let mut text = String::from("domain: d\ndescriptors:\n");
    for (index, rule) in rules.iter().enumerate() {
        writeln!(text, "- key: r{index}").unwrap();
        writeln!(text, "  shadow_mode: {}", rule.shadow).unwrap();
        writeln!(text, "  quota_mode: {}", rule.quota).unwrap();
        writeln!(text, "  resizable: {}", rule.is_resizable()).unwrap();
        if let Some(time) = rule.lease_time {
            writeln!(text, "  lease_key: request\n  lease_time: {time}us").unwrap();
        }
        writeln!(text, "  trial_limits:").unwrap();
        for limit in &rule.trial_limits {
            let block = limit.block.map(|length| format!(", block_for: {length}us"));
            writeln!(
                text,
                "  - {{{}{}}}",
                limit.fields(),
                block.unwrap_or_default()
            )
            .unwrap();
        }
        writeln!(text, "  rate_limits:").unwrap();
        for (position, limit) in rule.limits.iter().enumerate() {
            write!(text, "  - {{name: r{index}l{position}, {}", limit.fields()).unwrap();
            if let Some(interval) = rule.sync_interval {
                write!(text, ", sync_interval: {}ms", interval / MILLISECOND).unwrap();
            }
            if let Some(length) = limit.block {
                write!(text, ", block_for: {length}us").unwrap();
            }
            if let (0, Some(replaced)) = (position, rule.replaces) {
                write!(text, ", replaces: [{{name: r{replaced}l0}}]").unwrap();
            }
            writeln!(text, "}}").unwrap();
        }
    }
    text
}
