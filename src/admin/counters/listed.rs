//! A live counter, as an operator is shown it.

use std::cmp::Ordering;

use serde::{Deserialize, Serialize};

use crate::{
    admin::usage::{LimitUsage, limits_of, shared_by},
    algorithm::{Answer, Limit},
    limiter::{KeyOwner, KeyOwners, Match, Planner, exceptions::Listed},
    model::SECOND,
    rules::Rules,
};

const AMBIGUOUS: &str = "its key reads as several clients, and any of them is counted under it; \
    CACHE_KEY_FORMAT=escaped keeps them apart";
const CUT_SHORT: &str =
    "its key can be split in more ways than were tried, so it may be another client's";
const LEFT_OVER: &str = "it is an override's, or else left over from an earlier window of its rule";
const NOT_NAMED: &str =
    "this text leads to another rule, so give `usage` and `reset` a value that this rule takes";

/// It has the fields of [`Usage`](crate::admin::Usage) that apply to a counter.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct ListedCounter {
    /// All the clients of an ambiguous key, joined by `or`. So are their rules and sources.
    pub descriptor: String,
    pub rule: Option<String>,
    pub source: Option<String>,
    /// `None` for a ban that has no rule.
    pub counter: Option<String>,
    /// Empty for a client that is exempt, and for an override.
    pub limits: Vec<ListedLimit>,
    /// The share in use of the fullest limit. It is at least 1 under a block or a ban.
    pub fullness: f64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub r#override: Option<Box<OverrideUsage>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub exception: Option<Box<Listed>>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub banned: bool,
    /// Shadow mode lets the client through, however full it is.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub shadow: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub shared_by: Option<String>,
    /// The clients that its key can be read as, if there are several.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub ambiguous: Vec<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

#[derive(PartialEq, Serialize, Deserialize)]
pub(crate) struct ListedLimit {
    pub limit: String,
    pub name: Option<String>,
    pub size: u64,
    /// As in `minute` or `10 seconds`. A limit on requests in flight has none.
    pub window: Option<String>,
    pub window_seconds: Option<u64>,
    pub used: u64,
    pub capacity: u64,
    pub remaining: u64,
    pub reset_seconds: u64,
    pub held: u64,
    pub blocked_seconds: u64,
}

/// The use of an override, whose size is not stored.
#[derive(Serialize, Deserialize)]
pub(crate) struct OverrideUsage {
    pub used: u64,
    /// Both are `None` where the key does not tell.
    pub window: Option<String>,
    pub reset_seconds: Option<u64>,
}

fn window_of(limit: &Limit) -> Option<String> {
    (!limit.is_in_flight()).then(|| match limit.multiplier {
        1 => limit.unit.to_string(),
        multiplier => format!("{multiplier} {}s", limit.unit),
    })
}

impl ListedLimit {
    fn new(limit: &Limit, usage: LimitUsage) -> Self {
        Self {
            limit: usage.limit,
            name: limit.name.as_deref().map(str::to_owned),
            size: limit.requests,
            window: window_of(limit),
            window_seconds: (!limit.is_in_flight()).then(|| limit.window() / SECOND),
            used: usage.used,
            capacity: usage.capacity,
            remaining: usage.remaining,
            reset_seconds: usage.reset_seconds,
            held: usage.held,
            blocked_seconds: usage.blocked_seconds,
        }
    }

    pub fn fullness(&self) -> f64 {
        let share = self.used as f64 / self.capacity.max(1) as f64;
        match self.blocked_seconds > 0 || self.capacity == 0 {
            true => share.max(1.0),
            false => share,
        }
    }
}

