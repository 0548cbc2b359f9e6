//! Says whose counter a stored key is now, under the rules and the exceptions in force.

use std::sync::Arc;

use bytes::Bytes;

use super::{
    key_parser::{Ending, MOST_PARSES, Parse, ParsedKey},
    matching::Match,
    plan::Planner,
    row::Row,
};
use crate::{
    algorithm::{Limit, Op, Policy, Window},
    model::{Descriptor, Entry, Micros, SECOND, Unit},
    rules::{NodeId, secret},
    store::{Charge, Key, Part},
};

/// A key outlives its window by up to another, and by the default `EXPIRATION_JITTER_MAX_SECONDS`.
const USUAL_JITTER: Micros = 300 * SECOND;

pub(crate) struct KeyReader<'a> {
    pub planner: Planner<'a>,
    pub of_trials: bool,
    /// Whether this replica has been sent an override.
    pub expects_overrides: bool,
}

/// A client whose requests are counted under a key.
pub(crate) struct KeyOwner {
    pub root: NodeId,
    /// With each value as it is counted.
    pub descriptor: Descriptor,
    /// Its charge is a peek. An override's size is not known, and is 0.
    pub row: Row,
}

#[derive(Default)]
pub(crate) struct KeyOwners {
    /// Several, if the key's form does not tell them apart.
    pub owners: Vec<KeyOwner>,
    /// It has so many `_` that not every way to split it was tried.
    pub may_have_more: bool,
    /// It is taken for an override's, but its rule wrote the same key in an earlier window.
    pub may_be_left_over: bool,
    /// It is an override's, and several windows have begun at the time that it names.
    pub has_unknown_window: bool,
}

/// One key that is being read.
struct Attempt<'a> {
    reader: &'a KeyReader<'a>,
    key: Key,
    ending: Ending,
    now: Micros,
}

impl KeyReader<'_> {
    pub fn read(&self, name: Bytes, is_per_second: bool) -> KeyOwners {
        let Planner { rules, options, .. } = self.planner;
        let Some(parsed) = ParsedKey::new(rules, options, &name, self.of_trials) else {
            return KeyOwners::default();
        };
        let attempt = Attempt {
            reader: self,
            key: Key {
                name: name.clone(),
                is_plain: matches!(parsed.ending, Ending::Plain { .. }),
                is_per_second,
                is_trial: self.of_trials,
            },
            ending: parsed.ending,
            now: self.planner.clock.now(),
        };
        let parses = parsed.by_rules();
        let mut read = KeyOwners {
            owners: attempt.under_rules(&parses),
            ..KeyOwners::default()
        };
        if read.owners.is_empty() && !self.of_trials {
            read = attempt.as_override(&parsed, parses);
        }
        read.may_have_more = parsed.is_cut_short() || read.owners.len() > MOST_PARSES;
        read.owners.truncate(MOST_PARSES);
        read
    }
}

