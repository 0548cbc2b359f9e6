//! Reads a limit's `time_zone`, `starts_on` and `block_for`.

use std::time::Duration;

use jiff::tz::{self, TimeZone};

use super::{
    fields::{Field, Reader},
    yaml::Value,
};
use crate::{algorithm::StartsOn, rules::nearest};

pub(super) fn time_zone(reader: &mut Reader, field: Field) -> Option<TimeZone> {
    let name = reader.text(field)?;
    if let Some(zone) = TimeZone::get(name).ok().filter(|zone| !zone.is_unknown()) {
        return Some(zone);
    }
    let zones: Vec<_> = tz::db().available().map(|zone| zone.to_string()).collect();
    let zones = || zones.iter().map(String::as_str);
    let city = format!("/{}", name.replace(' ', "_").to_lowercase());
    let by_city = zones().find(|zone| zone.to_lowercase().ends_with(&city));
    let advice = match by_city.or_else(|| nearest(name, zones())) {
        Some(meant) => format!("did you mean `{meant}`?"),
        None => "use a name such as UTC, Europe/Berlin or America/New_York".into(),
    };
    reader.error(field.value, format!("unknown time_zone `{name}`; {advice}"));
    None
}

pub(super) fn starts_on(reader: &mut Reader, field: Field) -> Option<StartsOn> {
    match reader.text(field)?.parse::<i64>() {
        Ok(day @ 1..=31) => Some(StartsOn::DayOfMonth(day as i8)),
        Ok(_) => {
            reader.expected(field, "a weekday, or a day of the month from 1 to 31");
            None
        }
        Err(_) => reader.choice(field, &StartsOn::WEEKDAYS),
    }
}

/// One duration, or a list of them.
pub(super) fn block_lengths(reader: &mut Reader, field: Field) -> Vec<Duration> {
    let Value::List(items) = &field.value.value else {
        return Vec::from_iter(reader.duration(field));
    };
    let mut lengths = Vec::new();
    for item in items.iter() {
        let mut item_field = field;
        item_field.value = item;
        lengths.extend(reader.duration(item_field));
    }
    lengths
}