impl ListedCounter {
    /// There is an answer for each owner. `None` if nothing is in use, and nobody is banned.
    pub(super) fn of(planner: &Planner, key: &KeyOwners, answers: &[Answer]) -> Option<Self> {
        let mut readings = answers.iter().flat_map(|it| &it.readings);
        let has_ban = key.owners.iter().any(|it| it.row.is_banned());
        if !has_ban && !readings.any(|it| it.used > 0 || it.block > 0) {
            return None;
        }
        let rules = planner.rules;
        let mut counter = Self::naming(rules, &key.owners)?;
        for (owner, answer) in key.owners.iter().zip(answers) {
            counter.add_usage(owner, answer, key.has_unknown_window);
        }
        counter.fullness = counter
            .limits
            .iter()
            .map(ListedLimit::fullness)
            .fold(0.0, f64::max);
        counter.banned = has_ban;
        let mut warnings = Vec::new();
        if let [owner] = &key.owners[..] {
            let row = &owner.row;
            let exception = row.exception.as_ref();
            counter.exception = exception.map(|it| Box::new(it.listed(planner.clock.now())));
            counter.shadow =
                row.charge().is_some_and(|it| it.role.shadow) || planner.options.shadow_mode;
            counter.shared_by = shared_by(rules, &row.found);
            warnings.extend((!is_named_by_its_text(rules, owner)).then_some(NOT_NAMED));
        } else {
            warnings.push(AMBIGUOUS);
        }
        warnings.extend(key.may_have_more.then_some(CUT_SHORT));
        warnings.extend(key.may_be_left_over.then_some(LEFT_OVER));
        counter.warnings = warnings.into_iter().map(str::to_owned).collect();
        Some(counter)
    }

    fn naming(rules: &Rules, owners: &[KeyOwner]) -> Option<Self> {
        let first = owners.first()?;
        let has_one_domain = owners.iter().all(|it| it.root == first.root);
        let client = |it: &KeyOwner| match has_one_domain {
            true => it.descriptor.to_string(),
            false => format!("{} in domain {}", it.descriptor, rules.node(it.root).key),
        };
        let clients = Vec::from_iter(owners.iter().map(client));
        let mut ids = Vec::from_iter(owners.iter().filter_map(|it| it.row.found.rule));
        ids.dedup();
        let either = |texts: Vec<String>| (!texts.is_empty()).then(|| texts.join(" or "));
        Some(Self {
            descriptor: clients.join(" or "),
            rule: either(ids.iter().map(|id| rules.label(*id)).collect()),
            source: either(ids.iter().map(|id| rules.node(*id).place.short()).collect()),
            counter: Some(String::from_utf8_lossy(first.row.charge()?.key()).into_owned()),
            ambiguous: if owners.len() > 1 {
                clients
            } else {
                Vec::new()
            },
            ..Self::default()
        })
    }

    fn add_usage(&mut self, owner: &KeyOwner, answer: &Answer, has_unknown_window: bool) {
        let row = &owner.row;
        let Some(charge) = row.charge().filter(|_| !row.found.unlimited) else {
            return;
        };
        let usages = limits_of(&charge.policy, answer, None);
        for (limit, usage) in charge.policy.limits.iter().zip(usages) {
            let listed = ListedLimit::new(limit, usage);
            if row.found.is_override() && row.exception.is_none() {
                self.r#override = Some(Box::new(OverrideUsage {
                    used: listed.used,
                    window: listed.window.filter(|_| !has_unknown_window),
                    reset_seconds: (!has_unknown_window).then_some(listed.reset_seconds),
                }));
            } else if !self.limits.contains(&listed) {
                self.limits.push(listed);
            }
        }
    }

    pub(super) fn of_ban_without_rule(ban: Listed) -> Self {
        Self {
            descriptor: ban.descriptor.clone(),
            fullness: 1.0,
            exception: Some(Box::new(ban)),
            banned: true,
            ..Self::default()
        }
    }

    pub fn is_blocked(&self) -> bool {
        self.banned || self.limits.iter().any(|it| it.blocked_seconds > 0)
    }

    fn rank(&self, other: &Self) -> Ordering {
        let by_fullness = other.fullness.total_cmp(&self.fullness);
        by_fullness.then_with(|| {
            (&self.descriptor, &self.counter).cmp(&(&other.descriptor, &other.counter))
        })
    }

    /// Sorts them, the fullest first, and keeps so many. SCAN may give a key twice, and it stays once.
    pub fn keep_fullest(counters: &mut Vec<Self>, most: usize) {
        let by_identity = |one: &Self, other: &Self| {
            (&one.counter, &one.descriptor).cmp(&(&other.counter, &other.descriptor))
        };
        counters.sort_unstable_by(by_identity);
        counters.dedup_by(|one, other| by_identity(one, other).is_eq());
        counters.sort_unstable_by(Self::rank);
        counters.truncate(most);
    }
}

/// Whether a command that is given the listed descriptor finds this counter.
fn is_named_by_its_text(rules: &Rules, owner: &KeyOwner) -> bool {
    let Match { trail, .. } = &owner.row.found;
    trail.is_empty() || rules.walk(owner.root, &owner.descriptor.entries) == *trail
}