impl Attempt<'_> {
    fn under_rules(&self, parses: &[Parse]) -> Vec<KeyOwner> {
        let owner_of = |parse: &Parse| self.owner(parse, self.match_of(parse)?);
        let mut fitting = Vec::from_iter(parses.iter().filter_map(|it| Some((it, owner_of(it)?))));
        // Had two rules needed one text, the later claim would have got a key with its pattern.
        fitting.sort_by_key(|(parse, _)| (parse.later_claims, usize::MAX - parse.entries.len()));
        let mut owners = Vec::<KeyOwner>::new();
        for (_, owner) in fitting {
            if !owners.iter().any(|it| it.is_same_client(&owner)) {
                owners.push(owner);
            }
            if owners.len() > MOST_PARSES {
                break;
            }
        }
        owners
    }

    fn match_of(&self, parse: &Parse) -> Option<Match> {
        let rules = self.reader.planner.rules;
        let mut found = Match::at_end_of(rules, parse.trail.clone());
        if self.reader.of_trials {
            let rule = *parse.trail.last()?;
            found.policy = Some(rules.node(rule).trial.clone()?);
            (found.rule, found.unlimited) = (Some(rule), false);
        }
        Some(found)
    }

    /// `by_rules` are the parses that have rules, none of which counts under the key now.
    fn as_override(&self, parsed: &ParsedKey, mut by_rules: Vec<Parse>) -> KeyOwners {
        let limits = self.limits_of_overrides();
        let earlier_windows = by_rules.iter().filter_map(|it| self.earlier_window_of(it));
        let latest_expiry = earlier_windows
            .map(|it| 2 * it.end - it.start + USUAL_JITTER)
            .max();
        let Some(shortest) = limits.first() else {
            return KeyOwners::default();
        };
        if latest_expiry.is_some_and(|it| self.now < it) && !self.reader.expects_overrides {
            return KeyOwners::default();
        }
        by_rules.dedup_by(|one, other| one.entries == other.entries);
        let parses = match by_rules.is_empty() {
            true => parsed.without_rules(),
            false => by_rules,
        };
        // It was written before its key became secret, and no request is counted under it now.
        if parses.iter().any(|it| self.holds_a_secret_in_clear(it)) {
            return KeyOwners::default();
        }
        let owner_of = |parse: &Parse| {
            let policy = Some(Arc::new(Policy::new([shortest.clone()], None)));
            let found = Match {
                policy,
                ..Match::default()
            };
            self.owner(parse, found)
        };
        KeyOwners {
            owners: parses.iter().filter_map(owner_of).collect(),
            may_be_left_over: latest_expiry.is_some(),
            has_unknown_window: self.key.is_plain && limits.len() > 1,
            may_have_more: false,
        }
    }

    /// The limits under which an override would have this key now, the shortest first.
    fn limits_of_overrides(&self) -> Vec<Limit> {
        let rules = self.reader.planner.rules;
        let limit_in = |unit: Unit| {
            let multiplier = match self.ending {
                Ending::Plain { .. } => 1,
                Ending::Scripted { window } => {
                    unit.check_multiplier(window? / unit.seconds()).ok()?
                }
            };
            let limit = Limit {
                multiplier,
                ..Limit::fixed(0, unit)
            };
            Some(limit.with_calendar_months(rules.calendar_months))
        };
        let mut limits = Vec::from_iter(Unit::ALL.into_iter().filter_map(limit_in));
        limits.retain(|limit| self.is_key_of(&Policy::new([limit.clone()], None), true));
        if !self.key.is_plain {
            // They are all one window, which the longest unit says best.
            limits.reverse();
        }
        limits
    }

    fn holds_a_secret_in_clear(&self, parse: &Parse) -> bool {
        let root = self.reader.planner.rules.node(parse.root);
        let is_secret = |it: &&Entry| root.key_options(&it.key, &it.value).secret;
        parse
            .entries
            .iter()
            .filter(is_secret)
            .any(|it| !secret::is_hash(&it.value))
    }

    /// The window in which the parse's own rule has written this very key.
    fn earlier_window_of(&self, parse: &Parse) -> Option<Window> {
        let Ending::Plain {
            start, unit: None, ..
        } = self.ending
        else {
            return None;
        };
        let policy = self.match_of(parse)?.policy.filter(|it| it.is_plain())?;
        let start = start.saturating_mul(SECOND).min(self.now);
        Some(policy.limits.first()?.window_at(start)).filter(|window| window.start == start)
    }

    /// Applies the client's exception. `None` if the client is then counted under another key.
    fn owner(&self, parse: &Parse, found: Match) -> Option<KeyOwner> {
        let planner = &self.reader.planner;
        let descriptor = Descriptor {
            entries: parse.entries.clone(),
            ..Descriptor::default()
        };
        let mut row = Row::new(found);
        if let Some(exceptions) = planner.exceptions.filter(|_| !self.reader.of_trials) {
            let (rules, found) = (planner.rules, &mut row.found);
            row.exception = exceptions.apply(rules, parse.root, &descriptor, found, self.now);
        }
        let policy = row.found.policy.clone()?;
        if !self.is_key_of(&policy, row.found.is_override()) {
            return None;
        }
        let mut charge = Charge::new(self.key.clone(), policy, Op::PEEK, self.now);
        (charge.clock, charge.role) = (planner.clock.clone(), planner.role_of(&row.found));
        row.part = Some(Part::new(charge));
        Some(KeyOwner {
            root: parse.root,
            descriptor,
            row,
        })
    }

    /// Whether the key has the form, the window and the place that this policy gives it now.
    fn is_key_of(&self, policy: &Policy, is_override: bool) -> bool {
        let options = self.reader.planner.options;
        let is_per_second = options.has_per_second_store && policy.is_per_second();
        let Some(limit) = policy.limits.first() else {
            return false;
        };
        let has_its_ending = match self.ending {
            Ending::Plain { unit, start, end } => {
                let window = limit.window_at(self.now);
                unit.is_none_or(|unit| unit == limit.unit)
                    && start == window.start / SECOND
                    && end == limit.stated_calendar().map(|_| window.end / SECOND)
            }
            Ending::Scripted { window } => window == is_override.then(|| limit.window() / SECOND),
        };
        has_its_ending
            && policy.is_plain() == self.key.is_plain
            && is_per_second == self.key.is_per_second
    }
}

impl KeyOwner {
    fn is_same_client(&self, other: &Self) -> bool {
        self.root == other.root && self.descriptor == other.descriptor
    }
}
