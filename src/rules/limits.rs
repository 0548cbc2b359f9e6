//! Checks a rule's limits, alone and together, and its leases.

use std::{ops::RangeInclusive, sync::Arc, time::Duration};

use jiff::tz::TimeZone;

use super::{
    Action, LoadOptions,
    read::fields::LIMIT_FIELDS,
    spec::{self, MAX_LIMITS, MOST_BLOCKS, Stated},
};
use crate::{
    algorithm::{Algorithm, Calendar, Charging, Leasing, Limit, MOST_LEASES, Policy, StartsOn},
    model::{Micros, Unit},
    yaml::Diagnostics,
};

const SHORTEST_TIME: Duration = Duration::from_millis(1);
const BLOCK_LENGTHS: RangeInclusive<Duration> = SHORTEST_TIME..=Duration::from_hours(24 * 365);
const LEASE_TIMES: RangeInclusive<Duration> = SHORTEST_TIME..=Duration::from_hours(24 * 30);
const DEFAULT_LEASE_TIME: Duration = Duration::from_secs(300);

pub(super) fn action(
    rule: &spec::Rule,
    options: &LoadOptions,
    diagnostics: &mut Diagnostics,
) -> Action {
    let specs = &rule.limits[..];
    if specs.is_empty() {
        return Action::Nothing;
    }
    check_replaces(specs, diagnostics);
    check_resizable(rule, diagnostics);
    if let Some(spec) = specs.iter().find(|spec| spec.unlimited) {
        if specs.len() > 1 {
            let message = "`unlimited` cannot stand beside other limits in `rate_limits`";
            diagnostics.error(&spec.place, message);
        }
        check_unlimited(spec, diagnostics);
        return Action::Unlimited {
            name: name(spec),
            leasing: leasing(rule, specs, options, diagnostics),
        };
    }
    policy(rule, specs, options, diagnostics).map_or(Action::Nothing, |it| Action::Limit(it.into()))
}

/// For `specs`, which are the rule's limits in force or those on trial.
pub(super) fn policy(
    rule: &spec::Rule,
    specs: &[spec::Limit],
    options: &LoadOptions,
    diagnostics: &mut Diagnostics,
) -> Option<Policy> {
    let first = specs.first()?;
    if specs.len() > MAX_LIMITS {
        let count = specs.len();
        let message = format!("{count} limits on one rule; the most is {MAX_LIMITS}");
        diagnostics.error(&first.place, message);
        return None;
    }
    let mut limits: Vec<Limit> = Vec::with_capacity(specs.len());
    for spec in specs {
        if spec.sync_interval != first.sync_interval {
            diagnostics.error(
                &spec.place,
                "the limits of one rule are decided together, so all need the same `sync_interval`",
            );
        }
        let Some(limit) = limit(spec, options, diagnostics) else {
            continue;
        };
        if options.pedantic && spec.in_flight.is_none() && spec.requests == Stated::Absent {
            diagnostics.warn(
                &spec.place,
                "`requests_per_unit` is missing, so this limit refuses every hit; \
                 add it, and write 0 if that is meant",
            );
        }
        let algorithm = limit.algorithm.name();
        let is_alike =
            |other: &Limit| other.algorithm.name() == algorithm && other.window() == limit.window();
        if limits.iter().any(is_alike) {
            diagnostics.error(
                &spec.place,
                format!("a second {algorithm} limit with the same window; keep one of the two"),
            );
        }
        limits.push(limit);
    }
    if limits.is_empty() {
        return None;
    }
    let policy = match leasing(rule, specs, options, diagnostics) {
        Some(leasing) => Policy::leased(limits, leasing),
        None => Policy::new(limits, first.sync_interval),
    };
    if options.simple_counts_only && !policy.has_guards() {
        check_for_memcached(first, &policy, diagnostics);
    }
    Some(policy)
}

