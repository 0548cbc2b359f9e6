//! Holds each algorithm to its promise, against brute-force models on a fake clock.

use proptest::prelude::*;

use super::*;
use crate::{
    model::{Micros, SECOND, Unit},
    testing::{START, seeded},
};

pub(crate) fn limit(algorithm: Algorithm, requests: u64, unit: Unit) -> Limit {
    Limit {
        algorithm,
        charging: algorithm.default_charging(),
        ..Limit::fixed(requests, unit)
    }
}

fn always(limit: Limit) -> Limit {
    Limit {
        charging: Charging::Always,
        ..limit
    }
}

/// Any algorithm under any charging, with a window of 1 to 3 `unit`s.
pub(crate) fn any_limit(
    unit: Unit,
    sizes: impl Strategy<Value = u64> + Clone,
) -> impl Strategy<Value = Limit> {
    let algorithm = prop_oneof![
        Just(Algorithm::FixedWindow),
        Just(Algorithm::SlidingLog),
        (1..14u32).prop_map(|slices| Algorithm::SlidingWindow { slices }),
        sizes.clone().prop_map(|burst| Algorithm::Gcra { burst }),
    ];
    let charging = prop_oneof![
        Just(Charging::Always),
        Just(Charging::Admitted),
        Just(Charging::Served)
    ];
    (algorithm, sizes, 1..4u32, charging).prop_map(
        move |(algorithm, requests, multiplier, charging)| Limit {
            multiplier,
            charging,
            ..limit(algorithm, requests, unit)
        },
    )
}

/// Pauses and addends, with many hits in the same instant and on round times.
fn traffic() -> impl Strategy<Value = Vec<(Micros, u64)>> {
    let pause = prop_oneof![3 => Just(0), 3 => 0..200_000u64, 2 => (0..8u64).prop_map(|n| n * 50_000), 1 => 0..3 * SECOND];
    prop::collection::vec((pause, prop_oneof![4 => Just(1u64), 1 => 0..9u64]), 1..120)
}

#[derive(Clone)]
struct Client {
    policy: Policy,
    counter: Counter,
    now: Micros,
}

impl Client {
    fn new(limits: impl IntoIterator<Item = Limit>) -> Self {
        Self {
            policy: Policy::new(limits, None),
            counter: Counter::default(),
            now: START,
        }
    }

    fn send(&mut self, pause: Micros, op: Op) -> (bool, Reading) {
        self.now += pause;
        let answer = self
            .counter
            .apply(&self.policy, op, Commit::Alone, self.now);
        (!answer.is_over(), answer.readings[0])
    }

    fn edit(&mut self, limit: Limit) {
        self.policy = self.policy.with_limits([limit]);
    }

    fn admits(&mut self, pause: Micros, addend: u64) -> bool {
        self.send(pause, Op::Hit(addend)).0
    }

    fn used(&mut self) -> u64 {
        self.send(0, Op::PEEK).1.used
    }
}

fn log_entries(counter: &Counter) -> u64 {
    let counter::State::Metered(meters) = &counter.state else {
        return 0;
    };
    let entries = meters.slots.iter().map(|slot| match &slot.meter {
        meters::AnyMeter::Log(log) => log.entries.len() + log.folded.len(),
        _ => 0,
    });
    entries.sum::<usize>() as u64
}

fn sum_since(history: &[(Micros, u64)], first: Micros) -> u64 {
    history
        .iter()
        .filter(|(time, _)| *time >= first)
        .map(|(_, hits)| hits)
        .sum()
}

