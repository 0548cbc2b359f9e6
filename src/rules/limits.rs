//! Checks a rule's limits, alone and together.

use std::{sync::Arc, time::Duration};

use super::{
    Action, Diagnostics, LoadOptions, leases, limit_options,
    spec::{self, Stated},
};
use crate::algorithm::{Algorithm, Limit, Policy};

/// One script reads and writes all the limits of a rule.
const MAX_LIMITS: usize = 16;
const SHORTEST_SYNC_INTERVAL: Duration = Duration::from_millis(1);

pub(super) fn action(
    rule: &spec::Rule,
    options: &LoadOptions,
    diagnostics: &mut Diagnostics,
) -> Action {
    let specs = &rule.limits[..];
    let Some(first) = specs.first() else {
        return Action::Nothing;
    };
    if specs.len() > MAX_LIMITS {
        let count = specs.len();
        let message = format!("{count} limits on one rule; the most is {MAX_LIMITS}");
        diagnostics.error(&first.place, message);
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
            leasing: leases::leasing(rule, options, diagnostics),
        };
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
        return Action::Nothing;
    }
    let policy = match leases::leasing(rule, options, diagnostics) {
        Some(leasing) => Policy::leased(limits, leasing),
        None => Policy::new(limits, first.sync_interval),
    };
    if options.simple_counts_only && !policy.has_guards() {
        check_for_memcached(first, &policy, diagnostics);
    }
    Action::Limit(Arc::new(policy))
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
    let fix = "use one fixed window with `charge: always`, or Redis";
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
    let in_flight = ("in_flight", spec.in_flight.is_some());
    for (field, is_stated) in limit_options::window_fields(spec)
        .into_iter()
        .chain([in_flight])
    {
        if is_stated {
            let message = format!("`{field}` has no effect beside `unlimited`");
            diagnostics.warn(&spec.place, message);
        }
    }
}

fn limit(
    spec: &spec::Limit,
    options: &LoadOptions,
    diagnostics: &mut Diagnostics,
) -> Option<Limit> {
    if let Some(places) = spec.in_flight {
        return Some(Limit {
            name: name(spec),
            ..limit_options::in_flight(spec, places, diagnostics)
        });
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
        charging: spec.charging.unwrap_or(algorithm.default_charging()),
        name: name(spec),
        calendar: limit_options::calendar(spec, unit, diagnostics),
        blocks: limit_options::blocks(spec, options, diagnostics),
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
    } else if interval < SHORTEST_SYNC_INTERVAL {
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
