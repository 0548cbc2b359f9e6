//! Checks a rule's limits, alone and together.

use std::{sync::Arc, time::Duration};

use super::{
    Action, Diagnostics, LoadOptions,
    spec::{self, Stated},
};
use crate::algorithm::{Algorithm, Limit, Policy};

/// One script reads and writes all the limits of a rule.
const MAX_LIMITS: usize = 16;
const SHORTEST_SYNC_INTERVAL: Duration = Duration::from_millis(1);

pub(super) fn action(
    specs: &[spec::Limit],
    options: LoadOptions,
    diagnostics: &mut Diagnostics,
) -> Action {
    let Some(first) = specs.first() else {
        return Action::Nothing;
    };
    if specs.len() > MAX_LIMITS {
        diagnostics.error(
            &first.place,
            format!(
                "{} limits on one rule; the most is {MAX_LIMITS}",
                specs.len()
            ),
        );
        return Action::Nothing;
    }
    for (place, name) in specs.iter().flat_map(|spec| &spec.replaces) {
        if name.is_empty() {
            diagnostics.error(place, "an entry of `replaces` has no `name`");
        } else if specs.iter().any(|spec| spec.name == *name) {
            diagnostics.error(place, format!("the rule `{name}` replaces itself"));
        }
    }
    if let Some(spec) = specs.iter().find(|spec| spec.unlimited) {
        if specs.len() > 1 {
            diagnostics.error(
                &spec.place,
                "`unlimited` cannot stand beside other limits in `rate_limits`",
            );
        }
        check_unlimited(spec, diagnostics);
        return Action::Unlimited { name: name(spec) };
    }

    let mut limits: Vec<Limit> = Vec::with_capacity(specs.len());
    for spec in specs {
        if spec.sync_interval != first.sync_interval {
            diagnostics.error(
                &spec.place,
                "the limits of one rule are decided together, so all need the same `sync_interval`",
            );
        }
        let Some(limit) = limit(spec, diagnostics) else {
            continue;
        };
        if limits.iter().any(|other| {
            other.algorithm.name() == limit.algorithm.name() && other.window() == limit.window()
        }) {
            diagnostics.error(
                &spec.place,
                format!(
                    "a second {} limit with the same window; keep one of the two",
                    limit.algorithm.name()
                ),
            );
        }
        limits.push(limit);
    }
    if limits.is_empty() {
        return Action::Nothing;
    }
    let policy = Policy::new(limits, first.sync_interval);
    if options.simple_counts_only && policy.simple_count().is_none() {
        let what = match &policy.limits[..] {
            [only] if only.algorithm == Algorithm::FixedWindow => "`charge: admitted`".to_owned(),
            [only] => format!("`algorithm: {}`", only.algorithm.name()),
            _ => "several limits on one rule".to_owned(),
        };
        diagnostics.error(
            &first.place,
            format!("memcached cannot count {what}; use one fixed window with `charge: always`, or Redis"),
        );
    }
    Action::Limit(Arc::new(policy))
}

fn name(spec: &spec::Limit) -> Option<Arc<str>> {
    (!spec.name.is_empty()).then(|| spec.name.as_str().into())
}

fn check_unlimited(spec: &spec::Limit, diagnostics: &mut Diagnostics) {
    if matches!(spec.unit, Stated::Valid(_)) {
        diagnostics.error(
            &spec.place,
            "an `unlimited` rule takes no `unit`; remove one of the two",
        );
    }
    let stated = [
        ("requests_per_unit", spec.requests != 0),
        ("unit_multiplier", spec.multiplier.is_some()),
        ("algorithm", spec.algorithm != Algorithm::FixedWindow),
        ("burst", spec.burst.is_some()),
        ("slices", spec.slices.is_some()),
        ("charge", spec.charging.is_some()),
        ("sync_interval", spec.sync_interval.is_some()),
    ];
    for (field, _) in stated.into_iter().filter(|(_, stated)| *stated) {
        diagnostics.warn(
            &spec.place,
            format!("`{field}` has no effect beside `unlimited`"),
        );
    }
}

fn limit(spec: &spec::Limit, diagnostics: &mut Diagnostics) -> Option<Limit> {
    let algorithm = algorithm(spec, diagnostics);
    let mut error = |message: &str| diagnostics.error(&spec.place, message);
    match spec.sync_interval {
        Some(_) if matches!(algorithm, Algorithm::SlidingLog | Algorithm::Gcra { .. }) => {
            error(&format!(
                "`sync_interval` needs a fixed_window or a sliding_window, not {}",
                algorithm.name()
            ));
        }
        Some(interval) if interval < SHORTEST_SYNC_INTERVAL => {
            error("`sync_interval` must be at least 1ms")
        }
        _ => {}
    }
    let unit = match spec.unit {
        Stated::Valid(unit) => unit,
        Stated::Invalid => return None,
        Stated::Absent => {
            error(
                "`unit` is missing; add one of second, minute, hour, day, week, month and year, or `unlimited: true`",
            );
            return None;
        }
    };
    let multiplier = Limit::check_multiplier(unit, spec.multiplier.unwrap_or(1))
        .map_err(|message| error(&message))
        .ok()?;
    let charging = spec.charging.unwrap_or(algorithm.default_charging());
    Some(Limit {
        requests: spec.requests,
        unit,
        multiplier,
        algorithm,
        charging,
        name: name(spec),
    })
}

fn algorithm(spec: &spec::Limit, diagnostics: &mut Diagnostics) -> Algorithm {
    let owners = [
        ("burst", spec.burst, "gcra"),
        ("slices", spec.slices, "sliding_window"),
    ];
    for (field, _, owner) in owners
        .into_iter()
        .filter(|(_, value, owner)| value.is_some() && *owner != spec.algorithm.name())
    {
        diagnostics.warn(
            &spec.place,
            format!("`{field}` has no effect without `algorithm: {owner}`"),
        );
    }
    match spec.algorithm {
        Algorithm::Gcra { .. } => {
            let burst = spec.burst.unwrap_or(spec.requests);
            if (burst == 0) != (spec.requests == 0) {
                diagnostics.error(
                    &spec.place,
                    "`burst` and `requests_per_unit` must both be at least 1; to refuse everything, leave `burst` out",
                );
            }
            Algorithm::Gcra { burst }
        }
        Algorithm::SlidingWindow { .. } => {
            let stated = spec.slices.unwrap_or(Algorithm::DEFAULT_SLICES.into());
            let slices = u32::try_from(stated).unwrap_or(0);
            if !(1..=Algorithm::MAX_SLICES).contains(&slices) {
                diagnostics.error(
                    &spec.place,
                    format!(
                        "`slices` is {stated}, but must be from 1 to {}",
                        Algorithm::MAX_SLICES
                    ),
                );
            }
            Algorithm::SlidingWindow { slices }
        }
        other => other,
    }
}