/// Checks every verdict against `model`, which sees the hits counted so far, the time and the addend.
fn agrees(
    limit: &Limit,
    traffic: &[(Micros, u64)],
    model: impl Fn(&[(Micros, u64)], Micros, u64) -> bool,
) {
    let mut client = Client::new([limit.clone()]);
    let mut counted = Vec::new();
    for &(pause, addend) in traffic {
        let admitted = client.admits(pause, addend);
        assert_eq!(
            admitted,
            model(&counted, client.now, addend),
            "{limit} at {}",
            client.now - START
        );
        if admitted || limit.charging == Charging::Always {
            counted.push((client.now, addend));
        }
        assert!(log_entries(&client.counter) <= limit.requests + 1 + 13);
    }
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn a_fixed_window_counts_from_its_start(size in 0..12u64, traffic in traffic(), every_hit: bool) {
        let charging = if every_hit { Charging::Always } else { Charging::Admitted };
        let limit = Limit { multiplier: 2, charging, ..Limit::fixed(size, Unit::Second) };
        agrees(&limit, &traffic, |counted, now, addend| sum_since(counted, now - now % (2 * SECOND)) + addend <= size);
    }

    #[test]
    fn a_log_admits_exactly_what_the_last_window_has_room_for(size in 0..12u64, traffic in traffic()) {
        let log = limit(Algorithm::SlidingLog, size, Unit::Second);
        for limit in [always(log.clone()), log] {
            agrees(&limit, &traffic, |counted, now, addend| sum_since(counted, now - SECOND + 1) + addend <= size);
        }
    }

    #[test]
    fn a_sliding_window_weights_its_oldest_slice(size in 0..12u64, slices in 1..14u32, traffic in traffic()) {
        let window = limit(Algorithm::SlidingWindow { slices }, size, Unit::Second);
        let slices = u64::from(slices);
        for limit in [always(window.clone()), window] {
            agrees(&limit, &traffic, |counted, now, addend| {
                let weight = |time: Micros| match (now * slices / SECOND - time * slices / SECOND).cmp(&slices) {
                    std::cmp::Ordering::Less => SECOND,
                    std::cmp::Ordering::Equal => SECOND - now * slices % SECOND,
                    std::cmp::Ordering::Greater => 0,
                };
                counted.iter().map(|&(time, hits)| weight(time) * hits).sum::<u64>() + addend * SECOND <= size * SECOND
            });
        }
    }

    #[test]
    fn no_window_less_a_slice_admits_more_than_the_limit(size in 1..12u64, slices in 2..14u32, traffic in traffic()) {
        let mut client = Client::new([limit(Algorithm::SlidingWindow { slices }, size, Unit::Second)]);
        let span = SECOND - SECOND.div_ceil(slices.into());
        let mut admitted = Vec::new();
        for (pause, addend) in traffic {
            if client.admits(pause, addend) {
                admitted.push((client.now, addend));
                prop_assert!(sum_since(&admitted, client.now - span) <= size);
            }
        }
    }

    #[test]
    fn gcra_matches_the_textbook_form(rate in 1..12u64, burst in 1..20u64, traffic in traffic()) {
        let gcra = limit(Algorithm::Gcra { burst }, rate, Unit::Second);
        for limit in [always(gcra.clone()), gcra] {
            // Times are multiplied by the rate, so that one hit costs exactly a second.
            agrees(&limit, &traffic, |counted, now, addend| {
                let arrival = counted.iter().fold(0, |arrival: u64, &(time, hits)| {
                    let arrival = arrival.max(time * rate) + hits * SECOND;
                    let past_cap = arrival.saturating_sub(time * rate + (burst + rate) * SECOND);
                    arrival - past_cap.next_multiple_of(SECOND)
                });
                arrival.max(now * rate) + addend * SECOND <= now * rate + burst * SECOND
            });
        }
    }

    #[test]
    fn every_wait_is_exact(limit in any_limit(Unit::Second, 1..12u64), traffic in traffic()) {
        let mut client = Client::new([limit.clone()]);
        for (pause, addend) in traffic {
            let (admitted, reading) = client.send(pause, Op::Hit(addend));
            let wait = if admitted { reading.reset } else { reading.retry };
            let used_after = |pause| client.clone().send(pause, Op::PEEK).1.used;
            if limit.algorithm == Algorithm::FixedWindow {
                prop_assert_eq!(wait, limit.window() - client.now % limit.window());
            } else if admitted {
                prop_assert_eq!(used_after(wait), 0);
                prop_assert!(wait == 0 || used_after(wait - 1) > 0);
            } else if addend > limit.capacity() {
                prop_assert_eq!(wait, limit.window());
            } else {
                prop_assert!(client.clone().admits(wait, addend) && !client.clone().admits(wait - 1, addend));
            }
        }
    }

    #[test]
    fn a_clock_that_steps_back_keeps_counts_and_lets_them_age(limit in any_limit(Unit::Minute, 1..12u64)) {
        let mut client = Client::new([limit.clone()]);
        prop_assert!(client.admits(0, limit.capacity()));
        client.now -= 3_600 * SECOND;
        let (admitted, Reading { retry: wait, .. }) = client.send(0, Op::Hit(1));
        prop_assert!(!admitted && wait <= 2 * limit.window());
        prop_assert!(client.admits(wait, 1));
    }

    #[test]
    fn counts_saturate(limit in any_limit(Unit::Hour, prop_oneof![Just(5), Just(Limit::MAX_REQUESTS)])) {
        let mut client = Client::new([always(limit)]);
        for _ in 0..3 {
            prop_assert!(!client.admits(0, CEILING));
        }
        prop_assert!(!client.admits(0, 1));
    }
}

#[test]
fn gcra_spends_its_burst_and_then_waits_one_interval() {
    let mut client = Client::new([limit(Algorithm::Gcra { burst: 10 }, 10, Unit::Second)]);
    for (addend, left) in [(1, 9), (2, 7), (7, 0)] {
        assert!(client.admits(0, addend));
        assert_eq!(10 - client.used(), left);
    }
    assert_eq!(
        client.send(0, Op::Hit(1)),
        (
            false,
            Reading {
                refuses: true,
                used: 10,
                reset: SECOND,
                retry: 100_000,
                ..Reading::default()
            }
        )
    );
}

