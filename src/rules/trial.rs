//! Checks a rule's `trial_limits`, which are counted beside its limits and never enforced.

use std::time::Duration;

use super::{LoadOptions, limits, lint, spec};
use crate::{
    algorithm::{Algorithm, Policy},
    yaml::Diagnostics,
};

/// `None` if the rule has no trial, or the store cannot count it.
pub(super) fn policy(
    rule: &spec::Rule,
    options: &LoadOptions,
    diagnostics: &mut Diagnostics,
) -> Option<Policy> {
    let first = rule.trial_limits.first()?;
    for limit in &rule.trial_limits {
        if limit.unlimited {
            let message = "an `unlimited` trial would show nothing; remove it";
            diagnostics.error(&limit.place, message);
            return None;
        }
        if !limit.replaces.is_empty() || limit.resizable.is_some() {
            let message = "`replaces` and `resizable` have no effect in `trial_limits`";
            diagnostics.warn(&limit.place, message);
        }
    }
    let specs = with_sync_interval(rule, diagnostics);
    // What the store cannot count must not keep the limits in force from loading.
    let for_any_store = LoadOptions {
        simple_counts_only: false,
        ..options.clone()
    };
    let policy = limits::policy(rule, &specs, &for_any_store, diagnostics)?;
    if options.simple_counts_only && policy.integer_limit().is_none() {
        let message = "this trial is skipped, as memcached cannot count it; \
            use one fixed window with `charge: always` or `served`, or Redis";
        diagnostics.warn(&first.place, message);
        return None;
    }
    lint::mismatched_limits(&specs, &policy, diagnostics);
    Some(policy)
}

/// A rule that is synced keeps its hits off the store, so its trial does too where it can.
fn with_sync_interval(rule: &spec::Rule, diagnostics: &mut Diagnostics) -> Vec<spec::Limit> {
    let mut specs = rule.trial_limits.clone();
    let in_force = rule.limits.first().and_then(|it| it.sync_interval);
    let is_stated = specs.iter().any(|it| it.sync_interval.is_some());
    let Some(interval) = in_force.filter(|_| !is_stated) else {
        return specs;
    };
    if let Some(limit) = specs.iter().find(|it| !can_sync(it, interval)) {
        let message = "this trial cannot be synced as its rule is, so each of its hits goes to \
            the store, though no call waits for that";
        diagnostics.warn(&limit.place, message);
        return specs;
    }
    for limit in &mut specs {
        limit.sync_interval = Some(interval);
    }
    specs
}

fn can_sync(limit: &spec::Limit, interval: Duration) -> bool {
    let has_windows = matches!(
        limit.algorithm,
        Algorithm::FixedWindow | Algorithm::SlidingWindow { .. }
    );
    let unit = limit.unit.valid().map_or(0, |unit| unit.seconds());
    let window = Duration::from_secs(unit.saturating_mul(limit.multiplier.unwrap_or(1)));
    has_windows && limit.blocks.is_empty() && interval < window
}