fn check_resizable(rule: &spec::Rule, diagnostics: &mut Diagnostics) {
    if rule.flags.resizable && rule.limits.len() > 1 {
        let message = "`resizable` needs a rule with one limit; \
            remove it, or give the other limits a descriptor of their own";
        diagnostics.error(&rule.place, message);
    } else if rule.flags.resizable && rule.limits.iter().any(|it| it.in_flight.is_some()) {
        let message = "`resizable` has no effect on `in_flight`, which has no window";
        diagnostics.warn(&rule.place, message);
    }
}

fn name(spec: &spec::Limit) -> Option<Arc<str>> {
    (!spec.name.is_empty()).then(|| spec.name.as_str().into())
}

fn check_replaces(specs: &[spec::Limit], diagnostics: &mut Diagnostics) {
    for (place, name) in specs.iter().flat_map(|spec| &spec.replaces) {
        if name.is_empty() {
            diagnostics.error(place, "an entry of `replaces` has no `name`");
        } else if specs.iter().any(|spec| spec.name == *name) {
            diagnostics.error(place, format!("the rule `{name}` replaces itself"));
        }
    }
}

fn check_for_memcached(first: &spec::Limit, policy: &Policy, diagnostics: &mut Diagnostics) {
    if policy.integer_limit().is_some() {
        return;
    }
    let what = match &policy.limits[..] {
        [only] if only.algorithm == Algorithm::FixedWindow => "`charge: admitted`".to_owned(),
        [only] => format!("`algorithm: {}`", only.algorithm.name()),
        _ => "several limits on one rule".to_owned(),
    };
    let fix = "use one fixed window with `charge: always` or `served`, or Redis";
    diagnostics.error(
        &first.place,
        format!("memcached cannot count {what}; {fix}"),
    );
}

fn check_unlimited(spec: &spec::Limit, diagnostics: &mut Diagnostics) {
    if matches!(spec.unit, Stated::Valid(_)) {
        let message = "an `unlimited` rule takes no `unit`; remove one of the two";
        diagnostics.error(&spec.place, message);
    }
    for field in counting_fields(spec) {
        let message = format!("`{field}` has no effect beside `unlimited`");
        diagnostics.warn(&spec.place, message);
    }
}

/// The stated fields that say how a limit counts.
fn counting_fields(spec: &spec::Limit) -> impl Iterator<Item = &'static str> {
    let stated = LIMIT_FIELDS
        .iter()
        .filter(|def| def.needs_counting.is_some_and(|it| it(spec)));
    stated.map(|def| def.name)
}

fn limit(
    spec: &spec::Limit,
    options: &LoadOptions,
    diagnostics: &mut Diagnostics,
) -> Option<Limit> {
    if let Some(places) = spec.in_flight {
        return Some(in_flight(spec, places, diagnostics));
    }
    let algorithm = algorithm(spec, diagnostics);
    check_sync_interval(spec, diagnostics);
    let unit = match spec.unit {
        Stated::Valid(unit) => unit,
        Stated::Invalid => return None,
        Stated::Absent => {
            diagnostics.error(
                &spec.place,
                "`unit` is missing; add one of second, minute, hour, day, week, month and year, \
                 or `unlimited: true`",
            );
            return None;
        }
    };
    let multiplier = match unit.check_multiplier(spec.multiplier.unwrap_or(1)) {
        Ok(multiplier) => multiplier,
        Err(error) => {
            diagnostics.error(&spec.place, error);
            return None;
        }
    };
    let limit = Limit {
        requests: spec.requests(),
        unit,
        multiplier,
        algorithm,
        charging: spec.charging(),
        name: name(spec),
        calendar: calendar(spec, unit, diagnostics),
        blocks: blocks(spec, options, diagnostics),
    };
    let window = Duration::from_micros(limit.window());
    if let Some(interval) = spec.sync_interval.filter(|interval| *interval >= window) {
        let message = format!(
            "`sync_interval` is {interval:?} and the window is {window:?}, so each replica admits \
             the whole limit; use a small part of the window, such as {:?}",
            window / 10
        );
        diagnostics.warn(&spec.place, message);
    }
    Some(limit.with_calendar_months(options.calendar_months))
}