#[test]
fn a_refund_takes_the_newest_hits() {
    for algorithm in [
        Algorithm::SlidingLog,
        Algorithm::SlidingWindow { slices: 12 },
    ] {
        let mut client = Client::new([limit(algorithm, 10, Unit::Minute)]);
        assert!(client.admits(0, 4) && client.admits(30 * SECOND, 4));
        assert_eq!(client.send(0, Op::Refund(5)).1.used, 3);
        assert_eq!(
            client.send(35 * SECOND, Op::PEEK).1.used,
            0,
            "what is left is the oldest"
        );
    }
}

#[test]
fn editing_a_size_keeps_the_count() {
    let shapes = |size| {
        [
            Algorithm::FixedWindow,
            Algorithm::SlidingLog,
            Algorithm::SlidingWindow { slices: 12 },
            Algorithm::Gcra { burst: size },
        ]
    };
    for (before, after) in shapes(10).into_iter().zip(shapes(100)) {
        let mut client = Client::new([limit(before, 10, Unit::Hour)]);
        assert!(client.admits(0, 7));
        client.edit(limit(after, 100, Unit::Hour));
        assert_eq!(
            client.send(60 * SECOND, Op::PEEK).1.used,
            7,
            "{}",
            after.name()
        );
    }
}

#[test]
fn a_hit_that_one_limit_refuses_counts_only_under_always() {
    let limits = [
        limit(Algorithm::SlidingLog, 1, Unit::Hour),
        limit(Algorithm::SlidingLog, 9, Unit::Day),
        Limit::fixed(9, Unit::Day),
    ];
    let mut client = Client::new(limits);
    assert!(client.admits(0, 1) && !client.admits(0, 1));
    let tally = client
        .counter
        .apply(&client.policy, Op::PEEK, Commit::Alone, START)
        .readings;
    assert_eq!(
        tally.iter().map(|reading| reading.used).collect::<Vec<_>>(),
        [1, 1, 2]
    );
}

#[test]
fn calendar_months_follow_utc() {
    let day = 86_400 * SECOND;
    let month = Limit::fixed(1, Unit::Month).with_calendar_months(true);
    let february = month.window_at(START + 40 * day);
    assert_eq!(
        february,
        Window {
            start: START + 31 * day,
            end: START + 59 * day
        }
    );
    let quarter = Limit {
        multiplier: 3,
        ..month
    }
    .window_at(START + 40 * day);
    assert_eq!(
        quarter,
        Window {
            start: START,
            end: START + 90 * day
        }
    );
}

fn gcra(rate: u64, burst: u64, unit: Unit) -> Limit {
    limit(Algorithm::Gcra { burst }, rate, unit)
}

#[test]
fn gcra_refills_while_replicas_disagree_on_its_rate() {
    let mut client = Client::new([gcra(5, 5, Unit::Second)]);
    let mut admitted = 0;
    for call in 0..200 {
        client.edit(gcra(5 + call % 2, 5, Unit::Second));
        admitted += u64::from(client.admits(50_000, 1));
    }
    // The burst, and then 5.5 a second for 9.95 s.
    assert_eq!(admitted, 5 + 54);
}

#[test]
fn lowering_gcra_locks_out_for_about_a_window_and_raising_it_again_finds_the_count() {
    let mut client = Client::new([gcra(1_000, 1_000, Unit::Hour)]);
    assert!(client.admits(0, 1_000));
    client.edit(gcra(10, 10, Unit::Hour));
    assert_eq!(client.send(0, Op::Hit(1)).1.retry, 3_960 * SECOND);
    client.edit(gcra(0, 0, Unit::Hour));
    assert!(!client.admits(0, 1));
    client.edit(gcra(1_000, 1_000, Unit::Hour));
    assert_eq!(client.used(), 1_000);
}

#[test]
fn refunding_a_refused_charge_frees_nothing_else() {
    for algorithm in [
        Algorithm::FixedWindow,
        Algorithm::SlidingLog,
        Algorithm::SlidingWindow { slices: 12 },
        Algorithm::Gcra { burst: 100 },
    ] {
        let mut client = Client::new([always(limit(algorithm, 100, Unit::Hour))]);
        assert!(client.admits(0, 100) && !client.admits(1, 500));
        assert_eq!(client.send(1, Op::Refund(500)).1.used, 100, "{algorithm:?}");
    }
}

#[test]
fn overruns_that_are_refunded_leave_gcra_its_refill() {
    let mut client = Client::new([always(gcra(1, 1, Unit::Second))]);
    assert!(client.admits(0, 1));
    for _ in 0..9 {
        assert!(!client.admits(100_000, 500));
        client.send(0, Op::Refund(500));
    }
    assert!(client.admits(100_000, 1));
}

