//! Lists every limit of a request as its client is told of it: by a name, and with no key or value.

use foldhash::{HashMap, HashSet};
use percent_encoding::{CONTROLS, utf8_percent_encode};

use super::{
    decision::{Advertised, Left},
    options::Advertise,
    verdict::{Limited, Verdict},
};
use crate::{
    algorithm::{Limit, Reading},
    model::SECOND,
};

/// These two keep a header within a few kilobytes. The limits with the least left are kept.
const MOST_ADVERTISED: usize = 128;
const LONGEST_NAME: usize = 64;

/// `None` unless the settings ask for it.
pub(super) fn of(verdict: &Verdict, is_refused: bool) -> Option<Box<[Advertised]>> {
    let is_wanted = match verdict.options.advertise {
        Advertise::Never => false,
        Advertise::OnRefusal => is_refused,
        Advertise::Always => true,
    };
    is_wanted.then(|| list(verdict).into())
}

/// In the order of the descriptors, and of each rule's limits.
#[inline(never)]
fn list(verdict: &Verdict) -> Vec<Advertised> {
    let is_enforced = |it: &&Limited| !verdict.is_shadow(it) && !it.row.found.unlimited;
    let mut list: Vec<(&Limit, Advertised)> = Vec::new();
    // Two descriptors may share a counter, and the later has the later count.
    let mut places = HashMap::default();
    for limited in verdict.limited.iter().filter(is_enforced) {
        for (index, limit) in limited.charge.policy.limits.iter().enumerate() {
            let own = advertise(verdict, limited, index);
            let entry = places.entry((&limited.charge.key, limit));
            let place = *entry.or_insert(list.len());
            match list.get_mut(place) {
                Some((_, earlier)) if earlier.is_violated => {}
                Some((_, earlier)) => *earlier = own,
                None => list.push((limit, own)),
            }
        }
    }
    if list.len() > MOST_ADVERTISED {
        list.sort_by_key(|(_, it)| (!it.is_violated, it.count.map(|left| left.remaining)));
        list.truncate(MOST_ADVERTISED);
    }

    // A stated name is not given up for one that comes from a window.
    let mut taken = HashSet::default();
    for has_name in [true, false] {
        let due = list.iter_mut().filter(|it| it.0.name.is_some() == has_name);
        for (limit, advertised) in due {
            advertised.name = unique(name_of(limit), &mut taken);
        }
    }
    list.into_iter().map(|(_, it)| it).collect()
}

fn advertise(verdict: &Verdict, limited: &Limited, index: usize) -> Advertised {
    let limit = &limited.charge.policy.limits[index];
    let window = limit.window_at(limited.charge.now);
    let part = limited.row.deciding_part();
    // The failure mode may have enforced a share of it.
    let enforced = part.and_then(|it| it.charge.policy.limits.get(index));
    let reading = limited.row.answer().and_then(|it| it.readings.get(index));
    let refuses = reading.map_or(limited.is_over, |it| it.refuses);
    Advertised {
        name: String::new(),
        size: limit.requests,
        window: (!limit.is_in_flight()).then(|| (window.end - window.start) / SECOND),
        count: enforced.zip(reading).map(|(limit, it)| left(limit, it)),
        is_violated: refuses && !verdict.is_outvoted(limited),
    }
}

fn left(limit: &Limit, reading: &Reading) -> Left {
    let (room, wait) = match reading.refuses {
        true => (0, reading.retry),
        false => (
            limit.capacity().saturating_sub(reading.used_after()),
            reading.reset,
        ),
    };
    Left {
        // A burst can leave more than the limit, which clients do not expect.
        remaining: room.min(limit.requests),
        seconds: wait.div_ceil(SECOND).max(1),
    }
}

fn name_of(limit: &Limit) -> String {
    match (&limit.name, limit.multiplier) {
        (Some(name), _) => {
            let mut name = utf8_percent_encode(name, CONTROLS).to_string();
            name.truncate(LONGEST_NAME);
            name
        }
        (None, _) if limit.is_in_flight() => "in-flight".into(),
        (None, 1) => limit.unit.name().into(),
        (None, multiplier) => format!("{multiplier}-{}s", limit.unit),
    }
}

fn unique(name: String, taken: &mut HashSet<String>) -> String {
    let (mut candidate, mut number) = (name.clone(), 1);
    while !taken.insert(candidate.clone()) {
        number += 1;
        candidate = format!("{name}-{number}");
    }
    candidate
}
