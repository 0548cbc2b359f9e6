//! Peaks against replays at each size, and the readers of lines.

use std::collections::BTreeSet;

use proptest::prelude::*;

use super::{
    events::Subject,
    exchange::{Call, Exchange},
    log::{Format, Gaps},
    play::play,
    sort::{Sorted, Unsorted},
    tally::{SubjectTally, Tally},
};
use crate::server::cli::progress::Progress;
use crate::{
    Descriptor, Limiter, Request, Rules,
    limiter::Options,
    model::{Micros, Override, SECOND, Unit},
    rules::{File, NodeId},
    testing::{START, mutated, seeded},
};

/// The first rule of a file with one domain.
const FIRST_RULE: NodeId = NodeId(1);
/// Each takes a size.
const LIMITS: [&str; 9] = [
    "[{unit: minute, requests_per_unit: SIZE}]",
    "[{unit: minute, requests_per_unit: SIZE, charge: served}]",
    "[{unit: minute, requests_per_unit: SIZE, algorithm: sliding_log}]",
    "[{unit: minute, requests_per_unit: SIZE, algorithm: sliding_window, block_for: 2m}]",
    "[{unit: minute, requests_per_unit: 7, algorithm: gcra, burst: SIZE}]",
    "[{unit: minute, requests_per_unit: SIZE, algorithm: sliding_log, charge: always}]",
    "[{unit: day, requests_per_unit: SIZE, time_zone: Asia/Tokyo, charge: admitted}]",
    "[{unit: minute, requests_per_unit: SIZE}], quota_mode: true",
    "[{unit: minute, requests_per_unit: SIZE}], shadow_mode: true",
];

fn replay(rules: &str, log: &[(Micros, Exchange)], stop_increment: bool) -> Tally {
    let rules = Rules::from_yaml(&format!("{{domain: d, descriptors: [{rules}]}}")).unwrap();
    let (mut unsorted, mut sorted) = (Unsorted::default(), Sorted::new(usize::MAX));
    for (time, exchange) in log {
        unsorted.add(START + time, |out| exchange.write(out));
    }
    sorted.add(unsorted.take_run(0).unwrap()).unwrap();
    let options = Options {
        stop_increment,
        ..Options::default()
    };
    let active = Limiter::new(rules).active.load_full().unwrap();
    play(&sorted, &active, &options, 0, &Progress::default()).unwrap()
}

fn exchange(before: Vec<Descriptor>, after: Vec<Descriptor>, duration: Micros) -> Exchange {
    let call = Call {
        request: Request::new("d", before),
        is_enforced: true,
        ends_if_refused: Vec::new(),
    };
    Exchange {
        calls: vec![call],
        ends: Vec::from_iter((!after.is_empty()).then(|| Request::new("d", after))),
        duration,
    }
}

fn refused(rule: &SubjectTally) -> BTreeSet<&str> {
    let clients = rule.clients.iter();
    let refused = clients.filter(|(_, client)| client.refused + client.shadowed > 0);
    refused.map(|(name, _)| &**name).collect()
}

fn above(rule: &SubjectTally, size: u64) -> BTreeSet<&str> {
    let clients = rule.clients.iter();
    let above = clients.filter(|(_, client)| client.peaks.sizes[0] > size);
    above.map(|(name, _)| &**name).collect()
}

/// `rules` has the first rule's size in `SIZE`. Returns whether the peaks were said to be exact.
fn check_peaks(rules: &str, log: &[(Micros, Exchange)], stop_increment: bool) -> bool {
    let at = |size: u64| {
        let rules = rules.replace("SIZE", &size.to_string());
        let mut subjects = replay(&rules, log, stop_increment).subjects;
        subjects.remove(&Subject::Rule(FIRST_RULE)).unwrap()
    };
    let first = at(3);
    for size in (1..14).filter(|_| !first.has_estimated_peaks) {
        assert_eq!(above(&first, size), refused(&at(size)), "{rules} at {size}");
    }
    !first.has_estimated_peaks
}

fn user(number: u8) -> Descriptor {
    Descriptor::new([("user", number.to_string())])
}

#[test]
fn a_replay_at_any_size_refuses_the_clients_whose_peaks_are_above_it() {
    let line = (0..150 * SECOND, 0..5u8, 0..4u64, 0..12u8, any::<bool>());
    let line = line.prop_map(|(time, client, hits, kind, has_team)| {
        let own = match kind {
            0 => user(client).refund(hits),
            _ => user(client).hits(hits),
        };
        let team = has_team.then(|| Descriptor::new([("team", (client % 2).to_string())]));
        let descriptors = [own].into_iter().chain(team).collect();
        (time, exchange(descriptors, Vec::new(), 0))
    });
    let log = prop::collection::vec(line, 1..60);
    let limits = || 0..LIMITS.len();
    proptest!(seeded(150), |(log in log, own in limits(), other in limits(), stop_increment: bool)| {
        let team = LIMITS[other].replace("SIZE", "5");
        let rules = format!("{{key: user, rate_limits: {}}}, {{key: team, rate_limits: {team}}}", LIMITS[own]);
        let both_hold = stop_increment || (own == 1 && other == 1);
        prop_assert!(check_peaks(&rules, &log, stop_increment) || both_hold);
    });
}