fn check_sync_interval(spec: &spec::Limit, diagnostics: &mut Diagnostics) {
    let Some(interval) = spec.sync_interval else {
        return;
    };
    if matches!(
        spec.algorithm,
        Algorithm::SlidingLog | Algorithm::Gcra { .. }
    ) {
        let algorithm = spec.algorithm.name();
        diagnostics.error(
            &spec.place,
            format!("`sync_interval` needs a fixed_window or a sliding_window, not {algorithm}"),
        );
    } else if interval < SHORTEST_TIME {
        diagnostics.error(&spec.place, "`sync_interval` must be at least 1ms");
    }
}

/// The algorithm, with its stated parameters.
fn algorithm(spec: &spec::Limit, diagnostics: &mut Diagnostics) -> Algorithm {
    let parameters = [
        ("burst", spec.burst, "gcra"),
        ("slices", spec.slices, "sliding_window"),
    ];
    for (field, value, owner) in parameters {
        if value.is_some() && owner != spec.algorithm.name() {
            let message = format!("`{field}` has no effect without `algorithm: {owner}`");
            diagnostics.warn(&spec.place, message);
        }
    }
    match spec.algorithm {
        Algorithm::Gcra { .. } => {
            let burst = spec.burst.unwrap_or(spec.requests());
            if (burst == 0) != (spec.requests() == 0) {
                diagnostics.error(
                    &spec.place,
                    "`burst` and `requests_per_unit` must both be at least 1; \
                     to refuse everything, leave `burst` out",
                );
            }
            Algorithm::Gcra { burst }
        }
        Algorithm::SlidingWindow { .. } => {
            let stated = spec.slices.unwrap_or(Algorithm::DEFAULT_SLICES.into());
            let slices = u32::try_from(stated).unwrap_or(0);
            let most = Algorithm::MAX_SLICES;
            if !(1..=most).contains(&slices) {
                let message = format!("`slices` is {stated}, but must be from 1 to {most}");
                diagnostics.error(&spec.place, message);
            }
            Algorithm::SlidingWindow { slices }
        }
        other => other,
    }
}

fn in_flight(spec: &spec::Limit, places: u64, diagnostics: &mut Diagnostics) -> Limit {
    if places > MOST_LEASES {
        let message = format!("`in_flight` is {places}, but must be at most {MOST_LEASES}");
        diagnostics.error(&spec.place, message);
    }
    if spec.unit != Stated::Absent || spec.requests() != 0 {
        let message = "`in_flight` is a limit by itself, with no `unit` or `requests_per_unit`; \
             put the two limits in `rate_limits`";
        diagnostics.error(&spec.place, message);
    }
    // An overlay may set these on all the limits of a rule.
    let is_idle = |field: &&str| !matches!(*field, "in_flight" | "requests_per_unit");
    for field in counting_fields(spec).filter(is_idle) {
        let message = format!("`{field}` has no effect beside `in_flight`");
        diagnostics.warn(&spec.place, message);
    }
    Limit {
        name: name(spec),
        ..Limit::in_flight(places)
    }
}