#[test]
fn a_day_ends_at_midnight_after_the_clock_has_been_fast() {
    const HOUR: Micros = 3_600 * SECOND;
    let mut client = Client::new([Limit::fixed(3, Unit::Day)]);
    assert!(client.admits(12 * HOUR, 1));
    client.now -= 2 * HOUR;
    assert!(client.admits(0, 2));
    assert_eq!(client.send(13 * HOUR, Op::Hit(1)).1.retry, HOUR);
}

#[test]
fn a_plain_key_outlasts_the_longest_window_on_it() {
    let (minute, second) = (
        Limit::fixed(5, Unit::Minute),
        Limit::fixed(100, Unit::Second),
    );
    let mut counter = Counter::default();
    counter.apply_plain(&minute, Op::Hit(4), Commit::Alone, START);
    counter.apply_plain(&second, Op::Hit(1), Commit::Alone, START);
    let later = counter.apply_plain(&minute, Op::PEEK, Commit::Alone, START + 30 * SECOND);
    assert_eq!(later.readings[0].used, 5);
}

/// Users keep serialized counters, so this text must always open.
#[test]
fn a_counter_of_version_1_opens_whole_and_is_written_as_it_was() {
    let algorithms = [
        Algorithm::FixedWindow,
        Algorithm::SlidingLog,
        Algorithm::SlidingWindow { slices: 2 },
        Algorithm::Gcra { burst: 9 },
    ];
    let mut client = Client::new(algorithms.map(|algorithm| limit(algorithm, 5, Unit::Minute)));
    let released = include_str!("counter-v1.json").trim_end();
    assert!(client.admits(0, 3));
    assert_eq!(serde_json::to_string(&client.counter).unwrap(), released);

    let mut opened: Counter = serde_json::from_str(released).unwrap();
    let tally = opened
        .apply(&client.policy, Op::PEEK, Commit::Alone, START + SECOND)
        .readings;
    assert_eq!(
        Vec::from_iter(tally.iter().map(|reading| reading.used)),
        [3; 4]
    );
}

#[test]
fn a_counter_that_has_overrun_survives_being_serialized() {
    let limits = [
        gcra(5, 5, Unit::Minute),
        limit(Algorithm::SlidingLog, 5, Unit::Minute),
    ];
    let mut client = Client::new(limits.map(always));
    assert!(client.admits(0, 4) && !client.admits(0, 50));
    let text = serde_json::to_string(&client.counter).unwrap();
    let mut opened: Counter = serde_json::from_str(&text).unwrap();
    let tally = opened
        .apply(&client.policy, Op::Refund(50), Commit::Alone, START)
        .readings;
    assert_eq!([tally[0].used, tally[1].used], [4, 4]);
}

#[test]
fn a_counter_of_version_2_opens_whole_and_is_written_as_it_was() {
    let released = include_str!("counter-v2.json").trim_end();
    let mut opened: Counter = serde_json::from_str(released).unwrap();
    assert_eq!(serde_json::to_string(&opened).unwrap(), released);

    let budget = Limit {
        blocks: Some([600 * SECOND].into()),
        ..Limit::fixed(10, Unit::Day)
    };
    let leasing = Leasing {
        key: "request".into(),
        time: 300 * SECOND,
    };
    let policy = Policy::leased([Limit::in_flight(2), budget], leasing);
    let answer = opened.apply(&policy, Op::PEEK, Commit::DryRun, START + SECOND);
    let seen = answer
        .readings
        .iter()
        .map(|it| (it.used, it.held, it.block));
    assert_eq!(Vec::from_iter(seen), [(1, 1, 0), (7, 4, 599 * SECOND)]);
}

#[test]
fn hits_are_given_back_only_to_the_window_that_counted_them() {
    for algorithm in [
        Algorithm::FixedWindow,
        Algorithm::SlidingWindow { slices: 1 },
    ] {
        let mut client = Client::new([limit(algorithm, 9, Unit::Minute)]);
        assert!(client.admits(59 * SECOND, 2) && client.admits(SECOND, 3));
        client.send(
            0,
            Op::GiveBack {
                hits: 2,
                at: START + 59 * SECOND,
            },
        );
        assert_eq!(client.used(), 3, "{algorithm:?}");
    }
}

#[test]
fn gcra_gives_hits_back_from_its_debt_even_after_an_overrun() {
    let mut client = Client::new([always(limit(Algorithm::Gcra { burst: 5 }, 1, Unit::Second))]);
    assert!(!client.admits(0, 40) && client.admits(4 * SECOND, 2));
    client.send(
        0,
        Op::GiveBack {
            hits: 2,
            at: client.now,
        },
    );
    assert_eq!(client.used(), 2);
}
