//! Checks a limit's `in_flight`, its calendar and its blocks.

use std::{sync::Arc, time::Duration};

use jiff::tz::TimeZone;

use super::{
    Diagnostics, LoadOptions,
    spec::{self, Stated},
};
use crate::{
    algorithm::{Algorithm, Calendar, Limit, MOST_LEASES, StartsOn},
    model::{Micros, Unit},
};

const MOST_BLOCKS: usize = 16;
const BLOCK_LENGTHS: std::ops::RangeInclusive<Duration> =
    Duration::from_millis(1)..=Duration::from_hours(24 * 365);

/// Whether each field that describes a window is stated.
pub(super) fn window_fields(spec: &spec::Limit) -> [(&'static str, bool); 10] {
    [
        ("requests_per_unit", spec.requests() != 0),
        ("unit_multiplier", spec.multiplier.is_some()),
        ("algorithm", spec.algorithm != Algorithm::FixedWindow),
        ("burst", spec.burst.is_some()),
        ("slices", spec.slices.is_some()),
        ("charge", spec.charging.is_some()),
        ("sync_interval", spec.sync_interval.is_some()),
        ("time_zone", spec.time_zone.is_some()),
        ("starts_on", spec.starts_on.is_some()),
        ("block_for", !spec.blocks.is_empty()),
    ]
}

pub(super) fn in_flight(spec: &spec::Limit, places: u64, diagnostics: &mut Diagnostics) -> Limit {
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
    for (field, _) in window_fields(spec)
        .into_iter()
        .skip(1)
        .filter(|(_, is_stated)| *is_stated)
    {
        diagnostics.warn(
            &spec.place,
            format!("`{field}` has no effect beside `in_flight`"),
        );
    }
    Limit::in_flight(places)
}

pub(super) fn calendar(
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

pub(super) fn blocks(
    spec: &spec::Limit,
    options: &LoadOptions,
    diagnostics: &mut Diagnostics,
) -> Option<Arc<[Micros]>> {
    if spec.blocks.is_empty() {
        return None;
    }
    let mistakes = [
        (
            spec.blocks.len() > MOST_BLOCKS,
            "`block_for` takes at most 16 lengths",
        ),
        (
            !spec
                .blocks
                .iter()
                .all(|length| BLOCK_LENGTHS.contains(length)),
            "each length in `block_for` must be from 1ms to 8760h",
        ),
        (
            spec.sync_interval.is_some(),
            "a block must hold on every replica at once; remove `sync_interval` or `block_for`",
        ),
        (
            options.simple_counts_only,
            "memcached cannot keep a block, as it keeps only integers; use Redis",
        ),
    ];
    for (_, message) in mistakes.into_iter().filter(|(is_made, _)| *is_made) {
        diagnostics.error(&spec.place, message);
    }
    if !spec.blocks.is_sorted() {
        let message = "the lengths in `block_for` are used in order, so put the shortest first";
        diagnostics.warn(&spec.place, message);
    }
    Some(
        spec.blocks
            .iter()
            .map(|length| length.as_micros() as Micros)
            .collect(),
    )
}