fn calendar(
    spec: &spec::Limit,
    unit: Unit,
    diagnostics: &mut Diagnostics,
) -> Option<Arc<Calendar>> {
    let field = match (&spec.time_zone, spec.starts_on) {
        (None, None) => return None,
        (Some(_), _) => "time_zone",
        (None, Some(_)) => "starts_on",
    };
    let starts_on = spec.starts_on.unwrap_or_default();
    let mistake = match (starts_on, unit) {
        _ if spec.algorithm != Algorithm::FixedWindow => Some(format!(
            "`{field}` needs a fixed_window, as a {} has no start; remove one of the two",
            spec.algorithm.name()
        )),
        (_, Unit::Second | Unit::Minute | Unit::Hour) => Some(format!(
            "`{field}` needs the unit day, week, month or year, not {unit}"
        )),
        (StartsOn::First, _)
        | (StartsOn::Weekday(_), Unit::Week)
        | (StartsOn::DayOfMonth(_), Unit::Month) => None,
        _ => Some(format!(
            "this `starts_on` does not fit the unit {unit}: a week starts on a weekday, such as \
             sunday, and a month on a day from 1 to 31"
        )),
    };
    if let Some(mistake) = mistake {
        diagnostics.error(&spec.place, mistake);
    }
    let zone = spec.time_zone.clone().unwrap_or(TimeZone::UTC);
    Some(Arc::new(Calendar {
        zone,
        starts_on,
        is_stated: true,
    }))
}

fn blocks(
    spec: &spec::Limit,
    options: &LoadOptions,
    diagnostics: &mut Diagnostics,
) -> Option<Arc<[Micros]>> {
    if spec.blocks.is_empty() {
        return None;
    }
    let mut error = |message| diagnostics.error(&spec.place, message);
    if spec.blocks.len() > MOST_BLOCKS {
        error("`block_for` takes at most 16 lengths");
    }
    if !spec.blocks.iter().all(|it| BLOCK_LENGTHS.contains(it)) {
        error("each length in `block_for` must be from 1ms to 365d");
    }
    if spec.sync_interval.is_some() {
        error("a block must hold on every replica at once; remove `sync_interval` or `block_for`");
    }
    if options.simple_counts_only {
        error("memcached cannot keep a block, as it keeps only integers; use Redis");
    }
    if !spec.blocks.is_sorted() {
        let message = "the lengths in `block_for` are used in order, so put the shortest first";
        diagnostics.warn(&spec.place, message);
    }
    let lengths = spec.blocks.iter();
    Some(lengths.map(|it| it.as_micros() as Micros).collect())
}

fn leasing(
    rule: &spec::Rule,
    specs: &[spec::Limit],
    options: &LoadOptions,
    diagnostics: &mut Diagnostics,
) -> Option<Leasing> {
    let place = &rule.place;
    let Some(key) = &rule.lease_key else {
        if let Some(limit) = specs.iter().find(|limit| limit.in_flight.is_some()) {
            let message = "`in_flight` counts leases, so its rule needs a `lease_key`, \
                 such as `lease_key: request`";
            diagnostics.error(&limit.place, message);
        } else if rule.lease_time.is_some() {
            diagnostics.warn(place, "`lease_time` has no effect without `lease_key`");
        }
        return None;
    };
    let time = rule.lease_time.unwrap_or(DEFAULT_LEASE_TIME);
    if !LEASE_TIMES.contains(&time) {
        diagnostics.error(place, "`lease_time` must be from 1ms to 30d");
    }
    if options.simple_counts_only {
        let message = "memcached cannot hold leases, as it keeps only integers; use Redis";
        diagnostics.error(place, message);
    }
    if rule.children.iter().any(|child| child.key == *key) {
        let message = format!(
            "a last entry `{key}` names a lease, so it never reaches the rule for `{key}` below"
        );
        diagnostics.warn(place, message);
    }
    for limit in specs {
        if limit.sync_interval.is_some() {
            let message = "leases must be exact, and a release may reach another replica than its \
                 take; remove `sync_interval`";
            diagnostics.error(&limit.place, message);
        }
        if let Some(charging @ (Charging::Admitted | Charging::Served)) = limit.charging {
            let message = format!(
                "`charge: {}` has no effect beside `lease_key`: \
                 a hit is a cost that has been spent, and always counts",
                charging.name()
            );
            diagnostics.warn(&limit.place, message);
        }
    }
    Some(Leasing {
        key: key.as_str().into(),
        time: time.as_micros() as Micros,
    })
}