#[test]
fn peaks_count_the_costs_that_refused_requests_would_have_had() {
    let line = (0..150 * SECOND, 0..4u8, 0..5u64, 0..30 * SECOND);
    proptest!(seeded(40), |(lines in prop::collection::vec(line, 1..50))| {
        let peeking = lines.iter().map(|&(time, client, cost, duration)| {
            (time, exchange(vec![user(client).hits(0)], vec![user(client).hits(cost)], duration))
        });
        let rule = format!("{{key: user, rate_limits: {}}}", LIMITS[5]);
        prop_assert!(check_peaks(&rule, &Vec::from_iter(peeking), false));

        let leasing = lines.iter().enumerate().map(|(id, &(time, client, cost, duration))| {
            let lease: Descriptor = format!("user={client},id={id}").parse().unwrap();
            let ends = vec![lease.clone().refund(1), user(client).hits(cost)];
            (time, exchange(vec![lease.hits(2)], ends, duration))
        });
        let leasing = Vec::from_iter(leasing);
        for limit in ["[{in_flight: SIZE}]", LIMITS[0]] {
            let rule = format!("{{key: user, lease_key: id, rate_limits: {limit}}}");
            prop_assert!(check_peaks(&rule, &leasing, false));
        }
    });
}

#[test]
fn a_trial_has_the_peaks_that_its_limits_would_have_in_force() {
    let log = (0..40).map(|at| {
        (
            at * 4 * SECOND,
            exchange(vec![user((at * at % 3) as u8)], Vec::new(), 0),
        )
    });
    let log = Vec::from_iter(log);
    let limits = LIMITS[1].replace("SIZE", "9");
    let in_force = "rate_limit: {unit: hour, requests_per_unit: 2}";
    let tried = replay(
        &format!("{{key: user, {in_force}, trial_limits: {limits}}}"),
        &log,
        false,
    );
    let enforced = replay(
        &format!("{{key: user, rate_limits: {limits}}}"),
        &log,
        false,
    );
    for size in 0..12 {
        let trial = &tried.subjects[&Subject::Trial(FIRST_RULE)];
        let rule = &enforced.subjects[&Subject::Rule(FIRST_RULE)];
        assert_eq!(above(trial, size), above(rule, size));
    }
}

#[test]
fn peaks_that_depend_on_another_trial_are_estimates() {
    let team = Descriptor::new([("team", "t")]);
    let both = exchange(vec![user(1), team.clone()], Vec::new(), 0);
    let alone = exchange(vec![team], Vec::new(), 0);
    let (both, alone) = ([(0, both)], [(0, alone)]);
    for (kind, log, is_estimated) in [
        (0, &both, false),
        (1, &both, true),
        (7, &both, true),
        (1, &alone, false),
    ] {
        let rules = format!(
            "{{key: team, trial_limits: {}}}, {{key: user, trial_limits: {}}}",
            LIMITS[kind], LIMITS[0]
        );
        let tally = replay(&rules.replace("SIZE", "2"), log, false);
        let trial = &tally.subjects[&Subject::Trial(FIRST_RULE)];
        assert_eq!(trial.has_estimated_peaks, is_estimated, "{rules}");
    }
}

#[test]
fn an_exchange_is_read_back_as_it_was_written() {
    let mut resized = user(1).refund(u64::MAX);
    resized.limit = Some(Override {
        requests: u32::MAX,
        unit: Some(Unit::Week),
        multiplier: Some(3),
    });
    let mut written = exchange(vec![resized, Descriptor::default()], vec![user(2)], 7);
    written.calls[0].request.hits = 9;
    written.calls[0].ends_if_refused = vec![Request::new("é", [user(3).hits(0)])];
    let mut bytes = Vec::new();
    written.write(&mut bytes);

    assert_eq!(Exchange::read(&bytes), Some(written));
    assert!((0..bytes.len()).all(|length| Exchange::read(&bytes[..length]).is_none()));
}

#[test]
fn fuzz_a_line_is_read_or_has_a_cause_that_does_not_quote_it() {
    let envoy = File {
        name: "envoy.yaml".into(),
        bytes: include_bytes!("../../../../examples/recipes/llm-leases/envoy.yaml").into(),
    };
    let (config, _) = crate::envoy::read(&[envoy], None).unwrap();
    let lines: [&[u8]; 5] = [
        br#"{"time": 1798761600.25, "domain": "api", "descriptors": ["user=hunter2"], "hits_addend": 2}"#,
        br#"{"time": "2027-01-01T00:00:00+09:00", "domain": "a", "descriptors": [{"entries": [{"key": "k", "value": "hunter2"}]}]}"#,
        br#"[2027-01-01T00:00:00.000Z] "GET /hunter2 HTTP/1.1" 200 - 0 5 12 11 "::1, 10.0.0.1" "hunter2" "id" "h" "u""#,
        br#"[2027-01-01T00:00:00.000Z] "GET /chat HTTP/2" 200 - via - "-" 0 5 12 11 "-" "a" "id" "h" "u" c - 10.0.0.1:80 10.0.0.2:9 - r"#,
        br#"{"start_time": "2027-01-01T00:00:00Z", "path": "/chat", "x-user": "hunter2", "duration": 1e30, "response_code": 200}"#,
    ];
    let formats = [None, Some(&config)].map(|envoy| Format {
        envoy,
        shows_text: false,
    });
    let read = |format: &Format, line: &[u8]| {
        format.read(&String::from_utf8_lossy(line), 0, &mut Gaps::default())
    };
    for line in lines {
        assert_eq!(
            formats.iter().filter(|it| read(it, line).is_ok()).count(),
            1
        );
    }
    proptest!(seeded(2_000), |(line in mutated(&lines))| {
        for cause in formats.iter().filter_map(|it| read(it, &line).err()) {
            prop_assert!(!cause.contains("hunter"), "{cause}");
        }
    });
}
